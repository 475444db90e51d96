"""A grid in the radius alone, for round states in 3D. `fourier.minimise` works on it."""

import numpy as np
from fourier import FourierGrid
from model import Model
from scipy import fft


class RadialGrid(FourierGrid):
    """Expands r·u in sines that vanish at `radius`, since Δu = (r·u)″/r.

    The model's fields take r as their only coordinate. It must have no rotation, vector potential
    or dipoles.
    """

    def __init__(self, model: Model, radius: float, points: int) -> None:
        super().__init__(model, [radius], [points])
        step = radius / (points + 1)
        self.r = step * np.arange(1, points + 1)
        self.x = (self.r,)
        self.k = (np.pi / radius * np.arange(1, points + 1),)
        self.volume = 4 * np.pi * self.r**2 * step
        self.kinetic = np.stack([self.k[0] ** 2 / (2 * m) for m in model.masses])
        self.potential = self.sample(model.potentials)

    def multiply(self, symbol: np.ndarray, u: np.ndarray) -> np.ndarray:
        return fft.idst(symbol * fft.dst(self.r * u, type=1), type=1) / self.r
