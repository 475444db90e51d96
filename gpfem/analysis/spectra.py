"""The three symmetric eigenproblems of Henning and Yadav, in the henning convention.

    linearized   A_|u| v = λ̃ v                           on the whole space, over the reals
    hessian      E″(u) v = λᵢ v                           on T_u
    weighted     λv − 2β Re(u v̄) u = μ A_|u| v            on T_u ∩ T_iu

Where a₀ is not definite, the weighted problem takes the shifted metric that the iteration uses.
"""

from dataclasses import dataclass

import numpy as np

from gpfem.errors import InputError
from gpfem.fem import eigensolvers
from gpfem.fem.constraints import Complement, horizontal_space, tangent_space, whole_space
from gpfem.fem.eigensolvers import Eigenpairs, Search
from gpfem.fem.functional import Functional, Point
from gpfem.fem.linear_solver import LinearSolver, metric_shift
from gpfem.fem.preconditioners import can_factorise
from gpfem.fem.shell import as_function
from gpfem.forms import operators
from gpfem.forms.operators import Bilinear

# Of a residual; the error of an eigenvalue is about its square over the distance to the next.
_TOLERANCE = 1e-7


def require_count(count: int, available: int) -> None:
    if count > available:
        raise InputError(f"count: this space has only {available} such eigenvalues, not {count}")


def linearized(functional: Functional, point: Point, count: int) -> Eigenpairs:
    subspace = whole_space(functional.space)
    return _lowest(functional, point, operators.shifted_linearized, subspace, count, 0.25)


def hessian(functional: Functional, point: Point, count: int) -> Eigenpairs:
    subspace = tangent_space(functional.space, point)
    return _lowest(functional, point, operators.shifted_hessian, subspace, count, 0.005)


def weighted(functional: Functional, point: Point, count: int) -> Eigenpairs:
    problem = _Weighted(functional, point)
    require_count(count, problem.subspace.dimension)
    search = problem.search(0.0, _TOLERANCE)
    return eigensolvers.complete(search, count, problem.subspace.dimension, lambda mu: -np.abs(mu))


def _lowest(
    functional: Functional,
    point: Point,
    form: Bilinear,
    subspace: Complement,
    count: int,
    margin: float,
) -> Eigenpairs:
    """`margin` guesses how far below λ the spectrum begins, relative to the energy scale."""
    require_count(count, subspace.dimension)
    solver = LinearSolver(functional, form, "spectrum", not can_factorise(functional.space))
    if not solver.is_standard:
        # Nothing will tell whether the shift lies below the spectrum, so take one that must.
        margin = 1.0
    margin = solver.update_below_spectrum(point, margin * functional.scale(point))
    search = eigensolvers.lowest(functional, solver, subspace, functional.scale(point), _TOLERANCE)
    pairs = eigensolvers.complete(search, count, subspace.dimension, lambda theta: theta)
    return Eigenpairs(pairs.values + point.eigenvalue - margin, pairs.vectors)


class _Weighted:
    def __init__(self, functional: Functional, point: Point) -> None:
        space = functional.space
        self.subspace = horizontal_space(space, point)
        self._solver = LinearSolver(
            functional, operators.shifted_linearized, "spectrum", not can_factorise(space)
        )
        self._solver.update(point.u, metric_shift(functional))
        self._metric = as_function(self._solver.matrix, self._solver.matrix.mult)
        self._hessian = functional.operator(operators.shifted_hessian, point.u, -point.eigenvalue)

    def search(self, offset: float, tolerance: float) -> Search:
        """For μ + offset. The left side of the problem is A_|u| − (E″(u) − λM)."""
        metric, hessian = self._metric, self._hessian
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


def rates(functional: Functional, point: Point, gap: float) -> Rates:
    """`gap` is the lowest curvature, in the henning convention."""
    problem, scale = _Weighted(functional, point), functional.equation.scale
    mu_max = problem.search(1.0, _TOLERANCE)(1, []).values.max() - 1
    # With no isolated negative μ this end is a cluster, which no eigensolver resolves finely.
    mu_min = problem.search(-1.0, 1e-4)(1, []).values.min() + 1
    delta = _lowest(functional, point, operators.shifted_a0, whole_space(functional.space), 1, 1.0)
    return Rates(
        scale * point.eigenvalue,
        scale * gap,
        scale * float(delta.values[0]),
        float(mu_max),
        min(float(mu_min), 0.0),
    )
