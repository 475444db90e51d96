"""Minimising along a symmetry that the mesh breaks, such as the rotations of a round trap.

The discretisation error gives the energy a tiny slope along the valley of turned states. That
valley is curved, and straight steps creep along it. Here the symmetry acts by interpolation, the
state is relaxed across the valley, and the secant method finds the angle at which the slope
vanishes. Where the symmetry is a shift, the angle is its length. Everything is collective.
"""

from collections.abc import Generator
from itertools import islice

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import (
    FlatDirections,
    LiftedDirection,
    flat_directions,
)
from gpfem.methods.newton import Newton
from gpfem.methods.stopping import Steps

type _StepsReturning[T] = Generator[tuple[Point, float], None, T]

# The most angles to try. After them, plain Newton steps take over.
_MOST_TRIALS = 25
# The most Newton steps for one angle, so that a bad one cannot use up the iterations.
_MOST_RELAXING_STEPS = 30
# Another method takes so many steps between looks for broken symmetries, which cost solves.
_STEPS_BETWEEN_LOOKS = 20
# Below this residual, over the depth, another method would only creep along the valley.
_CREEPING = 1e-5
# The L² distance of the first move: far enough for the change of the slope to show.
_FIRST_MOVE = 0.3
# The least first angle, for a state of many vortices, which a small turn moves far.
_LEAST_FIRST_ANGLE = 0.005
# The largest first angle, for a nearly round state, which even a large turn hardly moves.
_LARGEST_FIRST_ANGLE = 0.1
# The largest angle of any trial. The slope changes sign within a square mesh's eighth of a turn.
_LARGEST_ANGLE = 0.3
# Below this angle a turn is lost in round-off, and the search ends.
_LEAST_ANGLE = 1e-12
# After a move by this L² distance, the vortices have left the places that the preconditioner fits.
_FAR = 0.02
# The round-off of an energy, relative to its size: some fifty times the machine's epsilon.
_ENERGY_NOISE = 1e-14


def full_newton_steps(newton: Newton, point: Point) -> Steps:
    """Newton's method: across the broken symmetries, then along each, then with nothing held."""
    point, flat = yield from newton.steps(point)
    for index in range(len(flat.lifted)):
        point = yield from _minimise_along_symmetry(newton, point, index)
    while True:
        point, step = newton.step(point, newton.energy.manifold.horizontal_space(point))
        yield point, step


def with_symmetry_search(steps: Steps, newton: Newton) -> Steps:
    """Another method's endless `steps`, until they creep along a broken symmetry; then Newton's."""
    while True:
        for point, step in islice(steps, _STEPS_BETWEEN_LOOKS):
            yield point, step
        creeps = point.residual_norm < _CREEPING * point.depth
        if creeps and flat_directions(newton.energy, point).lifted:
            yield from full_newton_steps(newton, point)


def _minimise_along_symmetry(newton: Newton, best: Point, index: int) -> _StepsReturning[Point]:
    """Turn `best` along its broken symmetry number `index`, and return the lowest state found.

    Yields the best state so far, with τ = 0 while a trial relaxes and the angle when it wins.
    """
    energy = newton.energy
    lifted = flat_directions(energy, best).lifted
    if index >= len(lifted):
        return best
    direction = lifted[index]
    slope = _slope_along(energy, best, direction)
    size = np.clip(_FIRST_MOVE / direction.speed, _LEAST_FIRST_ANGLE, _LARGEST_FIRST_ANGLE)
    for _ in range(_MOST_TRIALS):
        angle = -np.copysign(size, slope)
        trial = direction.symmetry.act(energy, best, angle)
        if size * direction.speed > _FAR:
            newton.discard_preconditioner()
        trial, flat = yield from _relax_trial(newton, trial, best, len(lifted))
        if len(flat.lifted) != len(lifted):
            # The pattern has changed, so that `index` no longer means the same symmetry.
            return best
        trial_slope = _slope_along(energy, trial, flat.lifted[index])
        curvature = (trial_slope - slope) / angle
        has_won = _is_better(trial, trial_slope, best, slope)
        if has_won:
            best, slope = trial, trial_slope
            yield best, float(size)
        size = _next_angle_size(size, has_won, slope, curvature)
        if size < _LEAST_ANGLE:
            break
    return best


def _relax_trial(
    newton: Newton, trial: Point, best: Point, symmetry_count: int
) -> _StepsReturning[tuple[Point, FlatDirections]]:
    """Relax a turned state across its broken symmetries. Return it, with its flat directions.

    Each step yields `best`, so that the history never rises. The steps end early if the number of
    broken symmetries is no longer `symmetry_count`.
    """
    for _ in range(_MOST_RELAXING_STEPS):
        flat = flat_directions(newton.energy, trial)
        if len(flat.lifted) != symmetry_count or newton.is_converged_across_symmetries(trial, flat):
            break
        trial, _ = newton.step(trial, flat.rest)
        yield best, 0.0
    return trial, flat


def _slope_along(energy: Energy, point: Point, direction: LiftedDirection) -> float:
    """The derivative of the energy by the symmetry's angle."""
    return direction.speed * energy.space.dot(point.residual, direction.vector)


def _is_better(trial: Point, trial_slope: float, best: Point, best_slope: float) -> bool:
    """Whether the trial has less energy than `best`, or, if they tie to round-off, less slope."""
    rise = trial.energy - best.energy
    noise = _ENERGY_NOISE * (abs(best.energy) + best.depth)
    if rise < -noise:
        return True
    return rise < noise and abs(trial_slope) < abs(best_slope)


def _next_angle_size(last_size: float, has_won: bool, slope: float, curvature: float) -> float:
    """The secant step, in a trust radius that doubles after a win and halves after a loss."""
    radius = 2 * last_size if has_won else last_size / 2
    radius = min(radius, _LARGEST_ANGLE)
    if curvature > 0:
        return min(abs(slope) / curvature, radius)
    return radius
