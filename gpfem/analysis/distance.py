"""The H¹ distance between states, up to their phase: min over φ of ‖exp(iφ)u − reference‖."""

import numpy as np

from gpfem.fem.functional import Functional
from gpfem.fem.space import times_i
from gpfem.forms import operators
from gpfem.meshing.field import Field


class Reference:
    """A state to compare others with, interpolated into their space."""

    def __init__(self, functional: Functional, field: Field) -> None:
        self._space = space = functional.space
        self._state = space.receive(field)
        self._h1 = functional.operator(operators.h1, self._state, 0.0)
        self._in_h1, self._in_l2 = self._h1(self._state), functional.mass(self._state)

    def distance(self, u: np.ndarray) -> float:
        # Subtract before squaring: the expanded norm would lose half of the digits.
        difference = shifted(u, self._aligning(u, self._in_h1)) - self._state
        return float(np.sqrt(self._space.dot(self._h1(difference), difference)))

    def locking_factor(self, u: np.ndarray) -> complex:
        """The phase factor that makes ∫ u conj(reference) real and positive."""
        return self._aligning(u, self._in_l2)

    def _aligning(self, u: np.ndarray, form: np.ndarray) -> complex:
        real, imaginary = self._space.dots([u, times_i(u)], form)
        return complex(np.exp(1j * np.arctan2(imaginary, real)))


def shifted(vector: np.ndarray, factor: complex) -> np.ndarray:
    """The vector times a complex number."""
    return (factor * vector.view(complex)).view(float)


def observed_rates(distances: np.ndarray) -> np.ndarray:
    """r(n) = distance(n + 1) / distance(n), and NaN for the last iterate."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.append(distances[1:] / distances[:-1], np.nan)
