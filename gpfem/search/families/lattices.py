"""Starts for one component: regular and disordered vortices, and moves from the best so far."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np

from gpfem.analysis.vortices.census import Vortices
from gpfem.problem.spec import PointFunction
from gpfem.search.families.starts import Starts
from gpfem.search.families.vortex_counts import Trial, first_trials, next_trials

MOVES = ("shift", "add", "shift", "remove")
# The kinds of start in a round after the first.
_KINDS = ("lattice", "move", "lattice", "move", "disordered", "lattice", "move", "random")
# A new vortex takes the emptiest of so many places in the cloud.
_PLACES = 6


class Lattices:
    def __init__(self, starts: Starts) -> None:
        self._starts, self._moves = starts, cycle(MOVES)
        self._trials: dict[int, Trial] = {}

    def next(
        self, numbers: Sequence[int], energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> list[PointFunction]:
        starts, proposed = self._starts, []
        if starts.omega == 0:
            return [starts.random(number) for number in numbers]
        if best:
            reached = {trial: energies[number] for number, trial in self._trials.items()}
            trials, kinds = next_trials(reached, len(numbers)), list(_KINDS)
        else:
            trials = first_trials(starts.expected_count, starts.solid_body_count, len(numbers))
            kinds = ["lattice"] * len(trials) + ["disordered", "random"] * len(numbers)
        for number, kind in zip(numbers, kinds, strict=False):
            rng = np.random.default_rng([starts.seed, number])
            if kind == "random":
                proposed.append(starts.random(number))
            elif kind == "lattice" and trials:
                self._trials[number] = trials.pop(0)
                proposed.append(starts.lattice(self._trials[number]))
            elif kind == "move":
                sites = moved(starts, sites_of(starts, best[0]), next(self._moves), rng)
                proposed.append(starts.with_vortices(sites, rng))
            else:
                count = abs(best[0].winding) if best else round(starts.expected_count)
                sites = np.zeros(0, dtype=complex)
                for _ in range(count + int(rng.integers(-1, 2))):
                    sites = np.append(sites, empty_place(starts, sites, rng))
                proposed.append(starts.with_vortices(sites, rng))
        return proposed


def sites_of(starts: Starts, vortices: Vortices) -> np.ndarray:
    """Those that turn with the trap, as x + iy from the cloud's centre."""
    places = vortices.positions[:, :2] @ [1, 1j] - starts.cloud.centre
    return np.repeat(places, np.maximum(vortices.charges * int(np.sign(starts.omega)), 0))


def moved(starts: Starts, sites: np.ndarray, move: str, rng: np.random.Generator) -> np.ndarray:
    """Add a vortex, remove one, or take one elsewhere."""
    move = move if len(sites) else "add"
    changed = sites if move == "remove" else np.append(sites, empty_place(starts, sites, rng))
    if move == "add":
        return changed
    # The outer ones are the most weakly held.
    weights = np.abs(sites) ** 2 + 1e-9
    return np.delete(changed, rng.choice(len(sites), p=weights / weights.sum()))


def empty_place(starts: Starts, sites: np.ndarray, rng: np.random.Generator) -> complex:
    first, second = starts.cloud.semi_axes
    disc = 0.85 * np.sqrt(rng.random(_PLACES)) * np.exp(2j * np.pi * rng.random(_PLACES))
    places = first * disc.real + second * disc.imag
    return places[np.abs(places[:, None] - sites).min(axis=1, initial=np.inf).argmax()]
