"""The three symmetric eigenproblems of Henning and Yadav, in the henning convention.

    linearized   A_|u| v = λ̃ v                           on the whole space, over the reals
    hessian      E″(u) v = λᵢ v                           on T_u
    weighted     λv − 2β Re(u v̄) u = μ A_|u| v            on T_u ∩ T_iu

Where a₀ is not definite, the weighted problem takes the shifted metric that the iteration uses.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.solvers import solver_for, stored_operator, update_below_spectrum
from gpfem.errors import InputError
from gpfem.forms import operators
from gpfem.forms.operators import Bilinear
from gpfem.linalg import eigensolvers
from gpfem.linalg.eigensolvers import Eigenpairs, Finder
from gpfem.linalg.subspace import Subspace
from gpfem.methods.metrics import deepest_mean_field, metric_shift
from gpfem.spaces.space import Workload

PREFIX = "gpfem_spectrum_"
# Of a residual; the error of an eigenvalue is about its square over the distance to the next.
_TOLERANCE = 1e-7


def require_count(count: int, available: int) -> None:
    if count > available:
        raise InputError(f"count: this space has only {available} such eigenvalues, not {count}")


def linearized(energy: Energy, point: Point, count: int) -> Eigenpairs:
    return _lowest(energy, point, operators.linearized, Subspace(energy.space), count, margin=0.25)


def hessian(energy: Energy, point: Point, count: int) -> Eigenpairs:
    tangent = energy.manifold.tangent_space(point)
    return _lowest(energy, point, operators.hessian, tangent, count, margin=0.005)


def weighted(energy: Energy, point: Point, count: int) -> tuple[Eigenpairs, float]:
    """Also returns the shift of the metric."""
    problem = _Weighted(energy, point)
    require_count(count, available := problem.subspace.dimension)
    find = problem.finder(0.0, _TOLERANCE)
    return eigensolvers.complete(find, count, available, lambda mu: -np.abs(mu)), problem.shift


def _lowest(
    energy: Energy, point: Point, form: Bilinear, subspace: Subspace, count: int, margin: float
) -> Eigenpairs:
    """`margin` guesses how far below λ the spectrum begins, relative to the depth."""
    require_count(count, subspace.dimension)
    solver = solver_for(energy, form, PREFIX, Workload.MANY_SOLVES)
    # If nothing will tell whether the shift lies below the spectrum, take one that must.
    # One shift for all components, or the eigenvectors would change.
    point = replace(point, multipliers=np.full_like(point.multipliers, point.multipliers.min()))
    margin = update_below_spectrum(
        solver, point, point.depth * (margin if solver.is_standard else 1)
    )
    find = eigensolvers.lowest(solver, energy.manifold.mass, subspace, point.depth, _TOLERANCE)
    pairs = eigensolvers.complete(find, count, subspace.dimension, lambda theta: theta)
    return Eigenpairs(pairs.values + point.multipliers[0] - margin, pairs.vectors)


class _Weighted:
    def __init__(self, energy: Energy, point: Point) -> None:
        self.subspace = energy.manifold.horizontal_space(point)
        self.shift = metric_shift(energy) + deepest_mean_field(energy, point.u)
        self._solver = solver_for(energy, operators.linearized, PREFIX, Workload.MANY_SOLVES)
        self._solver.update(point.u, self.shift)
        self._hessian = stored_operator(energy, operators.hessian, point.u, -point.multipliers)

    def finder(self, offset: float, tolerance: float) -> Finder:
        """For μ + offset. The left side of the problem is A_|u| − (E″(u) − λM)."""
        metric, hessian = self._solver.form, self._hessian
        return eigensolvers.largest(
            lambda v: (1 + offset) * metric(v) - hessian(v),
            metric,
            self._solver.inverse(1e-11),
            self.subspace,
            tolerance,
        )


@dataclass(frozen=True)
class Rates:
    """How fast the gradient method converges near a state, in the convention of its problem."""

    chemical_potential: float
    """λ = λ₁."""
    gap: float
    """λ₂ − λ₁."""
    delta_1: float
    """The lowest eigenvalue of the operator without interaction."""
    mu_max: float
    mu_min: float
    """The ends of the weighted spectrum, which accumulates at 0."""

    def contraction(self, step: float) -> float:
        """ρ*(τ): the error shrinks by this factor in a step, at worst."""
        return max(abs(1 - step + step * mu) for mu in (self.mu_max, self.mu_min))

    @property
    def step_limit(self) -> float:
        """ρ*(τ) < 1 for 0 < τ < this. It is 0 at a saddle."""
        return 2 / (1 - self.mu_min) if self.mu_max < 1 else 0.0

    @property
    def best_step(self) -> float:
        """The fixed τ of least ρ*."""
        return 2 / (2 - self.mu_max - self.mu_min)


def rates(energy: Energy, point: Point, gap: float) -> Rates:
    """`gap` is the lowest curvature, in the henning convention."""
    problem, to_user = _Weighted(energy, point), energy.equation.to_user
    mu_max = problem.finder(1.0, _TOLERANCE)(1, []).values.max() - 1
    # With no isolated negative μ this end is a cluster, which no eigensolver resolves finely.
    mu_min = problem.finder(-1.0, 1e-4)(1, []).values.min() + 1
    delta = _lowest(energy, point, operators.a0, Subspace(energy.space), 1, margin=1.0)
    return Rates(
        to_user * point.eigenvalue,
        to_user * gap,
        to_user * float(delta.values[0]),
        float(mu_max),
        min(float(mu_min), 0.0),
    )
