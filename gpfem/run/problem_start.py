"""The start of an evolution from a problem, which has no stored state and no mesh. Collective."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from gpfem.dynamics.runs import InitialValueProblem, Start
from gpfem.dynamics.schemes import suits_a_grid
from gpfem.errors import InputError, NoGroundState
from gpfem.problem.assembly import require_conserved_magnetization
from gpfem.problem.field import PointFunction
from gpfem.problem.spec import Problem
from gpfem.run.inputs import Inputs
from gpfem.spaces.choice import space_for_steps


def start_of(problem: Problem, inputs: Inputs, has_own: bool, comm: MPI.Comm) -> Start:
    """`solver.initial`, to be normalised. `has_own` says that `--start` will take its place."""
    require_conserved_magnetization(problem.equation)
    constraints, initial = problem.equation.constraints, problem.solver.initial
    start = Start(
        source=inputs.initial,
        carrier=None,
        minimises=None,
        shaping=None,
        rows=constraints.rows,
        norms=constraints.fractions,
        key="solver.initial",
    )
    if inputs.initial is not None or has_own:
        return start
    function = _named(problem, inputs, initial, comm) if isinstance(initial, str) else initial
    assert callable(function)
    return replace(start, shaping=lambda points, _: np.atleast_2d(function(points)))


def _named(problem: Problem, inputs: Inputs, name: str, comm: MPI.Comm) -> PointFunction:
    """The start that a word stands for, which is fitted to the cloud that the trap would hold."""
    if name == "auto":
        raise InputError(
            "solver.initial: an evolution of a problem needs its state at t = 0. Give a formula "
            "here or with --start; or run `gpfem solve`, and evolve its result."
        )
    from gpfem.adapt.first_mesh import Planner
    from gpfem.search.proposals import Proposals

    try:
        cloud = Planner(problem, inputs.mesh, comm).cloud
    except NoGroundState as error:
        raise InputError(
            f"solver.initial: give a formula, such as exp(-r^2/2). '{name}' needs a cloud to be "
            f"fitted to, but {error}"
        ) from None
    return Proposals(problem.equation, cloud, problem.solver.seed).named(name)


def with_mesh(ivp: InitialValueProblem, inputs: Inputs) -> InitialValueProblem:
    """If it needs finite elements, the problem with a source on the mesh that a solve begins on."""
    if suits_a_grid(ivp):
        return ivp
    from gpfem.adapt.first_mesh import Planner

    try:
        layout = Planner(ivp.problem, inputs.mesh, ivp.comm).first()
    except NoGroundState as error:
        raise InputError(f"domain: a mesh of given cells needs one, since {error}") from None
    given = ivp.start.source
    components = len(given.values) if given else 1
    with space_for_steps(layout.mesh, layout.degree, ivp.equation) as space:
        state = space.state(space.receive(given) if given else np.zeros(space.size))
    source = replace(state, values=state.values[:components])
    return replace(ivp, start=replace(ivp.start, source=source))
