"""The H¹ distance between states, up to their phases: min over φ of ‖exp(iφ)u − reference‖."""

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.solvers import stored_operator
from gpfem.forms import operators
from gpfem.spaces.space import times
from gpfem.spaces.state import State


class Reference:
    """A state to compare others with, interpolated into their space."""

    def __init__(self, energy: Energy, state: State) -> None:
        self._manifold, self._u = energy.manifold, energy.space.receive(state)
        self._h1 = stored_operator(energy, operators.h1, self._u, 0.0)
        self._in_h1, self._in_l2 = self._h1(self._u), energy.manifold.mass(self._u)

    def distance(self, u: np.ndarray) -> float:
        # Subtract before squaring: the expanded norm would lose half of the digits.
        difference = self._manifold.turned(self._aligning(u, self._in_h1), u) - self._u
        return float(np.sqrt(self._manifold.space.dot(self._h1(difference), difference)))

    def locked(self, u: np.ndarray, *images: np.ndarray) -> list[np.ndarray]:
        """u and its linear images, at the phases that make ∫ u conj(reference) positive."""
        phases = self._aligning(u, self._in_l2)
        return [self._manifold.turned(phases, vector) for vector in (u, *images)]

    def _aligning(self, u: np.ndarray, form: np.ndarray) -> np.ndarray:
        """For each component, the phase that makes ⟨form, u⟩ greatest, as far as it is free."""
        manifold, groups = self._manifold, self._manifold.constraints.phase_groups
        across, along = (groups @ manifold.dots(form, v) for v in (times(1j, u), u))
        return np.arctan2(across, along) @ groups
