"""Converging to a checked minimum, which under `auto` means leaving each saddle on the way.

Everything is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpfem.analysis.stability import check_stability
from gpfem.analysis.verdict import Stability, Verdict, curvature_uncertainty
from gpfem.energy.manifold import Point
from gpfem.errors import SolverError
from gpfem.methods.by_name import users_method
from gpfem.methods.line_search import Line
from gpfem.methods.settling import settling_steps, two_level_steps
from gpfem.methods.stage_names import LevelStage, StageName, TurnedStage
from gpfem.methods.stages import Method, Stages
from gpfem.methods.stopping import AT_REST, Descent, Steps, Stop, until_stalled
from gpfem.methods.tolerances import Tolerances

SETTLED = 2e-4
"""Relative to the depth, the residual at which vortices have about found their places."""

# After so many saddles in a row the run ends on one, and says so, rather than go on for ever.
_MOST_ESCAPES = 12
# An escape takes so many steps whatever its residual, which is still small beside the saddle.
_FIRST_ESCAPE_STEPS = 20
# After so many steps of an escape, the caller's method takes over even if it has not settled.
_MOST_ESCAPE_STEPS = 200
# The angle that takes a pattern off a maximum along its symmetry, to where it feels a slope.
_NUDGE = 0.1
# A remaining fall below this part of the allowed one needs no Newton step to tell it better.
_NEGLIGIBLE_FALL = 0.1
# Soft modes have settled once so many steps on two levels
_STALL_WINDOW = 6
# gain less than this part of the allowed fall.
_STALLED = 0.002
# After so many steps the state has left the modes that it began with, and Newton's take over.
_MOST_SOFT_STEPS = 200


@dataclass(frozen=True)
class Minimum:
    """Where a descent ended, and the verdict on whether that is a minimum indeed."""

    descent: Descent
    stability: Stability


def settling_method(stages: Stages) -> Method:
    """The method for a state that is still far from its minimum."""
    return lambda point: settling_steps(stages.energy, point, stages.hessian)


def find_minimum(
    stages: Stages, name: LevelStage, point: Point, tolerances: Tolerances
) -> tuple[Minimum, Tolerances]:
    """Converge by the user's method and check the result, tightening a relaxed tolerance at need.

    Returns the minimum, and the tolerances that held in the end.
    """
    if tolerances.relaxed > 0 and name not in stages.journal:
        point = _with_soft_modes_settled(stages, name, point, tolerances.allowed_fall)
    earlier = None
    while True:
        found = _minimum_at_best_angle(stages, name, point, tolerances, earlier)
        if not _was_too_relaxed(tolerances, found):
            return found, tolerances
        point = found.descent.point
        earlier = found.stability
        if found.stability.gap is None:
            # The eigensolver has failed, so nothing tells how far is far enough.
            tolerances = tolerances.unrelaxed()
        else:
            tolerances = tolerances.tightened(stages.energy, point)


def _with_soft_modes_settled(stages: Stages, name: LevelStage, point: Point, fall: float) -> Point:
    """The point after steps on two levels, until far less than that `fall` seems to remain.

    A relaxed tolerance does not notice soft modes, and a verdict that does must be repeated.
    """

    def method(start: Point) -> Steps:
        steps = two_level_steps(stages.energy, start, stages.hessian)
        return until_stalled(steps, start, _STALLED * fall, _STALL_WINDOW)

    return stages.run(name, point, method, tolerance=0.0, limit=_MOST_SOFT_STEPS).point


def _was_too_relaxed(tolerances: Tolerances, found: Minimum) -> bool:
    """Whether a relaxed tolerance was met, and yet left the verdict open or too much to fall."""
    if tolerances.relaxed == 0 or found.descent.stop is not Stop.TOLERANCE:
        return False
    stability = found.stability
    return (
        stability.verdict is Verdict.UNCHECKED
        or stability.remaining_fall > tolerances.allowed_fall
        or stability.remaining_fall + stability.slide > tolerances.allowed_slide
    )


def _minimum_at_best_angle(
    stages: Stages,
    name: LevelStage,
    point: Point,
    tolerances: Tolerances,
    earlier: Stability | None,
) -> Minimum:
    """Converge and check. Under `auto`, try another angle if a fixed mesh likes this one least.

    A symmetric pattern is stationary at that angle too, so no descent would leave it. `earlier` is
    the check of a state nearby, from which the eigensolver sets out.
    """
    converge = partial(_converge, stages, tolerances)
    found = leave_saddles(stages, name, point, converge, tolerances.allowed_fall, earlier)
    point = found.descent.point
    noise = curvature_uncertainty(point)
    # With an accuracy, what the angle costs is part of the mesh's error, which is estimated.
    may_turn = stages.settings.method == "auto" and tolerances.accuracy is None
    if not may_turn or not _curves_down_along_symmetry(found.stability, noise):
        return found

    for symmetry in found.stability.symmetries:
        point = symmetry.act(stages.energy, point, _NUDGE)
    turned_name = TurnedStage(name.level)
    point = stages.begin(turned_name, stages.space.state(point.u))
    turned = leave_saddles(stages, turned_name, point, converge, tolerances.allowed_fall)
    gain = found.descent.point.energy - turned.descent.point.energy
    # Even unconverged, a state that is clearly lower shows that the first is not the answer.
    least_gain = 0 if turned.descent.stop is Stop.TOLERANCE else noise
    return turned if gain > least_gain else found


def _curves_down_along_symmetry(stability: Stability, noise: float) -> bool:
    """Whether the mesh breaks a symmetry, and the lowest curvature is negative beyond the noise."""
    if not stability.symmetries or stability.gap is None:
        return False
    return stability.gap <= -noise


def _converge(stages: Stages, tolerances: Tolerances, name: StageName, point: Point) -> Descent:
    """Descend by the user's method, until a state meets the tolerance that holds for itself.

    The default tolerance follows the depth, which falls with the energy.
    """
    tolerance = tolerances.residual(stages.energy, point)
    while True:
        descent = stages.run(name, point, users_method(stages, tolerance), tolerance)
        if descent.stop is not Stop.TOLERANCE:
            return descent
        point = descent.point
        tolerance = tolerances.residual(stages.energy, point)
        if point.residual_norm <= tolerance:
            return descent


def leave_saddles(
    stages: Stages,
    name: StageName,
    point: Point,
    converge: Callable[[StageName, Point], Descent],
    allowed_fall: float = np.inf,
    earlier: Stability | None = None,
) -> Minimum:
    """Converge and check E″. Under `auto`, leave each saddle along its negative direction.

    The check tells the energy's remaining fall well enough to compare it with `allowed_fall`. Its
    eigensolver sets out from `earlier`, the check of a state nearby.
    """
    escapes = 0
    while True:
        descent = converge(name, point)
        if descent.stop not in AT_REST:
            return Minimum(descent, Stability(Verdict.UNCHECKED))
        stability = checked(stages, descent.point, allowed_fall, earlier)
        if stability.verdict is not Verdict.SADDLE or stages.settings.method != "auto":
            return Minimum(descent, stability)
        if escapes == _MOST_ESCAPES:
            return Minimum(replace(descent, stop=Stop.SADDLE), stability)
        point = _escape(stages, name, descent.point, stability)
        earlier = None
        escapes += 1


def checked(
    stages: Stages, point: Point, allowed_fall: float = np.inf, earlier: Stability | None = None
) -> Stability:
    """The stability of a point. If a solver fails, the point is unchecked and the run goes on."""
    negligible_fall = _NEGLIGIBLE_FALL * allowed_fall
    try:
        solver = stages.hessian.solver
        return check_stability(stages.energy, point, solver, negligible_fall, earlier)
    except SolverError as error:
        return Stability(Verdict.UNCHECKED, failure=str(error))


def _escape(stages: Stages, name: StageName, saddle: Point, stability: Stability) -> Point:
    """Step off a saddle along ± a direction of negative curvature, and descend until settled."""
    assert stability.softest is not None
    if stability.is_phase:
        # That phase would turn a part with the wrong sign round.
        point = stages.energy.point(np.abs(saddle.u))
    else:
        forward, _ = Line(stages.energy, saddle, stability.softest).minimum()
        backward, _ = Line(stages.energy, saddle, -stability.softest).minimum()
        point = min(forward, backward, key=lambda end: end.energy)
    method = settling_method(stages)
    taken = stages.steps_taken(name)
    # The residual is still small here, so no tolerance may end the first steps.
    point = stages.run(name, point, method, tolerance=0.0, limit=taken + _FIRST_ESCAPE_STEPS).point
    limit = taken + stages.hessian.solver.quality.iteration_limit(_MOST_ESCAPE_STEPS)
    return stages.run(name, point, method, SETTLED * point.depth, limit).point
