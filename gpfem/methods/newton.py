"""A truncated Riemannian Newton method with an exact line search.

Each step solves (E″(u) − (λ − δ)M) d = −r by conjugate gradients, across the flat directions. The
damping δ falls with the residual and rises whenever the solver meets negative curvature.
"""

from collections.abc import Generator

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import FlatDirections, flat_directions
from gpfem.linalg.subspace import Subspace
from gpfem.methods.line_search import Line
from gpfem.methods.metrics import ShiftedHessian

_MOST_INNER_ITERATIONS = 40
# In inner iterations: what a new preconditioner costs, and then needs, by whether it is factorised.
_RENEWAL_COST = 15
_FRESH_ITERATIONS = {True: 4, False: 10}
# The preconditioner's shift: its share of the residual, and its least part of the depth.
_MARGIN_SHARE, _LEAST_MARGIN = 0.1, 1e-5
_LOOSEST_SOLVE = 0.1
# δ over the residual: at first, its range, and its factor after a step that fell short or did not.
_FIRST_DAMPING, _DAMPING_RANGE = 0.1, (0.01, 1e9)
_DAMPING_FACTOR = {True: 4, False: 0.5}
# The residual counts as all torque once the rest is this small a part of it.
_REST_OF_TORQUE = 0.03


class Newton:
    """Takes steps from one state, keeping the preconditioner while it serves."""

    def __init__(self, energy: Energy, hessian: ShiftedHessian, tolerance: float) -> None:
        self.energy, self.tolerance, self._hessian = energy, tolerance, hessian
        self._wasted, self._damping, self._least_margin = np.inf, _FIRST_DAMPING, 0.0

    def steps(
        self, point: Point
    ) -> Generator[tuple[Point, float], None, tuple[Point, FlatDirections]]:
        """They end when only a torque is left: the mesh's force along the directions it lifts."""
        while not self.is_all_torque(point, flat := flat_directions(self.energy, point)):
            point, step = self.step(point, flat.rest)
            yield point, step
        return point, flat

    def renew(self) -> None:
        """Have the preconditioner rebuilt: the state has jumped away from it."""
        self._wasted = np.inf

    def is_all_torque(self, point: Point, flat: FlatDirections) -> bool:
        if not flat.lifted:
            return False
        rest = self.energy.manifold.dual_norm(flat.rest.restrict(point.residual))
        return rest < max(_REST_OF_TORQUE * point.residual_norm, self.tolerance / 2)

    def step(self, point: Point, free: Subspace) -> tuple[Point, float]:
        energy, hessian, depth = self.energy, self._hessian, point.depth
        rhs = free.restrict(point.residual)
        residual = energy.manifold.dual_norm(rhs)
        if self._wasted > _RENEWAL_COST:
            wanted = max(_MARGIN_SHARE * min(residual, depth), _LEAST_MARGIN * depth)
            hessian.update(point, wanted := max(wanted, self._least_margin))
            # A shift that had to be raised is not tried again at once: each try is a factorisation.
            self._least_margin = hessian.margin / (8 if hessian.margin == wanted else 1)
            self._wasted = 0
        shift = self._damping * residual - point.multipliers
        operator = energy.hessian(point.u, shift, uses=hessian.solver.iterations + 1)
        # Enough for superlinear convergence, and no more than the tolerance needs.
        forcing = max(np.sqrt(residual / depth), 0.1 * self.tolerance / (residual or 1))
        attempt = hessian.solver.attempt(
            free.compress(operator, hessian.margin),
            rhs,
            min(_LOOSEST_SOLVE, forcing),
            hessian.solver.quality.iteration_limit(_MOST_INNER_ITERATIONS),
        )
        self._wasted += max(0, attempt.iterations - _FRESH_ITERATIONS[hessian.solver.is_factorised])
        direction = free.project(attempt.solution)
        if not energy.space.dot(rhs, direction) > 0:
            # Only a factorisation can tell in advance that its shift is too small.
            hessian.update(point, min(4 * hessian.margin, depth))
            direction = free.project(hessian.solver.precondition(rhs))
        point, step = Line(energy, point, -direction).minimum()
        # A step well short of 1 means that the quadratic model did not reach that far.
        factor = _DAMPING_FACTOR[attempt.indefinite or step < 0.5]
        self._damping = float(np.clip(factor * self._damping, *_DAMPING_RANGE))
        return point, step
