"""Riemannian gradients. In the metric X, with r = E′(u) − λMu,

    grad E(u) = X⁻¹r − X⁻¹Mu (u, X⁻¹r) / (u, X⁻¹Mu).

Solving for r rather than E′(u) makes the error of a solve shrink with the gradient itself.
"""

from collections import deque
from contextlib import closing
from typing import Protocol

import numpy as np

from gpfem.energy.energy import Energy, update_below_spectrum
from gpfem.energy.manifold import Point
from gpfem.forms import operators
from gpfem.linalg.mumps import Definite
from gpfem.spaces.space import Workload, times

_PREFIX = "gpfem_metric_"
_REMEMBERED_SOLVES = 6
# A new preconditioner costs about so many iterations.
_RENEWAL_COST = 12
# The relative error of a solve in a fixed metric, for an exact gradient and for a direction.
_FIXED_TOLERANCES = {True: 1e-7, False: 1e-4}
# In the energy-adaptive metric: the absolute error of an exact gradient, and its relative range.
_EXACT_ERROR, _EXACT_RANGE = 3e-6, (1e-6, 1e-4)
_ROUGH_TOLERANCE = 1e-2
# a₀ is a metric as it is if it stays definite when lowered by this part of the shift.
_SAFE_MARGIN = 0.1


class Metric(Protocol):
    step_limit: float
    """The end of the interval in which a gradient step is sought."""

    def gradient(self, point: Point) -> np.ndarray: ...


def make_metric(name: str, energy: Energy, exact: bool) -> Metric:
    """With `exact` a gradient has four digits, and more while it is large."""
    if name == "energy-adaptive":
        return EnergyAdaptive(energy, exact)
    return Fixed(energy, name, _FIXED_TOLERANCES[exact])


def metric_shift(energy: Energy) -> float:
    """The constant to add to V so that a₀ is a metric: none, if a₀ is safely definite as it is.

    Lifting V above the centrifugal Ω²r²/4 always suffices, and moves no minimiser.
    """
    if (enough := -energy.floors.min()) <= 0:
        return 0.0
    with closing(energy.solver(operators.a0, _PREFIX, Workload.MANY_SOLVES)) as solver:
        zero, trial = np.zeros(energy.space.size), -_SAFE_MARGIN * enough
        return (
            0.0 if solver.is_factorised and solver.update(zero, trial) is Definite.YES else enough
        )


class EnergyAdaptive:
    """X = A_|u|, lifted above any attraction. As A_|u|u = r + λMu, one solve gives both terms."""

    step_limit = 2.0

    def __init__(self, energy: Energy, exact: bool) -> None:
        self._energy, self._exact, self._shift = energy, exact, metric_shift(energy)
        self._solver = energy.solver(operators.linearized, _PREFIX, Workload.NEWTON)
        self._wasted, self._fewest = np.inf, np.inf
        self._solved: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED_SOLVES)

    def gradient(self, point: Point) -> np.ndarray:
        solver, manifold = self._solver, self._energy.manifold
        shift = self._shift + self._energy.deepest_mean_field(point.u)
        if self._wasted > _RENEWAL_COST:
            solver.update(point.u, shift)
            self._wasted, self._fewest = 0, np.inf
        tolerance = _ROUGH_TOLERANCE
        if self._exact:
            tolerance = np.clip(_EXACT_ERROR / point.residual_norm, *_EXACT_RANGE)
        operator = self._energy.linearized(point.u, shift, uses=solver.iterations + 1)
        z = solver.solve(operator, point.residual, tolerance, self._guess(point.residual))
        self._solved.append((point.residual, z))
        self._fewest = max(2, min(self._fewest, solver.iterations))
        self._wasted += max(0, solver.iterations - self._fewest)
        # With z = A⁻¹r, A⁻¹Mu is (u − z)/λ: this is u − γA⁻¹Mu, the paper's direction.
        overlaps = manifold.dots(point.mass, z)
        return z - manifold.scaled(overlaps / (manifold.masses - overlaps), point.u - z)

    def _guess(self, rhs: np.ndarray) -> np.ndarray | None:
        """The best combination of the last solutions, taking A_|u| not to have changed since."""
        if not self._solved:
            return None
        space, solutions = self._energy.space, np.array([z for _, z in self._solved])
        gram = np.array([space.dots(solutions, old) for old, _ in self._solved])
        return np.linalg.lstsq(gram, space.dots(solutions, rhs), rcond=1e-7)[0] @ solutions


class Fixed:
    """X = M, the H¹ inner product, or a₀."""

    step_limit = np.inf

    def __init__(self, energy: Energy, name: str, tolerance: float) -> None:
        self._manifold, self._is_l2 = energy.manifold, name == "l2"
        if self._is_l2:
            self._inverse = energy.manifold.riesz_map(tolerance)
            return
        form, shift = (operators.h1, 0.0) if name == "h1" else (operators.a0, metric_shift(energy))
        solver = energy.solver(form, _PREFIX, Workload.MANY_SOLVES)
        solver.update(np.zeros(energy.space.size), shift)
        self._inverse = solver.inverse(tolerance)

    def gradient(self, point: Point) -> np.ndarray:
        if self._is_l2:
            return self._inverse(point.residual)
        return self._manifold.tangent_space(point).invert(self._inverse)(point.residual)


class ShiftedHessian:
    """X ≈ E″(u) − (λ − σ)M at the last `update`, with σ large enough to keep X definite."""

    step_limit = np.inf

    def __init__(self, energy: Energy, use: Workload = Workload.NEWTON) -> None:
        self._energy = energy
        self.solver = energy.solver(operators.hessian, "gpfem_hessian_", use)
        self.margin = 0.0
        """σ."""

    def update(self, point: Point, least_margin: float) -> None:
        self.margin = update_below_spectrum(self.solver, point, least_margin)

    def gradient(self, point: Point) -> np.ndarray:
        z = self.solver.precondition(point.residual)
        manifold, z = self._energy.manifold, self._energy.manifold.project(point, z)
        # Nor along iu, where the phase costs nothing.
        turn = manifold.dots(point.mass, times(-1j, z)) / manifold.masses
        return z - manifold.scaled(turn, times(1j, point.u))
