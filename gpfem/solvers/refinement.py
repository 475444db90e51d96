"""Deciding from the error of a state whether its space will do, and if not, which will."""

from dataclasses import dataclass

import numpy as np

from gpfem.analysis.wall import examine_wall
from gpfem.fem.functional import Functional, Point
from gpfem.meshing.field import Field
from gpfem.problem.spec import FreeSpace
from gpfem.solvers.descent import Stop
from gpfem.solvers.error_estimate import SAFETY, estimate_error, richer_degree
from gpfem.solvers.layouts import GridLayout, Layout
from gpfem.solvers.planning import Planner

# On a fixed mesh the error is estimated as a courtesy, while that is cheap.
_LARGEST_COURTESY_ESTIMATE = 100_000
# Aiming well below the accuracy saves a last level that would gain little.
_AIM = 0.4


@dataclass(frozen=True)
class Assessment:
    energy: float
    """Of the state that was assessed."""
    error: float | None
    stop: Stop = Stop.TOLERANCE
    """Why to stop at this space, if there is no `finer` one."""
    finer: Layout | None = None
    challenger: Field | None = None
    """A lower state in a well that this space resolves too poorly to fill."""


def assess(planner: Planner, layout: Layout, functional: Functional, point: Point) -> Assessment:
    problem, accuracy = planner.problem, planner.problem.resolution.accuracy
    growth = (richer_degree(layout.degree, problem.dimension) / layout.degree) ** problem.dimension
    if accuracy is None and growth * layout.unknowns > _LARGEST_COURTESY_ESTIMATE:
        return Assessment(point.energy, None)
    field = functional.space.field(point.u)
    estimate, of_wall = estimate_error(functional, point, field, layout.truer_cells), 0.0
    if isinstance(problem.domain, FreeSpace):
        of_wall = SAFETY * float(examine_wall(functional, point, field).cost.sum())
    error = estimate.error + of_wall
    if accuracy is None or error <= accuracy:
        return Assessment(point.energy, error)
    if error <= 30 * estimate.round_off:
        return Assessment(point.energy, error, Stop.ROUND_OFF)

    goal = max(accuracy, 30 * estimate.round_off)
    reduction = _AIM * goal / estimate.error
    for _ in range(8):
        finer = layout.refined(estimate.indicators, reduction) if reduction < 0.8 else layout
        if of_wall > 0.3 * goal and isinstance(finer, GridLayout):
            finer = finer.widened()
        if finer.unknowns <= layout.unknowns:
            break
        if planner.allows(finer):
            return Assessment(point.energy, error, finer=finer, challenger=estimate.challenger)
        reduction = np.sqrt(max(reduction, 1e-4))
    return Assessment(point.energy, error, Stop.MAX_UNKNOWNS)
