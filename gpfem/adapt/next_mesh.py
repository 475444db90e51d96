"""Deciding from the error of a state whether its space will do, and if not, which will.

Everything is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gpfem.adapt.capacity import Capacity
from gpfem.adapt.error_estimate import SAFETY, Estimate, estimate_error, richer_degree
from gpfem.adapt.first_mesh import Planner
from gpfem.adapt.layouts import GridLayout, Layout
from gpfem.analysis.observables import energy_terms
from gpfem.analysis.verdict import ZERO_CURVATURE
from gpfem.analysis.wall import by_side, examine_wall
from gpfem.energy.collapse import may_collapse
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.methods.stopping import Stop
from gpfem.problem.spec import FreeSpace, Problem
from gpfem.problem.terms.term import KINETIC
from gpfem.spaces.state import State

# On a fixed mesh nobody asked for an estimate, so none is made on a richer space larger than this.
_LARGEST_UNASKED_ESTIMATE = 100_000
# Over the kinetic energy, the largest estimate with which a metastable state is believed. A coarse
# mesh adds kinetic energy, and so may hold up a cloud that would collapse.
_RESOLVED = 0.01
# An error within so many times the round-off is mostly noise, which cannot guide a refinement.
_NEAR_ROUND_OFF = 30

# A refinement that removes less than this part of the error shows that it was never the mesh's.
_LEAST_REMOVED = 0.01

# An estimate is made anew if the wall's cost has since grown by this part of it.
_OUTDATED = 0.1

# The next mesh aims at this part of the accuracy, which saves a last level that would gain little.
_AIM = 0.4
# It is refined only if the mesh's error must fall below this part. Otherwise the wall is to blame.
_WORTH_REFINING = 0.8
# The box is widened only if its wall costs this part of the accuracy, and of the mesh's error: on a
# coarse mesh the slope at the wall is mostly error, and says little of the box.
_WORTH_WIDENING = 0.3
# It is widened by so many decay lengths of the tail, which cuts the wall's cost by e⁴, or 55 times.
_DECAY_LENGTHS = 2
# So a side with less than this part of the costliest one's cost may stay.
_COSTLY_SIDE = 0.01
# So many aims are tried for a layout that is larger, and yet allowed. Then the limit is reached.
_MOST_AIMS = 8
# If a layout comes out no larger, the next aim is so many times lower.
_LOWERING = 4
# If it comes out too large, the next aim is the root of this or more. Lower ones all give much the
# same layout, since a cell is cut into a few parts at most.
_LEAST_REDUCTION = 1e-4

# Over the depth, the wall's cost at which it is all that holds a cloud with no trap.
_FILLS_THE_BOX = 0.3

WIDEST = {1: 30, 2: 7, 3: 3}
"""By dimension, how many times as wide as the first box a wave may grow and still turn out to be
bound. Each is 30 to 50 times the volume."""


@dataclass(frozen=True)
class Assessment:
    """What the error of a state says of its space."""

    energy: float
    """The energy of the state that was assessed."""
    error: float | None
    """The estimated error of that energy, if there is an estimate."""
    stop: Stop = Stop.TOLERANCE
    """Why to stop at this space, if there is no `finer` one."""
    finer: Layout | None = None
    """The layout to go on with, if this one will not do."""
    lower_state: State | None = None
    """A state of lower energy, at a place that this space resolves too poorly to reach."""
    wall_error: float = 0.0
    """The part of the error that the box for free space causes, if that error is accepted."""


@dataclass(frozen=True)
class _ArtificialWall:
    """What the box that stands for free space does to a state. The defaults are for no such box."""

    error: float = 0.0
    """The energy that the wall adds, with the safety factor."""
    binding: float = np.inf
    """The least W − λ on the wall, if in doubt. If negative, only the wall holds a cloud."""
    sides: np.ndarray = field(default_factory=lambda: np.empty((0, 2), bool))
    """Which sides cause that error, as [axis, lower or upper]."""


def assess(
    planner: Planner,
    layout: Layout,
    energy: Energy,
    point: Point,
    coarser_energy: float | None = None,
) -> Assessment:
    """Estimate a converged state's error on a layout, and say whether to stop or where to go on.

    `coarser_energy` is the state's energy before the last refinement, if there was one.
    """
    wall = _artificial_wall(planner, energy, point)
    if _is_unbound(planner, layout, wall, point):
        return Assessment(point.energy, None, Stop.UNBOUND)
    accuracy = planner.problem.discretization.accuracy
    if wall.binding < 0:
        # Only the wall holds some component, so the error must miss any accuracy.
        too_large = 0.0 if accuracy is None else 2 * accuracy
        wall = replace(wall, error=max(wall.error, -wall.binding, too_large))
    if accuracy is None:
        return _assess_fixed_mesh(planner, layout, energy, point, wall)

    estimate = estimate_error(energy, point, layout.truer_mesh, planner.problem.solver.target)
    accuracy = min(accuracy, _error_that_may_hide_collapse(energy, point))
    error = estimate.error + wall.error
    if error <= accuracy:
        return Assessment(point.energy, error, wall_error=wall.error)
    noise = _NEAR_ROUND_OFF * estimate.round_off
    if error <= noise:
        return Assessment(point.energy, error, Stop.ROUND_OFF)
    removed = np.inf if coarser_energy is None else abs(coarser_energy - point.energy)
    # The error of a wall or a hidden well may stay for several levels, and no tolerance causes it.
    is_from_descent = estimate.by_descent > error / 2
    resists_refinement = is_from_descent and removed < _LEAST_REMOVED * error
    if resists_refinement and _tolerance_may_leave(error, planner.problem, point):
        return Assessment(point.energy, error, Stop.ACCURACY)
    finer = _finer_layout(planner.capacity, layout, estimate, wall, max(accuracy, noise))
    if finer is None:
        return Assessment(point.energy, error, Stop.MAX_UNKNOWNS)
    return Assessment(point.energy, error, finer=finer, lower_state=estimate.lower_state)


def _tolerance_may_leave(error: float, problem: Problem, point: Point) -> bool:
    """Whether the point meets `solver.tolerance` with a residual that could cause this error."""
    tolerance, residual = problem.solver.tolerance, point.residual_norm
    if tolerance is None or problem.equation.to_user * residual > tolerance:
        return False
    # Along a mode of curvature c, a residual r leaves about r²/c to fall.
    return residual**2 > ZERO_CURVATURE * point.depth * error


def still_holds(
    earlier: Assessment, planner: Planner, energy: Energy, point: Point, least_gap: float
) -> bool:
    """Whether the assessment of a state holds for the `point` to which that has converged.

    Energies closer than `least_gap` belong to one minimum.
    """
    if earlier.energy - point.energy > least_gap:
        return False
    if planner.cloud.is_trapped or earlier.error is None:
        return True
    # With no trap, a cloud can slide up to the wall while its energy hardly changes.
    growth = _artificial_wall(planner, energy, point).error - earlier.wall_error
    return growth <= _OUTDATED * earlier.error


def _assess_fixed_mesh(
    planner: Planner, layout: Layout, energy: Energy, point: Point, wall: _ArtificialWall
) -> Assessment:
    """Estimate the error on a mesh that the user fixed, if that is cheap or collapse is feared."""
    problem = planner.problem
    degree = richer_degree(layout.mesh, layout.degree, problem.equation)
    growth = (degree / layout.degree) ** problem.dimension
    is_too_large = growth * planner.capacity.unknowns(layout) > _LARGEST_UNASKED_ESTIMATE
    if is_too_large and not may_collapse(energy.equation):
        return Assessment(point.energy, None)
    estimate = estimate_error(energy, point, layout.truer_mesh, problem.solver.target)
    if estimate.error > _error_that_may_hide_collapse(energy, point):
        return Assessment(point.energy, None, Stop.UNRESOLVED)
    return Assessment(point.energy, estimate.error + wall.error)


def _error_that_may_hide_collapse(energy: Energy, point: Point) -> float:
    """The error above which only the mesh may be holding a cloud up; ∞ if none can collapse."""
    if not may_collapse(energy.equation):
        return np.inf
    return _RESOLVED * energy_terms(energy, point)[KINETIC]


def _artificial_wall(planner: Planner, energy: Energy, point: Point) -> _ArtificialWall:
    """What the box does to a state in free space. A wall that the user gave is no error."""
    if not isinstance(planner.problem.domain, FreeSpace):
        return _ArtificialWall()
    by_component = examine_wall(energy.equation, point, energy.space.state(point.u))
    error = SAFETY * sum(wall.cost for wall in by_component)
    costs = sum(by_side(energy.space.mesh, wall.points, wall.costs) for wall in by_component)
    binding = min(wall.binding for wall in by_component)
    if planner.cloud.is_trapped and len(by_component) == 1:
        # The trap is known to bind it.
        binding = np.inf
    is_held = planner.cloud.is_trapped and binding >= 0
    # A cloud that no trap holds may move to any side.
    least_cost = _COSTLY_SIDE * np.max(costs) if is_held else 0.0
    return _ArtificialWall(error, binding, np.greater_equal(costs, least_cost))


def _is_unbound(planner: Planner, layout: Layout, wall: _ArtificialWall, point: Point) -> bool:
    """Whether only the wall holds some component, and no wider box is worth trying."""
    if not planner.cloud.is_trapped and wall.error > _FILLS_THE_BOX * point.depth:
        return True
    if wall.binding >= 0:
        return False
    if not isinstance(layout, GridLayout):
        # Only a grid can be widened.
        return True
    widening = np.ptp(layout.mesh.bounds, axis=1) / np.ptp(planner.bounds, axis=1)
    return bool(widening.max() > WIDEST[planner.problem.dimension])


def _finer_layout(
    capacity: Capacity, layout: Layout, estimate: Estimate, wall: _ArtificialWall, goal: float
) -> Layout | None:
    """A finer or wider layout whose error should meet the `goal`, or come as near as is allowed.

    Returns None if the capacity allows no larger one.
    """
    needs_wider_box = wall.error > _WORTH_WIDENING * max(goal, estimate.error)

    def widened(grid: GridLayout) -> GridLayout:
        # The tail decays like exp(−√binding x), or not at all.
        reach = _DECAY_LENGTHS / np.sqrt(wall.binding) if wall.binding > 0 else np.inf
        return grid.widened(reach, wall.sides) if needs_wider_box else grid

    reduction = _AIM * goal / estimate.error
    return finer_within_capacity(capacity, layout, estimate.indicators, reduction, widened)


def finer_within_capacity(
    capacity: Capacity,
    layout: Layout,
    indicators: np.ndarray,
    reduction: float,
    widened: Callable[[GridLayout], GridLayout],
) -> Layout | None:
    """The layout refined for that part of its error, or as nearly as is allowed; then `widened`.

    Returns None if the capacity allows no larger one.
    """
    for _ in range(_MOST_AIMS):
        finer = layout
        if reduction < _WORTH_REFINING:
            finer = layout.refined(indicators, reduction)
        is_wider = False
        if isinstance(finer, GridLayout):
            narrow, finer = finer, widened(finer)
            is_wider = finer is not narrow
        if finer.unknowns <= layout.unknowns and not is_wider:
            # What one part of a grid gains, the others have lost.
            reduction /= _LOWERING
        elif capacity.allows(finer):
            return finer
        else:
            reduction = np.sqrt(max(reduction, _LEAST_REDUCTION))
    return None
