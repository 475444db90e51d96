"""The loop that every method runs in, and the reasons why it stops."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from gpfem.fem.functional import Functional, Point

type Steps = Iterator[tuple[Point, float]]
"""A method: a stream of iterates, each with the τ that led to it. It ends only when satisfied."""

type Observer = Callable[[Point, float, float], None]
"""Called with each iterate, its residual norm and its τ."""

_PATIENCE = 40


class Stop(StrEnum):
    TOLERANCE = "tolerance"
    MAX_ITERATIONS = "max_iterations"
    ROUND_OFF = "round_off"
    """The residual has stopped falling, at the level of round-off and above the tolerance."""
    FLAT = "flat"
    """The method has ended above the tolerance. Only stages that rank minima end so."""
    MAX_UNKNOWNS = "max_unknowns"
    SADDLE = "saddle"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Descent:
    point: Point
    residual: float
    stop: Stop


def descend(
    functional: Functional,
    point: Point,
    steps: Steps,
    tolerance: float,
    max_iterations: int,
    observe: Observer,
) -> Descent:
    """Follow `steps`, which set out from `point`, until the residual meets the tolerance."""
    residual = least = functional.dual_norm(point.residual)
    iterations = idle = 0
    while True:
        if residual <= tolerance:
            return Descent(point, residual, Stop.TOLERANCE)
        if iterations >= max_iterations:
            return Descent(point, residual, Stop.MAX_ITERATIONS)
        if idle % _PATIENCE == _PATIENCE - 1 and residual < 30 * functional.round_off(point.u):
            return Descent(point, residual, Stop.ROUND_OFF)
        if (taken := next(steps, None)) is None:
            return Descent(point, residual, Stop.FLAT)
        point, step = taken
        residual = functional.dual_norm(point.residual)
        if residual <= tolerance and point.age:
            # Only a residual evaluated from scratch may end the run.
            point = functional.point(point.u)
            residual = functional.dual_norm(point.residual)
        iterations, idle = iterations + 1, 0 if residual < least else idle + 1
        least = min(least, residual)
        observe(point, residual, step)


def until_flat(steps: Steps, start: Point, fall: float) -> Steps:
    """End once two steps together lower the energy by less than `fall`.

    That says nothing of convergence, and serves only to rank minima that are known to be near.
    """
    energies = [np.inf, start.energy]
    for point, step in steps:
        yield point, step
        energies.append(point.energy)
        if energies[-3] - point.energy < fall:
            return
