"""A start with the shape of the cloud that is expected. Nothing here is collective."""

from dataclasses import dataclass

import numpy as np

from gpfem.energy.clouds.cloud import Cloud
from gpfem.errors import InputError
from gpfem.problem.field import PointFunction

# The cores' width in healing lengths. With wider ones, a steep tail would pass for a core.
_CORE = 0.6
# In cores, the step of a difference for the start's slope.
_DIFFERENCE = 1e-6


@dataclass(frozen=True)
class Reshaped:
    """A function with the zeros and the phase of `start`, which heals to the `envelope`."""

    start: PointFunction
    envelope: PointFunction
    cloud: Cloud
    stretch: float = 1.0
    """The zeros lie so many times as far from the cloud's centre as the start has them."""

    def __call__(self, points: np.ndarray) -> np.ndarray:
        core = _CORE / np.sqrt(self.cloud.depth)
        values = self._stretched(points)
        shifts = _DIFFERENCE * core * np.eye(points.shape[1])
        changes = [np.abs(self._stretched(points + shift) - values) for shift in shifts]
        change_over_core = np.hypot.reduce(changes, axis=0) / _DIFFERENCE
        # About the distance to the nearest zero, in cores.
        distances = np.abs(values) / np.maximum(
            change_over_core, _DIFFERENCE * np.abs(values) + 1e-300
        )
        return np.abs(self.envelope(points)) * np.sign(values) * np.tanh(distances)

    def _stretched(self, points: np.ndarray) -> np.ndarray:
        centre = self.cloud.box(0.0).mean(axis=1)
        try:
            return self.start(centre + (points - centre) / self.stretch)
        except InputError:
            # The start need have no value beyond the domain.
            return self.start(points)
