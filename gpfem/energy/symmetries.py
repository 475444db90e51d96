"""The flat directions of the energy: those along which a symmetry moves a state.

A mesh keeps the phase of each sphere flat. It lifts every other symmetry by its own error, to a
tiny curvature of either sign. Newton's method, the verdict and the Bogoliubov modes all take their
list from `flat_directions`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.motions import find_motions
from gpfem.linalg.subspace import Subspace
from gpfem.spaces.space import times

# Below this squared speed a symmetry maps a state to itself, up to a phase and the mesh's noise.
_LEAST_SPEED = 0.02


class Symmetry(Protocol):
    def generator(self, energy: Energy, point: Point) -> np.ndarray:
        """The velocity of `act`, as a linear form."""

    def act(self, energy: Energy, point: Point, amount: float) -> Point: ...


@dataclass(frozen=True)
class LiftedDirection:
    """A symmetry's velocity across the other flat directions, as `speed` times a unit vector."""

    symmetry: Symmetry
    vector: np.ndarray
    form: np.ndarray
    speed: float


@dataclass(frozen=True)
class FlatDirections:
    horizontal: Subspace
    """The tangent space without the phases: T_u ∩ T_iu."""
    lifted: list[LiftedDirection]
    rest: Subspace
    """`horizontal` without `lifted`."""


def horizontal_space(energy: Energy, point: Point) -> Subspace:
    tangent = energy.manifold.tangent_space(point)
    return tangent.without(*([times(1j, v) for v in vs] for vs in (tangent.normals, tangent.forms)))


def flat_directions(energy: Energy, point: Point) -> FlatDirections:
    manifold, lifted = energy.manifold, []
    horizontal = rest = horizontal_space(energy, point)
    for symmetry in find_motions(energy, point):
        form = rest.restrict(symmetry.generator(energy, point))
        if manifold.dual_norm(form) ** 2 >= _LEAST_SPEED:
            vector = rest.project(manifold.rough_riesz_map(form))
            form = manifold.mass(vector)
            speed = float(np.sqrt(energy.space.dot(form, vector)))
            lifted.append(LiftedDirection(symmetry, vector / speed, form / speed, speed))
            rest = rest.without([vector / speed], [form / speed])
    return FlatDirections(horizontal, lifted, rest)
