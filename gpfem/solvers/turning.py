"""Turning a pattern of vortices to the angle that the mesh prefers.

A mesh breaks a round trap's symmetry by the discretisation error, and so exerts a tiny torque. The
valley of turned states is curved, and straight steps creep along it. Here the state is rotated by
interpolation and relaxed, and the angle is found by the secant method on the torque.
"""

from collections.abc import Generator
from itertools import islice

import numpy as np

from gpfem.analysis.symmetry import TurningMode, drift, rotated, turning_mode
from gpfem.fem.functional import Functional, Point
from gpfem.solvers.descent import Steps
from gpfem.solvers.newton import Newton

_MOST_TRIALS = 25
_MOST_RELAXING_STEPS = 30
_STEPS_BETWEEN_LOOKS = 20


def newton_with_turning(newton: Newton, point: Point) -> Steps:
    """Newton's method in full: at a fixed angle first, then the angle, then with nothing held."""
    point, turning = yield from newton.steps(point)
    point = yield from _turn(newton, point, turning)
    while True:
        point, step = newton.step(point, None)
        yield point, step


def until_all_torque(steps: Steps, newton: Newton) -> Steps:
    """Follow another method, and leave to `newton_with_turning` only a torque that remains."""
    while True:
        for point, step in islice(steps, _STEPS_BETWEEN_LOOKS):
            yield point, step
        turning = turning_mode(newton.functional, point)
        if turning is not None and _creeps(newton.functional, point):
            yield from newton_with_turning(newton, point)


def turned_by(
    functional: Functional, point: Point, axis: tuple[float, float], angle: float
) -> Point:
    field, wave = functional.space.field(point.u), drift(functional.equation, axis)

    def turned(x: np.ndarray) -> np.ndarray:
        source = rotated(x, axis, angle)
        return np.exp(1j * (x - source)[:, :2] @ wave) * field.at(source)

    return functional.point(functional.space.interpolate(turned))


def _creeps(functional: Functional, point: Point) -> bool:
    return functional.dual_norm(point.residual) < 1e-5 * functional.scale(point)


def _turn(
    newton: Newton, best: Point, turning: TurningMode
) -> Generator[tuple[Point, float], None, Point]:
    """Yields the best state so far, with τ = 0 while a trial relaxes and the angle when it wins."""
    functional = newton.functional
    torque = _torque(functional, best, turning)
    angle = -np.copysign(np.clip(0.3 / turning.length, 0.005, 0.1), torque)
    for _ in range(_MOST_TRIALS):
        trial = turned_by(functional, best, turning.axis, angle)
        if abs(angle) * turning.length > 0.02:
            newton.renew()
        for _ in range(_MOST_RELAXING_STEPS):
            mode = turning_mode(functional, trial)
            if mode is None or newton.is_all_torque(trial, mode):
                break
            trial, _ = newton.step(trial, mode)
            yield best, 0.0
        if mode is None:
            return best
        new_torque = _torque(functional, trial, mode)
        stiffness = (new_torque - torque) / angle
        noise = 1e-14 * (abs(best.energy) + functional.scale(best))
        rise = trial.energy - best.energy
        # Once the energy is flat to round-off, the torque decides.
        won = rise < -noise or (rise < noise and abs(new_torque) < abs(torque))
        if won:
            best, torque = trial, new_torque
            yield best, float(abs(angle))
        reach = abs(angle) * (2 if won else 0.5)
        wanted = abs(torque) / stiffness if stiffness > 0 else reach
        angle = -np.copysign(min(wanted, reach, 0.3), torque)
        if abs(angle) < 1e-12:
            break
    return best


def _torque(functional: Functional, point: Point, turning: TurningMode) -> float:
    """dE/dθ."""
    return turning.length * functional.space.dot(point.residual, turning.vector)
