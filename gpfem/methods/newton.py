"""A truncated Riemannian Newton method with a line search.

Each step solves (E″(u) − (λ − δ)M) d = −r by conjugate gradients, across the flat directions. The
damping δ falls with the residual and rises whenever the solver meets negative curvature.
"""

from collections.abc import Generator

import numpy as np

from gpfem.energy.coarse_level import add_coarse_level, may_have_coarse_level
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import FlatDirections, flat_directions
from gpfem.forms import operators
from gpfem.linalg.linear_solver import Attempt
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Map
from gpfem.methods.line_search import NEARLY_FULL, Line, full_step
from gpfem.methods.metrics import ShiftedHessian

# An inner solve is cut off after so many iterations: what it has reached still leads downhill.
_MOST_INNER_ITERATIONS = 40
# An inner solve cuts its residual by at least this factor, or its step would not be Newton's.
_LOOSEST_SOLVE = 0.1
# It aims no lower than this part of the outer tolerance, since more digits would be wasted.
_SHARE_OF_TOLERANCE = 0.1

# About what a new preconditioner costs, in inner iterations. It is built once so many are wasted.
_RENEWAL_COST = 15
# The inner iterations that a new factorisation needs as well. Only those beyond count as wasted.
_FRESH_FACTORISED_ITERATIONS = 4
# The same for any other preconditioner, which is inexact even when new.
_FRESH_ITERATIONS = 10
# About what a coarse level costs, in inner iterations. The first solve to take as many ends there.
_COARSE_LEVEL_COST = 30

# The preconditioner's shift over the residual, so that it nears the Hessian as the state converges.
_MARGIN_SHARE = 0.1
# Its least shift, over the depth. With none it would be singular along the phase.
_LEAST_MARGIN = 1e-5
# From one renewal to the next, the shift falls by at most this factor, lest it turn indefinite.
_MARGIN_LOWERING = 8
# A shift that gave no direction of descent grows by this factor, as after a failed factorisation.
_MARGIN_RAISE = 4

# The first δ over the residual. A δ in proportion to the residual keeps the convergence fast.
_FIRST_DAMPING = 0.1
# The least δ over the residual, from which a few raises make it matter again.
_LEAST_DAMPING = 0.01
# The most, which only keeps δ finite.
_MOST_DAMPING = 1e9
# δ's factor after a poor step. It outweighs the next one, so that good and poor steps in turn damp.
_DAMPING_RAISE = 4
# δ's factor after a good step.
_DAMPING_CUT = 0.5
# A step is poor if τ is below this: the quadratic model, for which τ = 1, did not reach that far.
_SHORT_STEP = 0.5

# Once the residual across the symmetries is this part of the whole, steps across them gain little.
_NEGLIGIBLE_ACROSS = 0.03


class Newton:
    """Takes Newton steps from one state, keeping the preconditioner while it serves. Collective.

    `tolerance` is the residual that the steps aim at, and only spares needless inner iterations.
    """

    def __init__(self, energy: Energy, hessian: ShiftedHessian, tolerance: float) -> None:
        self.energy = energy
        self._hessian = hessian
        self.tolerance = tolerance
        self._damping = _FIRST_DAMPING
        self._least_margin = 0.0
        self._wasted_iterations = np.inf
        self._was_full = False
        self._was_slow = hessian.solver.coarse_level is not None

    def steps(
        self, point: Point
    ) -> Generator[tuple[Point, float], None, tuple[Point, FlatDirections]]:
        """Steps across the symmetries that the mesh breaks, until the residual lies along them.

        Returns the last point and its flat directions. Without such a symmetry it never ends.
        """
        while True:
            flat = flat_directions(self.energy, point)
            if self.is_converged_across_symmetries(point, flat):
                return point, flat
            point, step = self.step(point, flat.rest)
            yield point, step

    def is_converged_across_symmetries(self, point: Point, flat: FlatDirections) -> bool:
        """Whether the mesh breaks a symmetry, and nearly all of the residual lies along such."""
        if not flat.lifted:
            return False
        across = self.energy.manifold.dual_norm(flat.rest.restrict(point.residual))
        return across < max(_NEGLIGIBLE_ACROSS * point.residual_norm, self.tolerance / 2)

    def discard_preconditioner(self) -> None:
        """Have the next step rebuild it, because the state has jumped away from it."""
        self._wasted_iterations = np.inf

    def step(self, point: Point, free: Subspace) -> tuple[Point, float]:
        """One damped Newton step within the subspace `free`. Returns the new point and its τ."""
        hessian = self._hessian
        rhs = free.restrict(point.residual)
        residual = self.energy.manifold.dual_norm(rhs)
        is_renewed = self._wasted_iterations > _RENEWAL_COST
        if is_renewed:
            self._renew_preconditioner(point, residual)
        operator = self._damped_hessian(point, self._damping * residual, is_renewed)
        attempt = self._solve(point, operator, free, rhs, residual)
        direction = free.project(attempt.solution)
        is_downhill = self.energy.space.dot(rhs, direction) > 0
        if not is_downhill:
            # Only a factorisation can tell in advance that its shift is too small.
            hessian.update(point, min(_MARGIN_RAISE * hessian.margin, point.depth))
            direction = free.project(hessian.solver.precondition(rhs))
        point, step = self._move(point, -direction)
        self._adapt_damping(was_poor=attempt.indefinite or step < _SHORT_STEP)
        return point, step

    def _move(self, point: Point, direction: np.ndarray) -> tuple[Point, float]:
        """The best point along the direction, and its τ. After a τ near 1, it tries 1 first."""
        if self._was_full and (end := full_step(self.energy, point, direction)):
            return end, 1.0
        end, step = Line(self.energy, point, direction).minimum()
        self._was_full = abs(step - 1) < NEARLY_FULL
        return end, step

    def _renew_preconditioner(self, point: Point, residual: float) -> None:
        """Rebuild it at the point, with a shift that falls with the norm `residual`."""
        wanted = max(
            _MARGIN_SHARE * min(residual, point.depth),
            _LEAST_MARGIN * point.depth,
            self._least_margin,
        )
        self._hessian.update(point, wanted)
        if self._hessian.margin == wanted:
            self._least_margin = wanted / _MARGIN_LOWERING
        else:
            # A shift that had to be raised is not tried again at once: each try is a factorisation.
            self._least_margin = self._hessian.margin
        self._wasted_iterations = 0

    def _damped_hessian(self, point: Point, damping: float, is_renewed: bool) -> Map:
        """E″(u) − (λ − δ)M. A preconditioner that `is_renewed` at this point has assembled it."""
        if not is_renewed or not self._hessian.solver.is_standard:
            return self.energy.hessian(point.u, damping - point.multipliers, _MOST_INNER_ITERATIONS)
        shifted, mass = self._hessian.solver.form, self.energy.manifold.mass
        excess = self._hessian.margin - damping
        return lambda v: shifted(v) - excess * mass(v)

    def _solve(
        self, point: Point, operator: Map, free: Subspace, rhs: np.ndarray, residual: float
    ) -> Attempt:
        """Solve the damped Newton system roughly, for a `rhs` whose norm is `residual`.

        This also counts the iterations that a new preconditioner would have spared.
        """
        solver = self._hessian.solver
        limit = solver.quality.iteration_limit(_MOST_INNER_ITERATIONS)
        is_cut_short = may_have_coarse_level(self.energy, solver) and not self._was_slow
        attempt = solver.attempt(
            free.compress(operator, self._hessian.margin),
            rhs,
            self._forcing_term(residual, point.depth),
            _COARSE_LEVEL_COST if is_cut_short else limit,
        )
        if attempt.iterations >= _COARSE_LEVEL_COST:
            add_coarse_level(self.energy, point, solver, operators.hessian, free)
            self._was_slow = True
        if_new = _FRESH_FACTORISED_ITERATIONS if solver.is_factorised else _FRESH_ITERATIONS
        self._wasted_iterations += max(0, attempt.iterations - if_new)
        return attempt

    def _forcing_term(self, residual: float, depth: float) -> float:
        """The relative tolerance of the inner solve, for an outer residual of that norm."""
        if residual == 0:
            return _LOOSEST_SOLVE
        superlinear = np.sqrt(residual / depth)
        sufficient = _SHARE_OF_TOLERANCE * self.tolerance / residual
        return min(_LOOSEST_SOLVE, max(superlinear, sufficient))

    def _adapt_damping(self, was_poor: bool) -> None:
        """Damp more after a poor step, and less after a good one."""
        factor = _DAMPING_RAISE if was_poor else _DAMPING_CUT
        self._damping = float(np.clip(factor * self._damping, _LEAST_DAMPING, _MOST_DAMPING))
