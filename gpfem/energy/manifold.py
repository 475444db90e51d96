"""The states of given norms: a product of L² spheres. Its operations have pymanopt's names."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gpfem.errors import SolverError
from gpfem.linalg import options
from gpfem.linalg.linear_solver import checked_inverse, new_ksp
from gpfem.linalg.mpi import total
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Map
from gpfem.spaces.space import Operator, Space


@dataclass(frozen=True)
class Point:
    """A state on the manifold, with what the energy says of it."""

    u: np.ndarray
    mass: np.ndarray
    """Mu, that is (u, ·)."""
    linear: np.ndarray
    """a₀(u, ·)."""
    energy: float
    multipliers: np.ndarray
    """λ for each component."""
    eigenvalue: float
    """⟨E′(u), u⟩, the mean of the multipliers."""
    depth: float
    """The problem's own unit of energy: that less the least V − Ω²r²/4, if nothing attracts."""
    residual: np.ndarray
    """E′(u) − λMu."""
    residual_norm: float
    age: int
    """For how many steps `mass` and `linear` have been updated rather than evaluated."""


class Manifold:
    """Component j lies on the sphere `sphere_of[j]`, and sphere k has the mass `masses[k]`."""

    def __init__(
        self, space: Space, mass: Operator, masses: ArrayLike, sphere_of: Sequence[int]
    ) -> None:
        self.space, self.masses, self.sphere_of = space, np.array(masses), np.array(sphere_of)
        self.mass: Map = mass.apply
        self._diagonal = mass.diagonal
        self.lumped_mass = space.lumped(mass.diagonal())

    def dots(self, form: np.ndarray, v: np.ndarray) -> np.ndarray:
        """⟨form, v⟩ on each sphere."""
        if len(self.masses) == 1:
            return np.array([self.space.dot(form, v)])
        pairs = np.vecdot(self.space.values(form), self.space.values(v)).real
        return total(self.space.comm, np.bincount(self.sphere_of, pairs))

    def scaled(self, factors: np.ndarray, v: np.ndarray) -> np.ndarray:
        """v times a factor for each sphere."""
        if len(self.masses) == 1:
            return factors[0] * v
        each = np.repeat(factors[self.sphere_of], 2)
        return (v.reshape(-1, len(each)) * each).ravel()

    def turned(self, phases: np.ndarray, v: np.ndarray) -> np.ndarray:
        """v with a shift of the phase for each sphere."""
        return self.space.from_values(
            np.exp(1j * phases[self.sphere_of, None]) * self.space.values(v)
        )

    def normalise(self, u: np.ndarray, mass: np.ndarray, *images: np.ndarray) -> list[np.ndarray]:
        """Scale u onto the manifold, and with it Mu and any other linear images of u."""
        squares = self.dots(mass, u)
        if not np.all((squares > 0) & (squares < np.inf)):
            raise SolverError("the state vanishes or is not finite, so it cannot be normalised")
        factors = np.sqrt(self.masses / squares)
        return [self.scaled(factors, vector) for vector in (u, mass, *images)]

    def multipliers(self, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The λ of each sphere, for which E′(u) − λMu vanishes on u."""
        return self.dots(gradient, u) / self.masses

    def project(self, point: Point, v: np.ndarray) -> np.ndarray:
        """Onto the tangent space."""
        return v - self.scaled(self.dots(point.mass, v) / self.masses, point.u)

    def retract(self, point: Point, step: float, d: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The retraction (u + τd)/‖u + τd‖. Takes d, Md and a₀d; gives u, Mu and a₀u."""
        start = point.u, point.mass, point.linear
        return self.normalise(*(a + step * b for a, b in zip(start, d, strict=True)))

    def transport(self, point: Point, v: np.ndarray) -> np.ndarray:
        """A tangent vector of a nearby point, as one of this point."""
        return self.project(point, v)

    def tangent_space(self, point: Point) -> Subspace:
        """T_u."""
        units = np.diag(self.masses**-0.5)
        normals, forms = ([self.scaled(unit, v) for unit in units] for v in (point.u, point.mass))
        return Subspace(self.space).without(normals, forms)

    def dual_norm(self, form: np.ndarray) -> float:
        """The L² norm of the function that a linear form stands for, with a lumped mass matrix."""
        return float(np.sqrt(self.space.dot(form / self.lumped_mass, form)))

    def riesz_map(self, tolerance: float, prefix: str = "gpfem_mass_") -> Map:
        """M⁻¹, for which the diagonal is preconditioner enough."""
        ksp = new_ksp(self.space, prefix, "cg")
        ksp.setOperators(self.space.shell(self.mass, self._diagonal))
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=tolerance, atol=0)
        return checked_inverse(self.space, ksp, {})

    @cached_property
    def rough_riesz_map(self) -> Map:
        """For flat directions, on which the verdict rests."""
        return self.riesz_map(1e-4, options.FIXED_PREFIX)
