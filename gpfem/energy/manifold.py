"""The states that meet the constraints Σⱼ cₖⱼ ∫ |uⱼ|² = const. Operations have pymanopt's names.

With fixed fractions that is a product of L² spheres, and with free ones a single sphere. The normal
space at u is spanned by the functions cₖu, in which component j is scaled by cₖⱼ. At the apex of
a magnetisation, its function is 0 and drops out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpfem.errors import SolverError
from gpfem.linalg import options
from gpfem.linalg.linear_solver import checked_inverse, new_ksp
from gpfem.linalg.mpi import total
from gpfem.linalg.precision import BothPrecisions
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Map
from gpfem.problem.constraints import Constraints, fitted
from gpfem.spaces.space import Operator, Space, times

# The relative error of M⁻¹ for a flat direction, whose curvature then errs by its square.
_ROUGH_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Point:
    """A state on the manifold, with what the energy says of it."""

    u: np.ndarray
    mass: np.ndarray
    """Mu, that is (u, ·)."""
    linear: np.ndarray
    """a₀(u, ·)."""
    norms: np.ndarray
    """∫ |uⱼ|² for each component."""
    energy: float
    multipliers: np.ndarray
    """λ for each component. At the apex of the constraints, see `Energy.point_from`."""
    eigenvalue: float
    """⟨E′(u), u⟩, the mean of the multipliers."""
    depth: float
    """The problem's own unit of energy. If nothing attracts, λ less the trap's least W."""
    residual: np.ndarray
    """E′(u) − λMu."""
    residual_norm: float
    age: int
    """For how many steps `mass` and `linear` have been updated rather than evaluated."""


class Manifold:
    """All methods that take a vector are collective, but `scaled` and `turned`."""

    def __init__(self, space: Space, mass: Operator, constraints: Constraints) -> None:
        self.space, self.constraints = space, constraints
        self.mass: Map = mass.apply
        self._diagonal = mass.diagonal
        self.lumped_mass = space.lumped(mass.diagonal())
        self._lumped = BothPrecisions(self.lumped_mass)

    def dots(self, form: np.ndarray, v: np.ndarray) -> np.ndarray:
        """⟨form, v⟩ for each component."""
        if self.space.components == 1:
            return np.array([self.space.dot(form, v)])
        products, width = form * v, self.space.width
        sums = np.array([products[k::width].sum() for k in range(width)], dtype=float)
        return total(self.space.comm, sums.reshape(self.space.components, -1).sum(axis=1))

    def norms(self, u: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """∫ |uⱼ|² for each component of a state on the manifold, from u and Mu."""
        return self.constraints.fractions if self.constraints.fix_all else self.dots(mass, u)

    def scaled(self, factors: np.ndarray, v: np.ndarray) -> np.ndarray:
        """v times a real factor for each component."""
        if self.space.components == 1:
            return float(factors[0]) * v
        each = np.repeat(factors, self.space.width // len(factors)).astype(v.dtype)
        return (v.reshape(-1, len(each)) * each).ravel()

    def turned(self, phases: np.ndarray, v: np.ndarray) -> np.ndarray:
        """v with a shift of the phase for each component."""
        return self.space.from_values(np.exp(1j * phases[:, None]) * self.space.values(v))

    def fitted(
        self, norms: np.ndarray, dots: np.ndarray, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """The combination f of the rows for which each row's sum of fⱼ normsⱼ is that of dotsⱼ.

        For the `dots` of v with u, the function fu is the part of v that is normal to the manifold.
        The rows are the constraints' unless they are given.
        """
        rows = self.constraints.rows if rows is None else rows
        return dots / norms if len(rows) == len(norms) else fitted(rows, norms, dots)

    def normalise(self, u: np.ndarray, mass: np.ndarray, *images: np.ndarray) -> list[np.ndarray]:
        """Scale u onto the manifold, and with it Mu and any other linear images of u."""
        squares = self.dots(mass, u)
        factors = np.sqrt(self.constraints.scaling_of(squares))
        if not math.isfinite(squares.sum() + factors.sum()):
            raise SolverError("the state vanishes or is not finite, so it cannot be normalised")
        return [self.scaled(factors, vector) for vector in (u, mass, *images)]

    def can_normalise(self, u: np.ndarray) -> bool:
        """Whether the components in which u does not vanish can meet the constraints."""
        is_filled = np.any(np.abs(self.space.values(u)) > 1e-300, axis=1)
        return self.constraints.can_be_met(total(self.space.comm, 1.0 * is_filled) > 0)

    def with_multiplier(self, point: Point, multiplier: float = 0.0) -> Point:
        """The point with that multiplier of the imbalance, if it is an apex, where any will do.

        With 0, its λ are those that it has if the magnetisation is free.
        """
        row = self.constraints.imbalance
        if row is None or not self.constraints.is_at_apex(point.norms):
            return point
        return replace(point, multipliers=point.eigenvalue + multiplier * row)

    def project(self, point: Point, v: np.ndarray) -> np.ndarray:
        """v without its part that is normal to the manifold."""
        return v - self.scaled(self.fitted(point.norms, self.dots(point.mass, v)), point.u)

    def without_phases(self, point: Point, v: np.ndarray) -> np.ndarray:
        """v without its part along the shifts of phase that cost no energy."""
        if self.space.is_real:
            return v
        along = self.dots(point.mass, times(-1j, v))
        turn = self.fitted(point.norms, along, self.constraints.conserved)
        return v - self.scaled(turn, times(1j, point.u))

    def retract(self, point: Point, step: float, d: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The retraction u + τd, scaled onto the manifold. From d, Md and a₀d, it gives u, Mu, a₀u.

        The last holds only if a₀ couples no components that are scaled differently.
        """
        start = point.u, point.mass, point.linear
        return self.normalise(*(a + step * b for a, b in zip(start, d, strict=True)))

    def transport(self, point: Point, v: np.ndarray) -> np.ndarray:
        """A tangent vector of a nearby point, as one of this point."""
        return self.project(point, v)

    def tangent_space(self, point: Point) -> Subspace:
        """T_u."""
        return Subspace(self.space).without(*self._spanning(point, self.constraints.rows))

    def horizontal_space(self, point: Point) -> Subspace:
        """T_u without the shifts of phase that cost no energy: T_u ∩ T_iu, if all are free."""
        if self.space.is_real:
            return self.tangent_space(point)
        functions, forms = self._spanning(point, self.constraints.conserved)
        return self.tangent_space(point).without(
            [times(1j, v) for v in functions], [times(1j, form) for form in forms]
        )

    def _spanning(
        self, point: Point, rows: np.ndarray
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """An orthonormal basis of the functions cu for these rows c, and M times each."""
        rows = rows[rows**2 @ point.norms > 0]
        units = np.linalg.solve(np.linalg.cholesky(rows * point.norms @ rows.T), rows)
        functions = [self.scaled(unit, point.u) for unit in units]
        return functions, [self.scaled(unit, point.mass) for unit in units]

    def dual_norm(self, form: np.ndarray) -> float:
        """The L² norm of the function that a linear form stands for, with a lumped mass matrix."""
        return float(np.sqrt(self.space.dot(form / self._lumped.like(form), form)))

    def riesz_map(self, tolerance: float, prefix: str = "gpfem_mass_") -> Map:
        """M⁻¹, for which the diagonal is preconditioner enough."""
        ksp = new_ksp(self.space, prefix, "cg")
        ksp.setOperators(self.space.shell(self.mass, self._diagonal))
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=tolerance, atol=0)
        return checked_inverse(self.space, ksp, {})

    @cached_property
    def rough_riesz_map(self) -> Map:
        """M⁻¹ for flat directions. The verdict rests on them, so no option may change it."""
        return self.riesz_map(_ROUGH_TOLERANCE, options.FIXED_PREFIX)
