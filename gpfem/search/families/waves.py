"""Starts for components that are coupled in a gauge field: plane waves, and stripes of two.

Such a gas condenses at the minima of its lowest band, of which there may be one, two or a ring.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gpfem.analysis.vortices.census import Vortices
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.search.families.starts import Starts

# The numbers of waves to draw from. Two make stripes, and come most often, since the stripes'
# place has to be found.
_WAVES = (1, 2, 2, 1, 2, 3)
# A wave is drawn with a chance that falls by e for this part of the band's range above its minimum.
# The interaction moves the best momentum by about as much.
_SPREAD = 0.03
# Keeps a flat band, whose range is 0, from dividing by zero.
_TINY = 1e-300
# Added to each amplitude. No component may start empty, since its fraction may be fixed.
_SEED_AMPLITUDE = 1e-3


class PlaneWaves:
    """Proposes the cloud times a few of the lowest waves at its centre."""

    def __init__(self, equation: Equation, starts: Starts) -> None:
        self._starts = starts
        centre = starts.cloud.box(0.0).mean(axis=1)
        # The trap is left out: it may have no value there, and mostly shifts all bands alike.
        one = equation.without_traps().single_particle(centre[None])
        self._momenta = one.likely_momenta()[:, 0]
        bands, spinors = np.linalg.eigh(one.matrix(self._momenta))
        self._heights = bands[:, 0] - bands[:, 0].min()
        self._spinors = spinors[..., 0]

    def lowest(self) -> PointFunction:
        """The one wave of least energy."""
        return self._superposed(np.array([self._heights.argmin()]), np.ones(1))

    def next(
        self, numbers: Sequence[int], energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> list[PointFunction]:
        """A start for each of the `numbers`, which also seed them. It learns nothing."""
        return [self._drawn(number) for number in numbers]

    def _drawn(self, number: int) -> PointFunction:
        """A start of a few low waves with random phases, drawn with `number` as the seed."""
        rng = np.random.default_rng([self._starts.seed, number])
        chances = np.exp(-self._heights / (_SPREAD * self._heights.max() + _TINY))
        chosen = [rng.choice(len(chances), p=chances / chances.sum())]
        for _ in range(rng.choice(_WAVES) - 1):
            # A further wave is a low one that lies far from those before it.
            gaps = np.linalg.norm(self._momenta[:, None] - self._momenta[chosen], axis=2)
            chosen.append(int(np.argmax(chances * gaps.min(axis=1) ** 2)))
        return self._superposed(np.array(chosen), np.exp(2j * np.pi * rng.random(len(chosen))))

    def _superposed(self, chosen: np.ndarray, amplitudes: np.ndarray) -> PointFunction:
        """The cloud times a sum of plane waves. `chosen` are the indices of their momenta."""
        spinors = (self._spinors[chosen].T + _SEED_AMPLITUDE) * amplitudes

        def state(x: np.ndarray) -> np.ndarray:
            return self._starts.envelope(x) * (spinors @ np.exp(1j * self._momenta[chosen] @ x.T))

        return state
