"""Riemannian gradients. In the metric X, with r = E′(u) − λMu,

    grad E(u) = X⁻¹r − X⁻¹Mu (u, X⁻¹r) / (u, X⁻¹Mu).

Solving for r rather than E′(u) makes the error of a solve shrink with the gradient itself.
"""

from collections import deque
from typing import Protocol

import numpy as np

from gpfem.fem.constraints import horizontal_space, tangent_space
from gpfem.fem.functional import Functional, Point
from gpfem.fem.linear_solver import LinearSolver, metric_shift, riesz_map
from gpfem.fem.preconditioners import can_factorise, multigrid_wins
from gpfem.forms import operators

_REMEMBERED_SOLVES = 6


class Metric(Protocol):
    step_limit: float
    """The end of the interval in which a gradient step is sought."""

    def gradient(self, point: Point) -> np.ndarray: ...


def make_metric(name: str, functional: Functional, exact: bool) -> Metric:
    """With `exact` a gradient has four digits, and more while it is large."""
    if name == "energy-adaptive":
        return EnergyAdaptive(functional, exact)
    tolerance = 1e-7 if exact else 1e-4
    return L2(functional, tolerance) if name == "l2" else Fixed(functional, name, tolerance)


class EnergyAdaptive:
    """X = A_|u|. As A_|u|u = r + λMu, one solve gives both terms."""

    step_limit = 2.0

    def __init__(self, functional: Functional, exact: bool) -> None:
        self._functional, self._exact, self._shift = functional, exact, metric_shift(functional)
        multigrid = multigrid_wins(functional.space)
        self._solver = LinearSolver(functional, operators.shifted_linearized, "metric", multigrid)
        self._wasted, self._fewest = np.inf, np.inf
        self._solved: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED_SOLVES)

    def gradient(self, point: Point) -> np.ndarray:
        functional, shift = self._functional, self._shift
        # An old preconditioner serves until it has cost as many iterations as a new one would.
        if self._wasted > 12:
            self._solver.update(point.u, shift)
            self._wasted, self._fewest = 0, np.inf
        tolerance = 1e-2
        if self._exact:
            tolerance = np.clip(3e-6 / functional.dual_norm(point.residual), 1e-6, 1e-4)
        operator = functional.linearized(point.u, shift, uses=self._solver.iterations + 1)
        z = self._solver.solve(operator, point.residual, tolerance, self._guess(point.residual))
        self._solved.append((point.residual, z))
        self._fewest = max(2, min(self._fewest, self._solver.iterations))
        self._wasted += max(0, self._solver.iterations - self._fewest)
        overlap = functional.space.dot(point.mass, z)
        return z - (point.u - z) * (overlap / (1 - overlap))

    def _guess(self, rhs: np.ndarray) -> np.ndarray | None:
        """The best combination of the last solutions, taking A_|u| not to have changed since."""
        if not self._solved:
            return None
        space, solutions = self._functional.space, np.array([z for _, z in self._solved])
        gram = np.array([space.dots(solutions, old) for old, _ in self._solved])
        return np.linalg.lstsq(gram, space.dots(solutions, rhs), rcond=1e-7)[0] @ solutions


class Fixed:
    """X = the H¹ inner product, or a₀."""

    step_limit = np.inf

    def __init__(self, functional: Functional, name: str, tolerance: float) -> None:
        self._space = functional.space
        form = operators.h1 if name == "h1" else operators.shifted_a0
        solver = LinearSolver(functional, form, "metric", not can_factorise(self._space))
        solver.update(np.zeros(self._space.size), metric_shift(functional) if name == "a0" else 0.0)
        self._inverse = solver.inverse(tolerance)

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
