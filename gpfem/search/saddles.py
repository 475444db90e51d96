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


@dataclass(frozen=True)
class Minimum:
    descent: Descent
    stability: Stability
    seconds: float
    """When the state was reached, before it was checked."""


def settling_steps(stages: Stages, point: Point) -> Steps:
    """The method for a state that is still far from its minimum."""
    return hessian_cg_steps(stages.energy, point, stages.hessian)


def find_minimum(stages: Stages, name: str, point: Point) -> Minimum:
    """Converge by the user's method, and check the result."""

    def converge(name: str, point: Point) -> Descent:
        return stages.run(name, point, METHODS[stages.settings.method], stages.tolerance(point))

    found = leave_saddles(stages, name, point, converge)
    gap, symmetries, point = found.stability.gap, found.stability.symmetries, found.descent.point
    hill = max(_LEAST_HILL * point.depth, stages.accuracy or 0)
    if stages.settings.method != "auto" or not symmetries or gap is None or gap > -hill:
        return found
    # A symmetric pattern feels no torque at the angle that the mesh likes least, either.
    for symmetry in symmetries:
        point = symmetry.act(stages.energy, point, _NUDGE)
    name = f"{name}, turned"
    other = leave_saddles(stages, name, stages.begin(name, stages.space.state(point.u)), converge)
    is_lower = other.descent.point.energy < found.descent.point.energy
    return other if is_lower and other.descent.stop is Stop.TOLERANCE else found


def leave_saddles(
    stages: Stages, name: str, point: Point, converge: Callable[[str, Point], Descent]
) -> Minimum:
    """Converge and check E″. Under `auto`, leave each saddle along its negative direction."""
    for escapes_left in reversed(range(_MOST_ESCAPES + 1)):
        descent, seconds = converge(name, point), stages.monitor.seconds
        if descent.stop is not Stop.TOLERANCE:
            return Minimum(descent, Stability(Verdict.UNCHECKED), seconds)
        try:
            stability = check_stability(stages.energy, descent.point, stages.hessian.solver)
        except SolverError as error:
            stability = Stability(Verdict.UNCHECKED, failure=str(error))
        if stability.verdict is not Verdict.SADDLE or stages.settings.method != "auto":
            return Minimum(descent, stability, seconds)
        if escapes_left:
            point = _escape(stages, name, descent.point, stability.softest)
    return Minimum(replace(descent, stop=Stop.SADDLE), stability, seconds)


def _escape(stages: Stages, name: str, saddle: Point, direction: np.ndarray) -> Point:
    ends = [Line(stages.energy, saddle, sign * direction).minimum()[0] for sign in (1, -1)]
    point, taken = min(ends, key=lambda end: end.energy), stages.steps_taken(name)
    # The residual is still small here, so no tolerance can end the first steps.
    point = stages.run(name, point, settling_steps, 0.0, taken + _FIRST_STEPS).point
    return stages.run(name, point, settling_steps, SETTLED * point.depth, taken + _MOST_STEPS).point
