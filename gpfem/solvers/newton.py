"""A truncated Riemannian Newton method with an exact line search.

Each step solves (E″(u) − (λ − ρ)M) d = −r by conjugate gradients, across the directions that cost
no energy: the phase, and the turning of a round trap. The damping ρ falls with the residual and
rises whenever the solver meets negative curvature.
"""

import numpy as np

from gpfem.analysis.symmetry import TurningMode, turning_mode
from gpfem.fem.constraints import Complement, horizontal_space
from gpfem.fem.functional import Functional, Point
from gpfem.solvers.descent import Steps
from gpfem.solvers.line_search import Line
from gpfem.solvers.metrics import ShiftedHessian

_MOST_INNER_ITERATIONS = 40
# Rebuilding the preconditioner costs about this many inner iterations.
_REBUILD_COST = 20


class Newton:
    """Keeps its preconditioner from step to step, and from one start to the next."""

    def __init__(self, functional: Functional, hessian: ShiftedHessian, tolerance: float) -> None:
        self.functional, self._hessian, self._tolerance = functional, hessian, tolerance
        self.forget()

    def forget(self) -> None:
        """Call this when the state has jumped."""
        self._spent, self._damping = np.inf, DAMP

    def free_directions(self, point: Point, turning: TurningMode | None) -> Complement:
        free = horizontal_space(self.functional.space, point)
        return free if turning is None else free.without(turning.vector, turning.form)

    def step(self, point: Point, free: Complement) -> tuple[Point, float]:
        functional, hessian = self.functional, self._hessian
        rhs = free.restrict(point.residual)
        residual = functional.dual_norm(rhs)
        if self._spent > _REBUILD_COST:
            hessian.update(point)
            self._spent = 0
        operator = functional.hessian(point.u, self._damping * residual - point.eigenvalue)
        forcing = min(0.1, max(np.sqrt(residual), 0.2 * self._tolerance / max(residual, 1e-300)))
        attempt = hessian.solver.attempt(
            free.compress(operator, hessian.margin), rhs, forcing, _MOST_INNER_ITERATIONS
        )
        self._spent += max(0, attempt.iterations - (10 if hessian.solver.multigrid else 4))
        direction = free.project(attempt.solution)
        if not functional.space.dot(rhs, direction) > 0:
            hessian.update(point, 4 * hessian.margin if attempt.indefinite else 0)
            direction = free.project(hessian.solver.precondition(rhs))
        line = Line(functional, point, -direction)
        step = line.optimal_step()
        # A step well short of 1 means that the quadratic model did not reach that far.
        self._damping *= 4 if attempt.indefinite or step < 0.5 else 0.5
        self._damping = min(max(self._damping, DAMPMIN), 1e6)
        if DEBUG: print(f"   res {residual:.1e} its {attempt.iterations} indef {attempt.indefinite} step {step:.2f} margin {hessian.margin:.1e} damp {self._damping:.2g} spent {self._spent} E {point.energy:.10f}")
        return line.point(step), step

    def steps(self, point: Point) -> Steps:
        """Newton's method with the turning angle, if there is one, held fixed."""
        while True:
            point, step = self.step(point, self.free_directions(point, turning_mode(self.functional, point)))
            yield point, step
DAMP, DAMPMIN, DEBUG = 0.1, 0.01, True
