"""Which starts to try next, given how the earlier ones did. They depend on the seed alone."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np

from gpfem.analysis.vortices.census import Vortices
from gpfem.problem.spec import PointFunction
from gpfem.search.starts import Starts
from gpfem.search.vortex_counts import Trial, first_trials, next_trials

# The kinds of start in a round after the first.
_KINDS = ("lattice", "move", "lattice", "move", "disordered", "lattice", "move", "random")
# A new vortex takes the emptiest of so many places in the cloud.
_PLACES = 6


class Proposals:
    def __init__(self, starts: Starts) -> None:
        self._starts, self.count = starts, 0
        self._trials: dict[str, Trial] = {}
        self._moves = cycle(("shift", "add", "shift", "remove"))

    def next(
        self, number: int, energies: Mapping[str, float], best: Vortices | None
    ) -> dict[str, PointFunction]:
        """By the names of their stages. `best` are the vortices of the lowest minimum so far."""
        starts, proposed = self._starts, {}
        if best is None:
            trials = first_trials(starts.expected_count, starts.solid_body_count, number)
            kinds = ["lattice"] * len(trials) + ["disordered", "random"] * number
        else:
            reached = {trial: energies[name] for name, trial in self._trials.items()}
            trials, kinds = next_trials(reached, number), list(_KINDS)
        for kind in kinds[:number]:
            self.count += 1
            name, rng = f"start {self.count + 1}", np.random.default_rng([starts.seed, self.count])
            if kind == "random" or starts.equation.omega == 0:
                proposed[name] = starts.random(self.count)
            elif kind == "lattice" and trials:
                self._trials[name] = trials.pop(0)
                proposed[name] = starts.lattice(self._trials[name])
            elif kind == "move" and best is not None:
                proposed[name] = starts.with_vortices(self._moved(best, rng), rng)
            else:
                count = round(starts.expected_count) if best is None else abs(best.winding)
                sites = np.zeros(0, dtype=complex)
                for _ in range(count + int(rng.integers(-1, 2))):
                    sites = self._with_one_more(sites, rng)
                proposed[name] = starts.with_vortices(sites, rng)
        return proposed

    def _moved(self, best: Vortices, rng: np.random.Generator) -> np.ndarray:
        """Add a vortex, remove one, or take one elsewhere."""
        places = best.positions[:, :2] @ [1, 1j] - self._starts.cloud.centre
        sites = np.repeat(
            places, np.maximum(best.charges * int(np.sign(self._starts.equation.omega)), 0)
        )
        move = next(self._moves) if len(sites) else "add"
        moved = sites if move == "remove" else self._with_one_more(sites, rng)
        if move == "add":
            return moved
        # The outer ones are the most weakly held.
        weights = np.abs(sites) ** 2 + 1e-9
        return np.delete(moved, rng.choice(len(sites), p=weights / weights.sum()))

    def _with_one_more(self, sites: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        first, second = self._starts.cloud.semi_axes
        disc = 0.85 * np.sqrt(rng.random(_PLACES)) * np.exp(2j * np.pi * rng.random(_PLACES))
        places = first * disc.real + second * disc.imag
        room = np.abs(places[:, None] - sites).min(axis=1, initial=np.inf)
        return np.append(sites, places[room.argmax()])
