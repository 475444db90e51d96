"""The H¹ distance between states, up to their phases: min over φ of ‖exp(iφ)u − reference‖."""

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.solvers import stored_operator
from gpfem.forms import operators
from gpfem.spaces.space import times
from gpfem.spaces.state import State


class Reference:
    """A state to compare others with, interpolated into their space. Collective."""

    def __init__(self, energy: Energy, state: State) -> None:
        self._manifold = energy.manifold
        self._u = energy.space.receive(state)
        self._h1 = stored_operator(energy, operators.h1, self._u, 0.0)
        self._h1_form = self._h1(self._u)
        """The H¹ product with the reference, as a linear form."""
        self._l2_form = energy.manifold.mass(self._u)
        """The L² product with the reference, as a linear form."""

    def distance(self, u: np.ndarray) -> float:
        """The H¹ norm of u less the reference, at the phases of u that make it least."""
        aligned = self._manifold.turned(self._best_phases(u, self._h1_form), u)
        # Subtract before squaring: the expanded norm would lose half of the digits.
        difference = aligned - self._u
        return float(np.sqrt(self._manifold.space.dot(self._h1(difference), difference)))

    def locked(self, u: np.ndarray, *images: np.ndarray) -> list[np.ndarray]:
        """u and its linear `images`, such as Mu, turned so that ∫ u conj(reference) is positive."""
        phases = self._best_phases(u, self._l2_form)
        return [self._manifold.turned(phases, vector) for vector in (u, *images)]

    def _best_phases(self, u: np.ndarray, form: np.ndarray) -> np.ndarray:
        """For each component, the φ that makes ⟨form, exp(iφ)u⟩ greatest.

        Components whose relative phases are not free form a group, and get the same φ.
        """
        groups = self._manifold.constraints.phase_groups
        # For each group that product is along × cos φ + across × sin φ.
        along = groups @ self._manifold.dots(form, u)
        across = groups @ self._manifold.dots(form, times(1j, u))
        return np.arctan2(across, along) @ groups
