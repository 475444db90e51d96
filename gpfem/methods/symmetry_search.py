"""Moving a state along a symmetry, to where the mesh exerts no torque on it.

A mesh breaks a round trap's symmetry by the discretisation error. The valley of turned states is
curved, and straight steps creep along it. Here the symmetry acts by interpolation, the state is
relaxed, and the angle is found by the secant method on the torque.
"""

from collections.abc import Generator
from itertools import islice

import numpy as np

from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import LiftedDirection, flat_directions, horizontal_space
from gpfem.methods.newton import Newton
from gpfem.methods.stopping import Steps

_MOST_TRIALS = 25
_MOST_RELAXING_STEPS = 30
_STEPS_BETWEEN_LOOKS = 20
# Relative to the depth, the residual below which another method only creeps.
_CREEPING = 1e-5
# As L² distances: the first move, and one after which the preconditioner no longer fits.
_FIRST_MOVE, _FAR = 0.3, 0.02
_FIRST_ANGLES, _ANGLES = (0.005, 0.1), (1e-12, 0.3)
_ENERGY_NOISE = 1e-14


def full_newton_steps(newton: Newton, point: Point) -> Steps:
    """Across the flat directions first, then along each lifted one, then with nothing held."""
    point, flat = yield from newton.steps(point)
    for index in range(len(flat.lifted)):
        point = yield from _remove_torque(newton, point, index)
    while True:
        point, step = newton.step(point, horizontal_space(newton.energy, point))
        yield point, step


def until_all_torque(steps: Steps, newton: Newton) -> Steps:
    """Follow another method, and leave to Newton's only a torque that remains."""
    while True:
        for point, step in islice(steps, _STEPS_BETWEEN_LOOKS):
            yield point, step
        creeps = point.residual_norm < _CREEPING * point.depth
        if creeps and flat_directions(newton.energy, point).lifted:
            yield from full_newton_steps(newton, point)


def _remove_torque(
    newton: Newton, best: Point, index: int
) -> Generator[tuple[Point, float], None, Point]:
    """Yields the best state so far, with τ = 0 while a trial relaxes and the angle when it wins."""
    energy = newton.energy

    def torque_on(point: Point, direction: LiftedDirection) -> float:
        return direction.speed * energy.space.dot(point.residual, direction.vector)

    if len(lifted := flat_directions(energy, best).lifted) <= index:
        return best
    direction, torque = lifted[index], torque_on(best, lifted[index])
    angle = -np.copysign(np.clip(_FIRST_MOVE / direction.speed, *_FIRST_ANGLES), torque)
    for _ in range(_MOST_TRIALS):
        trial = direction.symmetry.act(energy, best, angle)
        if abs(angle) * direction.speed > _FAR:
            newton.renew()
        for _ in range(_MOST_RELAXING_STEPS):
            if len((flat := flat_directions(energy, trial)).lifted) != len(lifted):
                return best
            if newton.is_all_torque(trial, flat):
                break
            trial, _ = newton.step(trial, flat.rest)
            yield best, 0.0
        new_torque = torque_on(trial, flat.lifted[index])
        stiffness = (new_torque - torque) / angle
        rise, noise = trial.energy - best.energy, _ENERGY_NOISE * (abs(best.energy) + best.depth)
        # Once the energy is flat to round-off, the torque decides.
        won = rise < -noise or (rise < noise and abs(new_torque) < abs(torque))
        if won:
            best, torque = trial, new_torque
            yield best, float(abs(angle))
        reach = abs(angle) * (2 if won else 0.5)
        wanted = abs(torque) / stiffness if stiffness > 0 else reach
        angle = -np.copysign(min(wanted, reach, _ANGLES[1]), torque)
        if abs(angle) < _ANGLES[0]:
            break
    return best
