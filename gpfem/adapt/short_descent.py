"""A descent of a few steps, which only has to show how far the energy can fall."""

from collections.abc import Callable
from itertools import islice

from gpfem.energy.manifold import Point
from gpfem.linalg import heartbeat
from gpfem.methods.stopping import Steps

# The first steps may gain little, before conjugate gradients have any momentum.
_FEWEST_STEPS = 3
# Steps on the richer space are costly, and an estimate needs the fall to one digit only.
_MOST_STEPS = 60


def descend(steps: Steps, start: Point, negligible: Callable[[float], float]) -> Point:
    """The point at which the `steps` from `start` stop gaining. Collective.

    From the energy reached, `negligible` gives the fall over two steps at which to stop.
    """
    energies = [start.energy]
    for count, (point, _) in enumerate(islice(steps, _MOST_STEPS), start=1):
        heartbeat.beat("error estimate")
        energies.append(point.energy)
        if count >= _FEWEST_STEPS and energies[-3] - point.energy <= negligible(point.energy):
            break
    return point
