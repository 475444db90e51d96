"""Deciding from the error of a state whether its space will do, and if not, which will."""

from dataclasses import dataclass

import numpy as np

from gpfem.adapt.error_estimate import SAFETY, estimate_error, richer_degree
from gpfem.adapt.first_mesh import Planner
from gpfem.adapt.layouts import GridLayout, Layout
from gpfem.analysis.observables import energy_terms
from gpfem.analysis.wall import examine_wall
from gpfem.energy.collapse import may_collapse
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.methods.stopping import Stop
from gpfem.problem.spec import FreeSpace
from gpfem.problem.terms.term import KINETIC
from gpfem.spaces.state import State

# On a fixed mesh the error is estimated only if the richer space has no more unknowns than this.
_LARGEST_UNASKED_ESTIMATE = 100_000
# Aiming well below the accuracy saves a last level that would gain little.
_AIM = 0.4
_NEAR_ROUND_OFF = 30
# Refine if the mesh's error must fall below this part, and widen if the wall's is above that.
_WORTH_REFINING, _WORTH_WIDENING = 0.8, 0.3
_MOST_RETREATS = 8
# Over the depth, the wall's cost at which it is all that holds a cloud.
_FILLS_THE_BOX = 0.3
# By dimension, how many times the first box a component may fill and still turn out to be bound.
_WIDEST = {1: 30, 2: 7, 3: 3}
_DECAY_LENGTHS = 2
# Over the kinetic energy, the largest estimate with which a metastable state is believed.
_RESOLVED = 0.01


@dataclass(frozen=True)
class Assessment:
    energy: float
    """Of the state that was assessed."""
    error: float | None
    stop: Stop = Stop.TOLERANCE
    """Why to stop at this space, if there is no `finer` one."""
    finer: Layout | None = None
    lower_state: State | None = None
    """A state of lower energy, in a well that this space resolves too poorly to fill."""


def assess(planner: Planner, layout: Layout, energy: Energy, point: Point) -> Assessment:
    problem, accuracy = planner.problem, planner.problem.discretization.accuracy
    growth = (
        richer_degree(layout.mesh, layout.degree, problem.equation) / layout.degree
    ) ** problem.dimension
    is_dear = growth * planner.unknowns(layout) > _LARGEST_UNASKED_ESTIMATE
    of_wall, binding = 0.0, np.inf
    if isinstance(problem.domain, FreeSpace):
        walls = examine_wall(energy.equation, point, energy.space.state(point.u))
        of_wall = SAFETY * sum(wall.cost for wall in walls)
        if not planner.cloud.is_trapped or len(walls) > 1:
            binding = min(wall.binding for wall in walls)
    widening = (np.ptp(layout.mesh.bounds, axis=1) / np.ptp(planner.bounds, axis=1)).max()
    fills_the_box = not planner.cloud.is_trapped and of_wall > _FILLS_THE_BOX * point.depth
    may_widen = isinstance(layout, GridLayout) and widening <= _WIDEST[problem.dimension]
    if fills_the_box or (binding < 0 and not may_widen):
        return Assessment(point.energy, None, Stop.UNBOUND)
    if binding < 0:
        # Only the wall holds some component, so no error is small enough.
        of_wall = max(of_wall, -binding, 2 * (accuracy or 0))
    if accuracy is None and is_dear and not may_collapse(energy.equation):
        return Assessment(point.energy, None)
    estimate = estimate_error(energy, point, layout.truer_mesh)
    if may_collapse(energy.equation):
        # A coarse mesh adds kinetic energy, and so may hold up a cloud that would collapse.
        resolved = _RESOLVED * energy_terms(energy, point)[KINETIC]
        if accuracy is None and estimate.error > resolved:
            return Assessment(point.energy, None, Stop.UNRESOLVED)
        accuracy = accuracy and min(accuracy, resolved)
    error = estimate.error + of_wall
    if accuracy is None or error <= accuracy:
        return Assessment(point.energy, error)
    if error <= _NEAR_ROUND_OFF * estimate.round_off:
        return Assessment(point.energy, error, Stop.ROUND_OFF)

    goal = max(accuracy, _NEAR_ROUND_OFF * estimate.round_off)
    reduction = _AIM * goal / estimate.error
    for _ in range(_MOST_RETREATS):
        finer = (
            layout.refined(estimate.indicators, reduction)
            if reduction < _WORTH_REFINING
            else layout
        )
        # On a coarse mesh the slope at the wall is mostly error, and says little of the box.
        if of_wall > _WORTH_WIDENING * max(goal, estimate.error) and isinstance(finer, GridLayout):
            finer = finer.widened(_DECAY_LENGTHS / np.sqrt(binding) if binding > 0 else np.inf)
        if finer.unknowns <= layout.unknowns:
            # What one part of a grid gains, the others have lost.
            reduction /= 4
        elif planner.allows(finer):
            return Assessment(point.energy, error, finer=finer, lower_state=estimate.lower_state)
        else:
            reduction = np.sqrt(max(reduction, 1e-4))
    return Assessment(point.energy, error, Stop.MAX_UNKNOWNS)
