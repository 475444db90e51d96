"""Starts for dipoles that attract: the trap's smooth cloud, and arrays of droplets in it."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpfem.analysis.vortices.census import Vortices
from gpfem.problem.field import PointFunction
from gpfem.problem.terms.dipoles import Dipoles
from gpfem.search.families import vortex_patterns
from gpfem.search.families.starts import Starts
from gpfem.search.families.vortex_counts import Trial, next_trials

# 0 stands for the smooth cloud. One droplet is the user's default start.
_FIRST_COUNTS = (0, 2, 3, 4, 7, 12, 19, 5)
# The part of the trap's cloud that an array spans, and a droplet's width over their distance.
_SPAN, _WIDTH = 0.65, 0.25


class DropletArrays:
    def __init__(self, starts: Starts, dipoles: Dipoles) -> None:
        self._starts, self._trials = starts, dict[int, Trial]()
        # The droplets stand along the dipoles, so they spread across them.
        box, across = starts.cloud.box(0.0), np.linalg.svd([dipoles.axis])[2][1:]
        squares, turn = np.linalg.eigh(across * (np.ptp(box, axis=1) / 2) ** 2 @ across.T)
        self._centre, self._across, self._radii = (
            box.mean(axis=1),
            turn.T @ across,
            np.sqrt(squares),
        )

    def next(
        self, numbers: Sequence[int], energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> list[PointFunction]:
        reached = {trial: energies[number] for number, trial in self._trials.items()}
        trials = (
            next_trials(reached, len(numbers)) if reached else [Trial(n, 0) for n in _FIRST_COUNTS]
        )
        self._trials |= dict(zip(numbers, trials, strict=False))
        return [self._array(self._trials[number], number) for number in numbers]

    def _array(self, trial: Trial, number: int) -> PointFunction:
        count, variant = trial
        if count == 0:
            return self._starts.envelope
        rng = np.random.default_rng([self._starts.seed, number])
        scale = _SPAN * np.sqrt(self._radii.prod() / count)
        sites = scale * vortex_patterns.pattern(count, np.divide(*self._radii), variant, rng)
        width = _WIDTH * scale * vortex_patterns.SPACING

        def state(x: np.ndarray) -> np.ndarray:
            z = (x - self._centre) @ self._across.T @ [1, 1j]
            peaks = sum(np.exp(-(abs(z - site) ** 2) / (2 * width**2)) for site in sites)
            return self._starts.envelope(x) * peaks

        return state
