"""Riemannian gradients. In the metric X, with r = E′(u) − λMu,

    grad E(u) = X⁻¹r − X⁻¹Mu (u, X⁻¹r) / (u, X⁻¹Mu).

Solving for r rather than E′(u) makes the error of a solve shrink with the gradient itself.
"""

from typing import Protocol

import numpy as np

from gpfem.fem.constraints import horizontal_space, tangent_space
from gpfem.fem.functional import Functional, Point
from gpfem.fem.linear_solver import LinearSolver, riesz_map
from gpfem.fem.preconditioners import can_factorise, multigrid_wins
from gpfem.forms import operators


class Metric(Protocol):
    step_limit: float
    """The end of the interval in which a gradient step is sought."""

    def gradient(self, point: Point) -> np.ndarray: ...


def make_metric(name: str, functional: Functional, exact: bool) -> Metric:
    """With `exact` the iterates are those of exact arithmetic to some seven digits of energy."""
    tolerance = 1e-5 if exact else 1e-3
    if name == "energy-adaptive":
        return EnergyAdaptive(functional, tolerance)
    return L2(functional, tolerance) if name == "l2" else Fixed(functional, name, tolerance)


class EnergyAdaptive:
    """X = A_|u|. As A_|u|u = r + λMu, one solve gives both terms."""

    step_limit = 2.0

    def __init__(self, functional: Functional, tolerance: float) -> None:
        self._functional, self._tolerance = functional, tolerance
        multigrid = not can_factorise(functional.space)
        self._solver = LinearSolver(functional, operators.shifted_linearized, "metric", multigrid)
        self._fewest, self._wasted = np.inf, np.inf

    def gradient(self, point: Point) -> np.ndarray:
        shift = self._functional.metric_shift
        # An old factorisation preconditions until it has cost as many iterations as a new one.
        if self._wasted > 12:
            self._solver.update(point.u, shift)
            self._fewest, self._wasted = np.inf, 0
        operator = self._functional.linearized(point.u, shift)
        z = self._solver.solve(operator, point.residual, self._tolerance)
        self._fewest = max(2, min(self._fewest, self._solver.iterations))
        self._wasted += max(0, self._solver.iterations - self._fewest)
        overlap = self._functional.space.dot(point.mass, z)
        return z - (point.u - z) * (overlap / (1 - overlap))


class Fixed:
    """X = the H¹ inner product, or a₀."""

    step_limit = np.inf

    def __init__(self, functional: Functional, name: str, tolerance: float) -> None:
        self._space = functional.space
        form = operators.h1 if name == "h1" else operators.shifted_a0
        solver = LinearSolver(functional, form, "metric", not can_factorise(self._space))
        solver.update(np.zeros(self._space.size), functional.metric_shift)
        self._inverse = solver.inverse(tolerance / 100)

    def gradient(self, point: Point) -> np.ndarray:
        return tangent_space(self._space, point).invert(self._inverse)(point.residual)


class L2:
    """X = M."""

    step_limit = np.inf

    def __init__(self, functional: Functional, tolerance: float) -> None:
        self._inverse = riesz_map(functional, tolerance)

    def gradient(self, point: Point) -> np.ndarray:
        return self._inverse(point.residual)


class ShiftedHessian:
    """X ≈ E″(u) − (λ − σ)M at the last `update`, with σ large enough to keep X definite."""

    step_limit = np.inf

    def __init__(self, functional: Functional, multigrid: bool | None = None) -> None:
        self._functional = functional
        if multigrid is None:
            multigrid = multigrid_wins(functional.space)
        self.solver = LinearSolver(functional, operators.shifted_hessian, "hessian", multigrid)
        self.margin = 0.0
        """σ."""

    def update(self, point: Point, least_margin: float) -> None:
        self.margin = self.solver.update_below_spectrum(point, least_margin)

    def gradient(self, point: Point) -> np.ndarray:
        z = self.solver.precondition(point.residual)
        return horizontal_space(self._functional.space, point).project(z)
