"""A truncated Riemannian Newton method with an exact line search.

Each step solves (E″(u) − (λ − ρ)M) d = −r by conjugate gradients, across the directions that cost
no energy: the phase, and the turning of a round trap. The damping ρ falls with the residual and
rises whenever the solver meets negative curvature.
"""

from collections.abc import Generator

import numpy as np

from gpfem.analysis.symmetry import TurningMode, turning_mode
from gpfem.fem.constraints import Complement, horizontal_space
from gpfem.fem.functional import Functional, Point
from gpfem.solvers.line_search import Line
from gpfem.solvers.metrics import ShiftedHessian

_MOST_INNER_ITERATIONS = 40
# Renewing the preconditioner costs about this many inner iterations.
_RENEWAL_COST = 15
# The residual counts as all torque once the rest is this small a part of it.
_REST_OF_TORQUE = 0.03


class Newton:
    """Takes steps from one state, keeping the preconditioner while it serves."""

    def __init__(self, functional: Functional, hessian: ShiftedHessian, tolerance: float) -> None:
        self.functional, self.tolerance, self._hessian = functional, tolerance, hessian
        self._wasted, self._damping, self._least_margin = np.inf, 0.1, 0.0

    def steps(
        self, point: Point
    ) -> Generator[tuple[Point, float], None, tuple[Point, TurningMode]]:
        """Steps at a fixed turning angle. They end when only a torque is left, if there is one."""
        while True:
            turning = turning_mode(self.functional, point)
            if turning is not None and self.is_all_torque(point, turning):
                return point, turning
            point, step = self.step(point, turning)
            yield point, step

    def renew(self) -> None:
        """Have the preconditioner rebuilt: the state has jumped away from it."""
        self._wasted = np.inf

    def is_all_torque(self, point: Point, turning: TurningMode) -> bool:
        rest = self.functional.dual_norm(self._free(point, turning).restrict(point.residual))
        whole = self.functional.dual_norm(point.residual)
        return rest < max(_REST_OF_TORQUE * whole, 0.5 * self.tolerance)

    def step(self, point: Point, turning: TurningMode | None) -> tuple[Point, float]:
        functional, hessian, free = self.functional, self._hessian, self._free(point, turning)
        rhs = free.restrict(point.residual)
        residual, scale = functional.dual_norm(rhs), functional.scale(point)
        if self._wasted > _RENEWAL_COST:
            wanted = max(0.1 * min(residual, scale), 1e-5 * scale, self._least_margin)
            hessian.update(point, wanted)
            # A shift that had to be raised is not tried again at once: each try is a factorisation.
            self._least_margin = hessian.margin / (8 if hessian.margin == wanted else 1)
            self._wasted = 0
        operator = functional.hessian(point.u, self._damping * residual - point.eigenvalue)
        forcing = min(0.1, max(np.sqrt(residual / scale), 0.1 * self.tolerance / (residual or 1)))
        attempt = hessian.solver.attempt(
            free.compress(operator, hessian.margin), rhs, forcing, _MOST_INNER_ITERATIONS
        )
        self._wasted += max(0, attempt.iterations - (10 if hessian.solver.multigrid else 4))
        direction = free.project(attempt.solution)
        if not functional.space.dot(rhs, direction) > 0:
            # Multigrid cannot tell in advance that its shift is too small.
            hessian.update(point, min(4 * hessian.margin, scale))
            direction = free.project(hessian.solver.precondition(rhs))
        line = Line(functional, point, -direction)
        step = line.optimal_step()
        # A step well short of 1 means that the quadratic model did not reach that far.
        self._damping *= 4 if attempt.indefinite or step < 0.5 else 0.5
        self._damping = min(max(self._damping, 0.01), 1e9)
        return line.point(step), step

    def _free(self, point: Point, turning: TurningMode | None) -> Complement:
        free = horizontal_space(self.functional.space, point)
        return free if turning is None else free.without(turning.vector, turning.form)
