"""The dipolar kernel, whose Fourier transform is strength × (3(axis·k)²/k² − 1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpfem.problem.formulas.coefficient import Coefficient, value_at
from gpfem.problem.formulas.formula import Formula


@dataclass(frozen=True)
class Dipoles:
    strength: float
    """As it is now, in the henning convention."""
    axis: tuple[float, ...]
    """A unit vector. Of all turns, only those about it leave the kernel alone."""
    formula: Formula | None = None
    """If the strength changes: the strength in t."""
    clock: float = 0.0
    """The value of t for which `strength` holds."""

    @staticmethod
    def of(strength: Coefficient, axis: tuple[float, ...], clock: float) -> "Dipoles":
        """The kernel as it is when t is `clock`."""
        if isinstance(strength, Formula):
            return Dipoles(value_at(strength, clock), axis, strength, clock)
        return Dipoles(strength, axis)

    @property
    def changes(self) -> bool:
        """Whether the strength depends on time."""
        return self.formula is not None

    def strength_at(self, time: float | np.ndarray) -> Any:
        """The strength so long after now, or an array of them for an array of times."""
        return value_at(self.formula or self.strength, self.clock + time)

    def at(self, time: float) -> "Dipoles":
        """The kernel as it is after that time, and as it goes on from there."""
        return Dipoles.of(self.formula or self.strength, self.axis, self.clock + time)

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
