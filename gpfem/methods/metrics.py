"""Riemannian gradients. In the metric X, with r = E′(u) − λMu,

    grad E(u) = X⁻¹r − X⁻¹Mu (u, X⁻¹r) / (u, X⁻¹Mu).

Solving for r rather than E′(u) makes the error of a solve shrink with the gradient itself.
"""

from collections import deque
from contextlib import closing
from typing import Protocol

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.solvers import solver_for, update_below_spectrum
from gpfem.energy.traits import has_negative_mean_field
from gpfem.energy.uniform_gas import fields_at, uniform_gas
from gpfem.forms import operators
from gpfem.linalg.mpi import largest
from gpfem.linalg.mumps import Definite
from gpfem.spaces.space import Workload

_PREFIX = "gpfem_metric_"
# So many earlier solutions make a solve's first guess. Each costs two vectors of memory.
_REMEMBERED_SOLVES = 6
# A new preconditioner costs about so many iterations, so it is renewed once as many are wasted.
_RENEWAL_COST = 12
# The relative error of a solve in a fixed metric: for the gradient method, whose iterates are to be
# the exact ones, and for conjugate gradients, which need only a direction.
_EXACT_FIXED_TOLERANCE = 1e-7
_ROUGH_FIXED_TOLERANCE = 1e-4
# In the energy-adaptive metric, the absolute error of an exact gradient and the range of its
# relative one. They keep the digits of the paper's iterates.
_EXACT_ERROR = 3e-6
_EXACT_RANGE = (1e-6, 1e-4)
# The relative error of a direction there. A_|u| changes by more than this from step to step.
_ROUGH_TOLERANCE = 1e-2
# A density's peak exceeds its largest nodal value by less than this factor.
_BETWEEN_NODES = 1.5
# a₀ is a metric as it is if it stays definite when lowered by this part of the shift.
_SAFE_MARGIN = 0.1


class Metric(Protocol):
    step_limit: float
    """The end of the interval in which a gradient step is sought."""

    def gradient(self, point: Point) -> np.ndarray: ...


def make_metric(name: str, energy: Energy, exact: bool) -> Metric:
    """The metric of that name. With `exact` a gradient has four digits, more while it is large."""
    if name == "energy-adaptive":
        return EnergyAdaptive(energy, exact)
    return Fixed(energy, name, _EXACT_FIXED_TOLERANCE if exact else _ROUGH_FIXED_TOLERANCE)


def metric_shift(energy: Energy) -> float:
    """The constant to add to V so that a₀ is a metric: none, if a₀ is safely definite as it is.

    Lifting V above the centrifugal Ω²r²/4 always suffices, and moves no minimiser.
    """
    if (enough := -energy.floors.min()) <= 0:
        return 0.0
    with closing(solver_for(energy, operators.a0, _PREFIX, Workload.MANY_SOLVES)) as solver:
        # Only a factorisation can show that a form is definite.
        zero, trial = np.zeros(energy.space.size), -_SAFE_MARGIN * enough
        if solver.is_factorised and solver.update(zero, trial) is Definite.YES:
            return 0.0
    return enough


def deepest_mean_field(energy: Energy, u: np.ndarray) -> float:
    """How far at most the mean field of u lies below 0: the further shift that A_|u| may need."""
    equation, space, depth = energy.equation, energy.space, 0.0
    if not equation.kernels and not has_negative_mean_field(equation):
        return depth
    amplitudes = space.values(u)
    if has_negative_mean_field(equation):
        fields = fields_at(equation, space.points)
        by_term = uniform_gas(equation).mean_fields_by_term(amplitudes, fields)
        depth = largest(space.comm, np.fmax(-by_term, 0).sum(axis=0))
    peak = largest(space.comm, (np.abs(amplitudes) ** 2).sum(axis=0))
    return _BETWEEN_NODES * float(depth + peak * sum(k.largest for k in equation.kernels))


class EnergyAdaptive:
    """X = A_|u|, lifted above any attraction. As A_|u|u = r + λMu, one solve gives both terms."""

    step_limit = 2.0

    def __init__(self, energy: Energy, exact: bool) -> None:
        self._energy, self._exact, self._shift = energy, exact, metric_shift(energy)
        self._solver = solver_for(energy, operators.linearized, _PREFIX, Workload.NEWTON)
        self._fewest = np.inf
        """The fewest iterations that a solve has taken with this preconditioner."""
        self._wasted = np.inf
        """The iterations beyond that, summed over its solves. At first there is none."""
        self._solved: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED_SOLVES)

    def gradient(self, point: Point) -> np.ndarray:
        solver, manifold = self._solver, self._energy.manifold
        shift = self._shift + deepest_mean_field(self._energy, point.u)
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
        return z - manifold.scaled(manifold.fitted(point.norms - overlaps, overlaps), point.u - z)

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
        solver = solver_for(energy, form, _PREFIX, Workload.MANY_SOLVES)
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
        self.solver = solver_for(energy, operators.hessian, "gpfem_hessian_", use)
        self.margin = 0.0
        """σ."""

    def update(self, point: Point, least_margin: float) -> None:
        self.margin = update_below_spectrum(self.solver, point, least_margin)

    def gradient(self, point: Point) -> np.ndarray:
        """X⁻¹r, without its parts across the manifold and along the phases that cost nothing."""
        manifold, z = self._energy.manifold, self.solver.precondition(point.residual)
        return manifold.without_phases(point, manifold.project(point, z))
