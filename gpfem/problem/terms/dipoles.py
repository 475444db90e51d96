"""The dipolar kernel, whose Fourier transform is strength × (3(axis·k)²/k² − 1)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Dipoles:
    strength: float
    """In the henning convention."""
    axis: tuple[float, ...]
    """A unit vector. Of all turns, only those about it leave the kernel alone."""

    @property
    def weakest(self) -> float:
        """The least of the transform: the β that the most favoured waves of the density feel."""
        return min(-self.strength, 2 * self.strength)

    @property
    def typical(self) -> float:
        """A β that swells a cloud about as much as the kernel may."""
        return abs(self.strength)

    @property
    def largest(self) -> float:
        """The largest size of the transform."""
        return 2 * abs(self.strength)

    def for_gaussian(self, radii: Sequence[np.ndarray]) -> np.ndarray:
        """The β with the same energy in a Gaussian cloud of these rms radii.

        The dipoles are taken to lie along the nearest coordinate axis.
        """
        from scipy.special import elliprd  # Slow to import.

        along, first, second = np.roll(radii, -self._nearest_axis, axis=0)
        depolarisation = along * first * second * elliprd(first**2, second**2, along**2) / 3
        return self.strength * (3 * depolarisation - 1)

    def covariance(self, radii: np.ndarray) -> np.ndarray:
        """Of that Gaussian, once it is turned from the nearest axis to the dipoles' own."""
        if np.count_nonzero(self.axis) == 1:
            return np.diag(radii**2)
        along, first, second = np.roll(radii, -self._nearest_axis)
        projector = np.outer(self.axis, self.axis)
        return along**2 * projector + first * second * (np.eye(3) - projector)

    @property
    def _nearest_axis(self) -> int:
        return int(np.abs(self.axis).argmax())
