"""A Gross–Pitaevskii problem in a box with a Dirichlet wall, as docs/method.md defines it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

type Field = Callable[..., np.ndarray]
"""Takes one array of coordinates for each axis."""


@dataclass(frozen=True)
class Problem:
    convention: Literal["bao", "henning"]
    potential: Field
    beta: float
    omega: float
    half_widths: tuple[float, ...]

    @property
    def to_henning(self) -> float:
        """The factor on V, β, Ω and eigenvalues. The codes work in the henning convention."""
        return 2.0 if self.convention == "bao" else 1.0


def gaussian(*coordinates: np.ndarray) -> np.ndarray:
    return np.exp(-sum(x**2 for x in coordinates) / 2)


def vortex(x: np.ndarray, y: np.ndarray, *z: np.ndarray) -> np.ndarray:
    return (x + 1j * y) * gaussian(x, y, *z)


def tilted_vortex(x: np.ndarray, y: np.ndarray, *z: np.ndarray) -> np.ndarray:
    """A vortex with no mirror symmetry, which a descent would otherwise keep."""
    return vortex(x, y, *z) * np.exp(x * y / 4)
