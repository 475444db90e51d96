"""A descent of a few steps, which only has to show how far the energy can fall."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

from gpfem.energy.manifold import Point
from gpfem.linalg import heartbeat
from gpfem.methods.stopping import Steps

# The first steps may gain little, before conjugate gradients have any momentum.
_FEWEST_STEPS = 3
# Steps on the richer space are costly, and an estimate needs the fall to one digit only.
_MOST_STEPS = 60
# A descent that is cut off is extrapolated from its falls over two spans of so many steps. Single
# steps of conjugate gradients gain too unevenly for that.
_SPAN = 10
# Each further span is taken to gain at most this part of the one before. That caps the rest of the
# fall at nine times the last span's, even where the falls have not begun to shrink.
_SLOWEST_DECAY = 0.9


@dataclass(frozen=True)
class ShortDescent:
    """Where a descent ended."""

    point: Point
    remaining_fall: float
    """What the energy is expected to fall still if the steps ran out, and 0 if it had settled."""


def descend(steps: Steps, start: Point, negligible: Callable[[float], float]) -> ShortDescent:
    """Follow the `steps` from `start` until they stop gaining, or cost too much. Collective.

    From the energy reached, `negligible` gives the fall over two steps at which to stop.
    """
    point, energies, remaining_fall = start, [start.energy], 0.0
    for count, (point, _) in enumerate(islice(steps, _MOST_STEPS), start=1):
        heartbeat.beat("error estimate")
        energies.append(point.energy)
        if count >= _FEWEST_STEPS and energies[-3] - point.energy <= negligible(point.energy):
            break
        if count == _MOST_STEPS:
            remaining_fall = _extrapolated_fall(energies)
    return ShortDescent(point, remaining_fall)


def _extrapolated_fall(energies: Sequence[float]) -> float:
    """How much further some falling energies will fall, if their falls shrink geometrically."""
    earlier_fall = energies[-1 - 2 * _SPAN] - energies[-1 - _SPAN]
    last_fall = energies[-1 - _SPAN] - energies[-1]
    if last_fall <= 0:
        return 0.0
    decay = _SLOWEST_DECAY
    if last_fall < _SLOWEST_DECAY * earlier_fall:
        decay = last_fall / earlier_fall
    return last_fall * decay / (1 - decay)
