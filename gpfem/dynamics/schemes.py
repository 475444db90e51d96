"""Which scheme integrates a problem. Collective."""

from gpfem.dynamics.grid.pair import GridPair
from gpfem.dynamics.grid.splitting import remainder_of
from gpfem.dynamics.progress import Attempt, GridRecord, Snapshots
from gpfem.dynamics.runs import InitialValueProblem, Pair
from gpfem.problem.spec import Box, FreeSpace

# With looser tolerances the steps are too long for the law of their order, and the estimate fails.
_LOOSEST_ON_A_GRID = 0.03


def suits_a_grid(ivp: InitialValueProblem) -> bool:
    """Whether to integrate on an even grid, and not on finite elements."""
    problem, equation = ivp.problem, ivp.equation
    if problem.discretization.accuracy is None:
        # The user fixed the mesh.
        return False
    if isinstance(problem.domain, FreeSpace):
        # Only a grid can grow with the cloud.
        return True
    if not isinstance(problem.domain, Box):
        return False
    # A sine series has no derivative of its own kind.
    axes = {side.axis for p in remainder_of(equation) for side in (p.left, p.right)}
    if not axes <= {None, *problem.periodic}:
        return False
    # The mesh of a solve follows its fields' jumps and kinks. One that is switched on later would
    # lie inside the cells, and a grid's averages do better.
    solved_for = ivp.start.minimises or equation
    return equation.smooth or solved_for.smooth


def make_pair(ivp: InitialValueProblem, attempt: Attempt, snapshots: Snapshots | None) -> Pair:
    """The runs of an attempt: where the snapshots have them, or else at t = 0."""
    accuracy = ivp.evolution.accuracy / attempt.tightening
    on_a_grid = isinstance(snapshots.record, GridRecord) if snapshots else suits_a_grid(ivp)
    if on_a_grid:
        accuracy = min(accuracy, _LOOSEST_ON_A_GRID / attempt.tightening)
        return (
            GridPair.resumed(ivp, accuracy, snapshots)
            if snapshots
            else GridPair.started(ivp, accuracy)
        )
    # Most evolutions take less time than importing this does.
    from gpfem.dynamics.elements.pair import ElementPair

    if snapshots:
        return ElementPair.resumed(ivp, accuracy, snapshots)
    return ElementPair.started(ivp, accuracy)
