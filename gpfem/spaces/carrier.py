"""The fast phase of a cloud that moves or expands, kept apart from its slow envelope."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Carrier:
    """The factor exp(iθ) in u = exp(iθ) × envelope, which is the same for all components.

    Each axis adds momentum × (x − centre) + chirp × (x − centre)²/2 to θ.
    """

    centre: tuple[float, ...]
    momentum: tuple[float, ...]
    chirp: tuple[float, ...]

    def phase_along(self, axis: int, x: np.ndarray) -> np.ndarray:
        """That axis's summand of θ, at these coordinates."""
        offset = x - self.centre[axis]
        return (self.momentum[axis] + self.chirp[axis] / 2 * offset) * offset

    def wavenumber_along(self, axis: int, x: np.ndarray) -> np.ndarray:
        """The derivative of θ along that axis, at these coordinates."""
        return self.momentum[axis] + self.chirp[axis] * (x - self.centre[axis])

    def at(self, points: np.ndarray) -> np.ndarray:
        """exp(iθ) at points whose last axis runs over the coordinates."""
        phases = [self.phase_along(k, points[..., k]) for k in range(len(self.centre))]
        return np.exp(1j * np.sum(phases, axis=0))
