"""The H¹ distance between states, up to their phase: min over φ of ‖exp(iφ)u − reference‖."""

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.forms import operators
from gpfem.spaces.space import times
from gpfem.spaces.state import State


class Reference:
    """A state to compare others with, interpolated into their space."""

    def __init__(self, energy: Energy, state: State) -> None:
        self._space, self._u = energy.space, energy.space.receive(state)
        self._h1 = energy.operator(operators.h1, self._u, 0.0)
        self._in_h1, self._in_l2 = self._h1(self._u), energy.manifold.mass(self._u)

    def distance(self, u: np.ndarray) -> float:
        # Subtract before squaring: the expanded norm would lose half of the digits.
        difference = times(self._aligning(u, self._in_h1), u) - self._u
        return float(np.sqrt(self._space.dot(self._h1(difference), difference)))

    def locking_factor(self, u: np.ndarray) -> complex:
        """The phase factor that makes ∫ u conj(reference) real and positive."""
        return self._aligning(u, self._in_l2)

    def _aligning(self, u: np.ndarray, form: np.ndarray) -> complex:
        real, imaginary = self._space.dots([u, times(1j, u)], form)
        return complex(np.exp(1j * np.arctan2(imaginary, real)))
