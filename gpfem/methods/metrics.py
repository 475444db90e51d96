"""Riemannian gradients. In the metric X, with r = E′(u) − λMu,

    grad E(u) = X⁻¹r − X⁻¹Mu (u, X⁻¹r) / (u, X⁻¹Mu).

Solving for r rather than E′(u) makes the error of a solve shrink with the gradient itself.
Everything is collective.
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
from gpfem.forms.operators import Bilinear
from gpfem.linalg.mpi import largest
from gpfem.linalg.mumps import Definite
from gpfem.linalg.vectors import Map
from gpfem.spaces.space import Workload

_PREFIX = "gpfem_metric_"
# So many earlier solutions make a solve's first guess. Each costs two vectors of memory.
_REMEMBERED_SOLVES = 6
# A new preconditioner costs about so many iterations, so it is renewed once as many are wasted.
_RENEWAL_COST = 12
# A solve is taken to need at least so many iterations, so that one lucky guess is no yardstick.
_FEWEST_ITERATIONS = 2
# Earlier solutions are nearly parallel: smaller singular values of their Gram matrix are noise.
_GUESS_CUTOFF = 1e-7
# The relative error of a solve in a fixed metric, if the iterates are to be the exact ones.
_EXACT_FIXED_TOLERANCE = 1e-7
# The same for conjugate gradients, which need only a direction.
_ROUGH_FIXED_TOLERANCE = 1e-4
# In the energy-adaptive metric, the absolute error of an exact gradient. It keeps the digits of the
# paper's iterates.
_EXACT_ERROR = 3e-6
# The range of its relative error: six digits will do for a large gradient, and a small keeps four.
_EXACT_RANGE = (1e-6, 1e-4)
# The relative error of a direction there. A_|u| changes by more than this from step to step.
_ROUGH_TOLERANCE = 1e-2
# A density's peak exceeds its largest nodal value by less than this factor.
_BETWEEN_NODES = 1.5
# a₀ is a metric as it is if it stays definite when lowered by this part of the shift.
_SAFE_MARGIN = 0.1


class Metric(Protocol):
    """An inner product X, which turns the energy's derivative into a direction."""

    step_limit: float
    """The end of the interval in which a gradient step is sought."""

    def gradient(self, point: Point) -> np.ndarray:
        """The Riemannian gradient of the energy at the point, which is tangent there."""


def make_metric(name: str, energy: Energy, exact: bool) -> Metric:
    """The metric of that name. With `exact` a gradient has four digits, more while it is large."""
    if name == "energy-adaptive":
        return EnergyAdaptive(energy, exact)
    return Fixed(energy, name, _EXACT_FIXED_TOLERANCE if exact else _ROUGH_FIXED_TOLERANCE)


def metric_shift(energy: Energy) -> float:
    """The constant to add to V so that a₀ is a metric: none, if a₀ is safely definite as it is.

    Lifting V above the centrifugal Ω²r²/4 always suffices, and moves no minimiser.
    """
    enough = -energy.floors.min()
    if enough <= 0:
        return 0.0
    with closing(solver_for(energy, operators.a0, _PREFIX, Workload.MANY_SOLVES)) as solver:
        # Only a factorisation can show that a form is definite.
        if not solver.is_factorised:
            return enough
        lowered = solver.update(np.zeros(energy.space.size), -_SAFE_MARGIN * enough)
    return 0.0 if lowered is Definite.YES else enough


def deepest_mean_field(energy: Energy, u: np.ndarray) -> float:
    """How far at most the mean field of u lies below 0: the further shift that A_|u| may need."""
    equation, space = energy.equation, energy.space
    attracts_locally = has_negative_mean_field(equation)
    if not attracts_locally and not equation.kernels:
        return 0.0
    amplitudes = space.values(u)
    of_local_terms = 0.0
    if attracts_locally:
        fields = fields_at(equation, space.points)
        by_term = uniform_gas(equation).mean_fields_by_term(amplitudes, fields)
        of_local_terms = largest(space.comm, np.fmax(-by_term, 0).sum(axis=0))
    peak_density = largest(space.comm, (np.abs(amplitudes) ** 2).sum(axis=0))
    of_kernels = peak_density * sum(kernel.largest for kernel in equation.kernels)
    return _BETWEEN_NODES * float(of_local_terms + of_kernels)


class EnergyAdaptive:
    """The paper's metric X = A_|u|, shifted above any attraction. It changes with each point."""

    step_limit = 2.0

    def __init__(self, energy: Energy, exact: bool) -> None:
        """With `exact` a gradient has four digits or more, and otherwise two."""
        self._energy = energy
        self._exact = exact
        self._shift = metric_shift(energy)
        self._solver = solver_for(energy, operators.linearized, _PREFIX, Workload.NEWTON)
        self._fewest = np.inf
        """The fewest iterations that a solve has taken with this preconditioner."""
        self._wasted = np.inf
        """The iterations beyond that, summed over its solves. ∞ until there is a preconditioner."""
        self._solved: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED_SOLVES)
        """The last right-hand sides, each with its solution."""

    def gradient(self, point: Point) -> np.ndarray:
        """The paper's direction u − γA⁻¹Mu, with the γ that makes it tangent.

        As Au = r + λMu, A⁻¹Mu is (u − z)/λ for z = A⁻¹r. So that one solve is enough.
        """
        manifold = self._energy.manifold
        z = self._solve_for_residual(point)
        overlaps = manifold.dots(point.mass, z)
        # Subtract the multiple of u − z that leaves no overlap with u.
        multiples = manifold.fitted(point.norms - overlaps, overlaps)
        return z - manifold.scaled(multiples, point.u - z)

    def _solve_for_residual(self, point: Point) -> np.ndarray:
        """A_|u|⁻¹r at the point. The preconditioner is renewed first, if it has grown stale."""
        solver = self._solver
        shift = self._shift + deepest_mean_field(self._energy, point.u)
        if self._wasted > _RENEWAL_COST:
            solver.update(point.u, shift)
            self._wasted = 0
            self._fewest = np.inf
        tolerance = _ROUGH_TOLERANCE
        if self._exact:
            tolerance = np.clip(_EXACT_ERROR / point.residual_norm, *_EXACT_RANGE)
        operator = self._energy.linearized(point.u, shift, uses=solver.iterations + 1)
        z = solver.solve(operator, point.residual, tolerance, self._guess(point.residual))
        self._solved.append((point.residual, z))
        self._fewest = max(_FEWEST_ITERATIONS, min(self._fewest, solver.iterations))
        self._wasted += max(0, solver.iterations - self._fewest)
        return z

    def _guess(self, rhs: np.ndarray) -> np.ndarray | None:
        """The best combination of the last solutions, taking A_|u| not to have changed since."""
        if not self._solved:
            return None
        space = self._energy.space
        solutions = np.array([z for _, z in self._solved])
        # Their products in A_|u|, since A_|u| takes each solution to its right-hand side.
        gram = np.array([space.dots(solutions, old_rhs) for old_rhs, _ in self._solved])
        weights, *_ = np.linalg.lstsq(gram, space.dots(solutions, rhs), rcond=_GUESS_CUTOFF)
        return weights @ solutions


class Fixed:
    """A metric that is the same at every point: X = M, the H¹ inner product, or a₀."""

    step_limit = np.inf

    def __init__(self, energy: Energy, name: str, tolerance: float) -> None:
        """`name` is "l2", "h1" or "a0", and `tolerance` the relative error of a solve with X."""
        self._manifold = energy.manifold
        self._is_l2 = name == "l2"
        if self._is_l2:
            self._inverse = energy.manifold.riesz_map(tolerance)
        elif name == "h1":
            self._inverse = _inverse_of(energy, operators.h1, 0.0, tolerance)
        else:
            self._inverse = _inverse_of(energy, operators.a0, metric_shift(energy), tolerance)

    def gradient(self, point: Point) -> np.ndarray:
        """The residual's representative in X, within the tangent space."""
        if self._is_l2:
            # M⁻¹r is tangent as it is, since r vanishes on u.
            return self._inverse(point.residual)
        on_tangent_space = self._manifold.tangent_space(point).invert(self._inverse)
        return on_tangent_space(point.residual)


def _inverse_of(energy: Energy, form: Bilinear, shift: float, tolerance: float) -> Map:
    """The inverse of a form that does not depend on the state, plus `shift` times M."""
    solver = solver_for(energy, form, _PREFIX, Workload.MANY_SOLVES)
    solver.update(np.zeros(energy.space.size), shift)
    return solver.inverse(tolerance)


class ShiftedHessian:
    """X ≈ E″(u) − (λ − σ)M at the last `update`, with σ large enough to keep X definite."""

    step_limit = np.inf

    def __init__(self, energy: Energy, use: Workload = Workload.NEWTON) -> None:
        self._energy = energy
        self.solver = solver_for(energy, operators.hessian, "gpfem_hessian_", use)
        self.margin = 0.0
        """The σ that the last `update` took."""

    def update(self, point: Point, least_margin: float) -> None:
        """Build X at this point, with σ = `least_margin`, or more if X would be indefinite."""
        self.margin = update_below_spectrum(self.solver, point, least_margin)

    def gradient(self, point: Point) -> np.ndarray:
        """X⁻¹r, without its parts across the manifold and along the phases that cost nothing."""
        manifold = self._energy.manifold
        z = self.solver.precondition(point.residual)
        return manifold.without_phases(point, manifold.project(point, z))
