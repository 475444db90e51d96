"""Converging to a checked minimum, which under `auto` means leaving each saddle on the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpfem.analysis.stability import Stability, Verdict, check_stability
from gpfem.energy.manifold import Point
from gpfem.errors import SolverError
from gpfem.methods.by_name import METHODS
from gpfem.methods.cg import hessian_cg_steps
from gpfem.methods.line_search import Line
from gpfem.methods.stages import Stages
from gpfem.methods.stopping import Descent, Steps, Stop

SETTLED = 2e-4
"""Relative to the depth, the residual at which vortices have about found their places."""

_MOST_ESCAPES = 12
# Of an escape: the steps that are always taken, and the most.
_FIRST_STEPS, _MOST_STEPS = 20, 200
# The angle that takes a pattern off the top of the mesh's tiny hill, and the least such hill.
_NUDGE, _LEAST_HILL = 0.1, 1e-8
# A relaxed tolerance may leave this part of the accuracy to fall; else it is cut by this factor.
_REMAINING_FALL, _TIGHTENING = 0.1, 0.1


@dataclass(frozen=True)
class Minimum:
    descent: Descent
    stability: Stability


def settling_steps(stages: Stages, point: Point) -> Steps:
    """The method for a state that is still far from its minimum."""
    return hessian_cg_steps(stages.energy, point, stages.hessian)


def find_minimum(stages: Stages, name: str, point: Point) -> Minimum:
    """Converge by the user's method, and check the result."""
    earlier = None
    while True:
        found = _best_angle(stages, name, point, earlier)
        point, earlier = found.descent.point, found.stability
        is_open = earlier.verdict is Verdict.UNCHECKED or earlier.remaining_fall > _allowed_fall(
            stages
        )
        if not (stages.relaxed_tolerance and found.descent.stop is Stop.TOLERANCE and is_open):
            return found
        # If the eigensolver has failed, nothing tells how far is far enough.
        stages.tighten(point, 0 if earlier.gap is None else _TIGHTENING)


def _allowed_fall(stages: Stages) -> float:
    return min(_REMAINING_FALL * (stages.accuracy or np.inf), stages.spare_accuracy)


def _best_angle(stages: Stages, name: str, point: Point, earlier: Stability | None) -> Minimum:
    def converge(name: str, point: Point) -> Descent:
        # The default tolerance follows the depth, which falls with the energy.
        while True:
            descent = stages.run(
                name, point, METHODS[stages.settings.method], stages.tolerance(point)
            )
            point = descent.point
            if descent.stop is not Stop.TOLERANCE or point.residual_norm <= stages.tolerance(point):
                return descent

    found = leave_saddles(stages, name, point, converge, earlier)
    gap, symmetries, point = found.stability.gap, found.stability.symmetries, found.descent.point
    hill = max(_LEAST_HILL * point.depth, stages.accuracy or 0, point.residual_norm)
    if stages.settings.method != "auto" or not symmetries or gap is None or gap > -hill:
        return found
    # A symmetric pattern feels no torque at the angle that the mesh likes least, either.
    for symmetry in symmetries:
        point = symmetry.act(stages.energy, point, _NUDGE)
    name = f"{name}, turned"
    other = leave_saddles(stages, name, stages.begin(name, stages.space.state(point.u)), converge)
    gain = found.descent.point.energy - other.descent.point.energy
    # Even unconverged, a state that is clearly lower shows that the first is not the answer.
    least_gain = 0 if other.descent.stop is Stop.TOLERANCE else hill
    return other if gain > least_gain else found


def leave_saddles(
    stages: Stages,
    name: str,
    point: Point,
    converge: Callable[[str, Point], Descent],
    earlier: Stability | None = None,
) -> Minimum:
    """Converge and check E″. Under `auto`, leave each saddle along its negative direction."""
    for escapes_left in reversed(range(_MOST_ESCAPES + 1)):
        descent = converge(name, point)
        if descent.stop not in (Stop.TOLERANCE, Stop.STALLED):
            return Minimum(descent, Stability(Verdict.UNCHECKED))
        try:
            stability = check_stability(
                stages.energy,
                descent.point,
                stages.hessian.solver,
                _allowed_fall(stages) / 10,
                earlier,
            )
        except SolverError as error:
            stability = Stability(Verdict.UNCHECKED, failure=str(error))
        if stability.verdict is not Verdict.SADDLE or stages.settings.method != "auto":
            return Minimum(descent, stability)
        if escapes_left:
            point, earlier = _escape(stages, name, descent.point, stability.softest), None
    return Minimum(replace(descent, stop=Stop.SADDLE), stability)


def _escape(stages: Stages, name: str, saddle: Point, direction: np.ndarray) -> Point:
    ends = [Line(stages.energy, saddle, sign * direction).minimum()[0] for sign in (1, -1)]
    point, taken = min(ends, key=lambda end: end.energy), stages.steps_taken(name)
    # The residual is still small here, so no tolerance can end the first steps.
    point = stages.run(name, point, settling_steps, 0.0, taken + _FIRST_STEPS).point
    limit = taken + stages.hessian.solver.quality.iteration_limit(_MOST_STEPS)
    return stages.run(name, point, settling_steps, SETTLED * point.depth, limit).point
