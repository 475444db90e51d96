"""The stopping rule, and the one loop that every method runs in."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point

type Steps = Iterator[tuple[Point, float]]
"""A method: a stream of iterates, each with the τ that led to it."""

# The default tolerance, in the user's convention: its range, and its share of an accuracy.
_DEFAULT_RANGE = (1e-9, 1e-6)
_SHARE_OF_ACCURACY = 0.03
# As multiples of what round-off leaves: the least default tolerance, and where progress may end.
_ABOVE_ROUND_OFF = 10
_NEAR_ROUND_OFF = 30
# Over √accuracy, a residual that usually leaves a hundredth of the accuracy to fall.
_RELAXED = 0.3
# Relative to the depth, the most that it may be.
_MOST_RELAXED = 1.5e-4
# So many steps without a new least residual are no progress.
_PATIENCE = 40


class Stop(StrEnum):
    TOLERANCE = "tolerance"
    MAX_ITERATIONS = "max_iterations"
    ROUND_OFF = "round_off"
    """The residual has stopped falling, at the level of round-off and above the tolerance."""
    STALLED = "stalled"
    """The steps have ended above the tolerance. Only stages that rank minima end so."""
    COLLAPSE = "collapse"
    UNBOUND = "unbound"
    """Neither a trap nor attraction holds the cloud."""
    UNRESOLVED = "unresolved"
    """The mesh is too coarse to tell a metastable cloud from one that collapses."""
    MAX_UNKNOWNS = "max_unknowns"
    SADDLE = "saddle"
    INTERRUPTED = "interrupted"


NO_STATE = (Stop.COLLAPSE, Stop.UNBOUND, Stop.UNRESOLVED)
"""After these the last iterate approximates nothing, and its energy means nothing."""


@dataclass(frozen=True)
class Descent:
    point: Point
    stop: Stop


def default_tolerance(energy: Energy, point: Point, accuracy: float | None) -> float:
    # On a mesh that only has to meet an accuracy, a far smaller residual would buy nothing.
    tolerance = float(np.clip(_SHARE_OF_ACCURACY * (accuracy or 0), *_DEFAULT_RANGE))
    # In units that make all energies tiny, it must be small beside them too.
    tolerance *= min(1, point.depth) / energy.equation.to_user
    return max(tolerance, _ABOVE_ROUND_OFF * energy.round_off(point))


def relaxed_tolerance(accuracy: float, depth: float) -> float:
    """Among soft modes the last digits of the residual are dear, and do little for E."""
    return min(_RELAXED * np.sqrt(accuracy), _MOST_RELAXED * depth)


def descend(
    energy: Energy,
    point: Point,
    steps: Steps,
    tolerance: float,
    max_iterations: int,
    observe: Callable[[Point, float], None],
) -> Descent:
    """Follow `steps`, which set out from `point`, until the residual meets the tolerance."""
    least, iterations, idle = point.residual_norm, 0, 0
    while not energy.has_collapsed(point.energy):
        if point.residual_norm <= tolerance:
            return Descent(point, Stop.TOLERANCE)
        if iterations >= max_iterations:
            return Descent(point, Stop.MAX_ITERATIONS)
        stalled = idle % _PATIENCE == _PATIENCE - 1
        if stalled and point.residual_norm < _NEAR_ROUND_OFF * energy.round_off(point):
            return Descent(point, Stop.ROUND_OFF)
        if (taken := next(steps, None)) is None:
            return Descent(point, Stop.STALLED)
        point, step = taken
        if point.residual_norm <= tolerance and point.age:
            # Only a residual evaluated from scratch may end the run.
            point = energy.point(point.u)
        iterations, idle = iterations + 1, 0 if point.residual_norm < least else idle + 1
        least = min(least, point.residual_norm)
        observe(point, step)
    return Descent(point, Stop.COLLAPSE)


def until_stalled(steps: Steps, start: Point, fall: float, window: int = 2) -> Steps:
    """End once so many steps together lower the energy by less than `fall`.

    That says nothing of convergence, and serves only to rank minima that are known to be near.
    """
    energies = [start.energy]
    for point, step in steps:
        yield point, step
        energies.append(point.energy)
        if len(energies) > window and energies[-1 - window] - point.energy < fall:
            return
