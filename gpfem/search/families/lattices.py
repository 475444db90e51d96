"""Starts for one component: regular and disordered vortices, and moves from the best so far.

A site is the place of a vortex, as x + iy from the cloud's centre.
"""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from itertools import cycle

import numpy as np

from gpfem.analysis.vortices.census import Vortices
from gpfem.problem.field import PointFunction
from gpfem.search.families.starts import Starts
from gpfem.search.families.vortex_counts import Trial, first_trials, next_trials


class Move(Enum):
    """What happens to one vortex of the best pattern so far."""

    ADD = auto()
    REMOVE = auto()
    SHIFT = auto()


class _Kind(Enum):
    """The kinds of start for a single component."""

    LATTICE = auto()
    """A regular pattern of vortices."""
    MOVE = auto()
    """The best pattern so far, after one `Move`."""
    DISORDERED = auto()
    """About the likeliest number of vortices, at random sites."""
    RANDOM = auto()
    """Random waves, which presume nothing."""


MOVES = (Move.SHIFT, Move.ADD, Move.SHIFT, Move.REMOVE)
"""The moves, which are made in turn. Half of them keep the number of vortices."""

# The starts of a round after the first. Those that build on earlier rounds come first, since a last
# round may be cut short.
_LATER_ROUND = (
    _Kind.LATTICE,
    _Kind.MOVE,
    _Kind.LATTICE,
    _Kind.MOVE,
    _Kind.DISORDERED,
    _Kind.LATTICE,
    _Kind.MOVE,
    _Kind.RANDOM,
)
# A new vortex takes the emptiest of so many random places. With more it would always take the same.
_PLACES = 6
# Those lie within this part of the cloud's radius, since a vortex at the rim would only leave.
_REACH = 0.85
# Added to each vortex's chance of being removed, so that a single one at the centre has some.
_LEAST_WEIGHT = 1e-9


class Lattices:
    """Proposes the starts for one component, and learns which numbers of vortices do well."""

    def __init__(self, starts: Starts) -> None:
        self._starts = starts
        self._moves = cycle(MOVES)
        self._trials: dict[int, Trial] = {}
        """The regular patterns that have been proposed, by the numbers of their starts."""

    def next(
        self, numbers: Sequence[int], energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> list[PointFunction]:
        """A start for each of the `numbers`, which also seed them.

        `energies` are those of the earlier starts, by number. `best` has the vortices of the
        lowest minimum so far, and is empty in the first round.
        """
        starts = self._starts
        if starts.magnetic_field == 0:
            return [starts.random(number) for number in numbers]
        if best:
            reached = {trial: energies[number] for number, trial in self._trials.items()}
            trials = next_trials(reached, len(numbers))
            kinds = list(_LATER_ROUND)
        else:
            trials = first_trials(starts.expected_count, starts.solid_body_count, len(numbers))
            kinds = [_Kind.LATTICE] * len(trials) + [_Kind.DISORDERED, _Kind.RANDOM] * len(numbers)
        proposed = []
        for number, kind in zip(numbers, kinds, strict=False):
            rng = np.random.default_rng([starts.seed, number])
            if kind is _Kind.RANDOM:
                proposed.append(starts.random(number))
            elif kind is _Kind.LATTICE and trials:
                self._trials[number] = trials.pop(0)
                proposed.append(starts.lattice(self._trials[number]))
            elif kind is _Kind.MOVE:
                sites = moved(starts, sites_of(starts, best[0]), next(self._moves), rng)
                proposed.append(starts.with_vortices(sites, rng))
            else:
                likeliest = abs(best[0].winding) if best else round(starts.expected_count)
                sites = _disordered_sites(starts, likeliest, rng)
                proposed.append(starts.with_vortices(sites, rng))
        return proposed


def _disordered_sites(starts: Starts, about: int, rng: np.random.Generator) -> np.ndarray:
    """Random sites that keep apart from each other: `about` so many, give or take one."""
    count = about + int(rng.integers(-1, 2))
    sites = np.zeros(0, dtype=complex)
    for _ in range(count):
        sites = np.append(sites, empty_place(starts, sites, rng))
    return sites


def sites_of(starts: Starts, vortices: Vortices) -> np.ndarray:
    """The sites of the vortices that turn with the trap, each as often as its charge says."""
    places = vortices.positions[:, :2] @ [1, 1j] - starts.cloud.centre
    charges_with_trap = vortices.charges * int(np.sign(starts.magnetic_field))
    return np.repeat(places, np.maximum(charges_with_trap, 0))


def moved(starts: Starts, sites: np.ndarray, move: Move, rng: np.random.Generator) -> np.ndarray:
    """The sites with a vortex added, removed or taken elsewhere. Without any, one is added."""
    if move is Move.ADD or len(sites) == 0:
        return np.append(sites, empty_place(starts, sites, rng))
    changed = sites
    if move is Move.SHIFT:
        changed = np.append(sites, empty_place(starts, sites, rng))
    # The outer ones are the most weakly held, and so the likeliest to go.
    weights = np.abs(sites) ** 2 + _LEAST_WEIGHT
    leaving = rng.choice(len(sites), p=weights / weights.sum())
    return np.delete(changed, leaving)


def empty_place(starts: Starts, sites: np.ndarray, rng: np.random.Generator) -> complex:
    """A place for a new vortex: of a few random ones in the cloud, the farthest from any site."""
    # The root spreads the places evenly over the area.
    radii = _REACH * np.sqrt(rng.random(_PLACES))
    in_disc = radii * np.exp(2j * np.pi * rng.random(_PLACES))
    first_axis, second_axis = starts.cloud.semi_axes
    places = first_axis * in_disc.real + second_axis * in_disc.imag
    clearances = np.abs(places[:, None] - sites).min(axis=1, initial=np.inf)
    return places[clearances.argmax()]
