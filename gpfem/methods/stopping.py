"""The stopping rule, and the one loop that every method runs in."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum

from gpfem.energy.collapse import has_collapsed
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg.precision import is_single

type Steps = Iterator[tuple[Point, float]]
"""A method: a stream of iterates, each with the τ that led to it."""

# Within this multiple of what round-off leaves, a residual that has stopped falling never will.
_NEAR_ROUND_OFF = 30
# So many steps without a new least residual are no progress. It does not fall at every step.
_PATIENCE = 40
# A stall is told over at least this part of a descent. One that has lasted long slides along soft
# modes, where a few steps that gain little say nothing of what remains.
_WINDOWS_IN_A_DESCENT = 16


class Stop(StrEnum):
    """Why a descent or a solve ended. The values are the summary's `stop_reason`."""

    TOLERANCE = "tolerance"
    MAX_ITERATIONS = "max_iterations"
    ROUND_OFF = "round_off"
    """The residual has stopped falling, at the level of round-off and above the tolerance."""
    STALLED = "stalled"
    """The steps have ended above the tolerance. No solve ends so, but some of its stages do."""
    COLLAPSE = "collapse"
    UNBOUND = "unbound"
    """Neither a trap nor attraction holds the cloud."""
    UNRESOLVED = "unresolved"
    """The mesh is too coarse to tell a metastable cloud from one that collapses."""
    MAX_UNKNOWNS = "max_unknowns"
    ACCURACY = "accuracy"
    """A loose tolerance leaves an error above the accuracy."""
    SADDLE = "saddle"
    LOST = "lost"
    """No stationary state was found with the nodes and windings of the start."""
    FOLD = "fold"
    """The branch of stationary states that a sweep follows ends before this point."""
    INTERRUPTED = "interrupted"


AT_REST = (Stop.TOLERANCE, Stop.STALLED)
"""After these the descent has gone as far down as it was asked to."""

NO_STATE = (Stop.COLLAPSE, Stop.UNBOUND, Stop.UNRESOLVED, Stop.LOST, Stop.FOLD)
"""After these the last iterate approximates nothing, and its energy means nothing."""


@dataclass(frozen=True)
class Descent:
    """The point at which a descent ended, and why it did."""

    point: Point
    stop: Stop


def descend(
    energy: Energy,
    point: Point,
    steps: Steps,
    tolerance: float,
    max_iterations: int,
    observe: Callable[[Point, float], None],
) -> Descent:
    """Follow `steps`, which set out from `point`, until the residual meets the tolerance.

    `observe` is given each new iterate and its τ. Collective.
    """
    least_residual = point.residual_norm
    iterations = 0
    steps_without_progress = 0

    def ending(stop: Stop) -> Descent:
        return Descent(energy.in_full(point), stop)

    while not has_collapsed(energy, point.energy):
        if point.residual_norm <= tolerance:
            return ending(Stop.TOLERANCE)
        if iterations >= max_iterations:
            return ending(Stop.MAX_ITERATIONS)
        if _is_stuck_at_round_off(energy, point, steps_without_progress):
            return ending(Stop.ROUND_OFF)
        iterate = next(steps, None)
        if iterate is None:
            return ending(Stop.STALLED)
        point, step = iterate
        if point.residual_norm <= tolerance and point.age > 0:
            # Only a residual evaluated from scratch may end the run.
            point = energy.point(point.u.astype(float))
        iterations += 1
        if point.residual_norm < least_residual:
            least_residual = point.residual_norm
            steps_without_progress = 0
        else:
            steps_without_progress += 1
        observe(point, step)
    return ending(Stop.COLLAPSE)


def _is_stuck_at_round_off(energy: Energy, point: Point, steps_without_progress: int) -> bool:
    """Whether the residual has long stopped falling, near the size that round-off leaves."""
    # That size takes work to find, so look only once in every run of so many steps.
    is_time_to_look = (steps_without_progress + 1) % _PATIENCE == 0
    return is_time_to_look and is_near_round_off(energy, point)


def is_near_round_off(energy: Energy, point: Point) -> bool:
    """Whether the residual is so small that, if it has stopped falling, round-off is the cause."""
    return point.residual_norm < _NEAR_ROUND_OFF * energy.round_off(point)


def until_stalled(steps: Steps, start: Point, fall: float, window: int = 2) -> Steps:
    """The `steps` from `start`, until `window` of them together gain less energy than `fall`.

    That says nothing of convergence, and serves only to rank minima that are known to be near.
    In a long descent the window grows.
    """
    energies, was_single = [start.energy], is_single(start.u)
    for point, step in steps:
        yield point, step
        if was_single and not is_single(point.u):
            # Single precision's energies have drifted, and their correction is no lack of gain.
            drift = max(point.energy - energies[-1], 0)
            energies = [energy + drift for energy in energies]
        was_single = is_single(point.u)
        energies.append(point.energy)
        span = max(window, len(energies) // _WINDOWS_IN_A_DESCENT)
        if len(energies) > span and energies[-1 - span] - point.energy < fall:
            return
