"""The three symmetric eigenproblems of Henning and Yadav, in the henning convention.

    linearized   A_|u| v = λ̃ v                           on the whole space, over the reals
    hessian      E″(u) v = λᵢ v                           on T_u
    weighted     λv − 2β Re(u v̄) u = μ A_|u| v            on T_u ∩ T_iu

Where a₀ is not definite, the weighted problem takes the shifted metric that the iteration uses.
Everything that takes a point is collective.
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

_PREFIX = "gpfem_spectrum_"
# The tolerance on a residual. An eigenvalue errs by about its square over the distance to the next.
_TOLERANCE = 1e-7
# That for the lower end of the weighted spectrum. With no isolated negative μ that end is a
# cluster, which no eigensolver resolves finely.
_CLUSTER_TOLERANCE = 1e-4
# That of the solves with the metric, whose errors pass into the weighted eigenvalues.
_INVERSE_TOLERANCE = 1e-11

# Over the depth, guesses at how far below λ each spectrum begins. A close guess speeds up the
# eigensolver, and one that is too small costs another factorisation.
_LINEARIZED_MARGIN = 0.25  # With vortices, λ is not the lowest eigenvalue of A_|u|.
_HESSIAN_MARGIN = 0.005  # At a minimum E″ has none below λ.
_SAFE_MARGIN = 1.0  # A whole depth below λ lies the bottom of the trap.


def require_count(count: int, available: int) -> None:
    """Raise `InputError` if more eigenvalues are asked for than the space has."""
    if count > available:
        raise InputError(f"count: this space has only {available} such eigenvalues, not {count}")


def linearized(energy: Energy, point: Point, count: int) -> Eigenpairs:
    """The `count` lowest eigenpairs of A_|u|. Over the reals, each eigenvalue stands twice."""
    whole_space = Subspace(energy.space)
    return _lowest(energy, point, operators.linearized, whole_space, count, _LINEARIZED_MARGIN)


def hessian(energy: Energy, point: Point, count: int) -> Eigenpairs:
    """The `count` lowest eigenpairs of E″(u) on the tangent space."""
    tangent = energy.manifold.tangent_space(point)
    return _lowest(energy, point, operators.hessian, tangent, count, _HESSIAN_MARGIN)


def weighted(energy: Energy, point: Point, count: int) -> tuple[Eigenpairs, float]:
    """The `count` weighted eigenpairs of greatest |μ|, and the shift that their metric has."""
    problem = _WeightedProblem(energy, point)
    available = problem.subspace.dimension
    require_count(count, available)
    find = problem.finder(offset=0.0, tolerance=_TOLERANCE)
    pairs = eigensolvers.complete(find, count, available, rank=lambda mu: -np.abs(mu))
    return pairs, problem.shift


def _lowest(
    energy: Energy, point: Point, form: Bilinear, subspace: Subspace, count: int, margin: float
) -> Eigenpairs:
    """The `count` lowest eigenpairs of a symmetric form at the point, on a subspace.

    `margin` guesses how far below λ the spectrum begins, relative to the depth.
    """
    require_count(count, subspace.dimension)
    solver = solver_for(energy, form, _PREFIX, Workload.MANY_SOLVES)
    if not solver.is_standard:
        # Nothing will tell whether the shift lies below the spectrum, so take one that must.
        margin = _SAFE_MARGIN
    # One shift for all components, or the eigenvectors would change.
    level = point.multipliers.min()
    point = replace(point, multipliers=np.full_like(point.multipliers, level))
    below_level = update_below_spectrum(solver, point, point.depth * margin)
    find = eigensolvers.lowest(solver, energy.manifold.mass, subspace, point.depth, _TOLERANCE)
    pairs = eigensolvers.complete(find, count, subspace.dimension, rank=lambda value: value)
    return Eigenpairs(pairs.values + level - below_level, pairs.vectors)


class _WeightedProblem:
    """(X − (E″(u) − λM)) v = μ X v on T_u ∩ T_iu, in the metric X = A_|u| + `shift` M."""

    def __init__(self, energy: Energy, point: Point) -> None:
        self.subspace = energy.manifold.horizontal_space(point)
        self.shift = metric_shift(energy) + deepest_mean_field(energy, point.u)
        self._solver = solver_for(energy, operators.linearized, _PREFIX, Workload.MANY_SOLVES)
        self._solver.update(point.u, self.shift)
        self._hessian = stored_operator(energy, operators.hessian, point.u, -point.multipliers)

    def finder(self, offset: float, tolerance: float) -> Finder:
        """A finder of the values μ + `offset` that are greatest in size, with their vectors."""
        metric = self._solver.form
        return eigensolvers.largest(
            lambda v: (1 + offset) * metric(v) - self._hessian(v),
            metric,
            self._solver.inverse(_INVERSE_TOLERANCE),
            self.subspace,
            tolerance,
        )

    def greatest(self) -> float:
        """The greatest eigenvalue μ."""
        # The solver finds the greatest in size, and adding 1 to every μ makes this one so.
        find = self.finder(offset=1.0, tolerance=_TOLERANCE)
        return float(find(1, []).values.max() - 1)

    def least(self) -> float:
        """The least eigenvalue μ, or the 0 at which they accumulate."""
        # The solver finds the greatest in size, and taking 1 from every μ makes this one so.
        find = self.finder(offset=-1.0, tolerance=_CLUSTER_TOLERANCE)
        return min(float(find(1, []).values.min() + 1), 0.0)


@dataclass(frozen=True)
class Rates:
    """How fast the gradient method converges near a state, in the convention of its problem."""

    chemical_potential: float
    """λ, which is also the Hessian's lowest eigenvalue λ₁."""
    gap: float
    """λ₂ − λ₁, the lowest curvature of the energy."""
    delta_1: float
    """The lowest eigenvalue of the operator without interaction."""
    mu_max: float
    """The upper end of the weighted spectrum."""
    mu_min: float
    """Its lower end. That is at most 0, where the spectrum accumulates."""

    def contraction(self, step: float) -> float:
        """ρ*(τ): the error shrinks by this factor in a step, at worst."""
        return max(abs(1 - step + step * mu) for mu in (self.mu_max, self.mu_min))

    @property
    def step_limit(self) -> float:
        """The step below which the method converges: ρ*(τ) < 1 up to it. It is 0 at a saddle."""
        return 2 / (1 - self.mu_min) if self.mu_max < 1 else 0.0

    @property
    def best_step(self) -> float:
        """The fixed step τ at which the error shrinks fastest."""
        return 2 / (2 - self.mu_max - self.mu_min)


def rates(energy: Energy, point: Point, gap: float) -> Rates:
    """The rates near a state whose lowest curvature is `gap`, in the henning convention."""
    if energy.equation.constraints.is_at_apex(point.norms):
        raise InputError(
            "rates: the theory needs constraints with a slope, and a fixed magnetisation has none "
            "where all atoms share one m. Solve for that one component, or leave it free."
        )
    problem = _WeightedProblem(energy, point)
    mu_max = problem.greatest()
    mu_min = problem.least()
    without_interaction = _lowest(
        energy, point, operators.a0, Subspace(energy.space), count=1, margin=_SAFE_MARGIN
    )
    to_user = energy.equation.to_user
    return Rates(
        chemical_potential=to_user * point.eigenvalue,
        gap=to_user * gap,
        delta_1=to_user * float(without_interaction.values[0]),
        mu_max=mu_max,
        mu_min=mu_min,
    )
