"""Riemannian conjugate gradients: Polak–Ribière clipped at zero, with an exact line search.

The old direction is transported by projection onto the new tangent space.
"""

from itertools import islice

import numpy as np

from gpfem.fem.functional import Functional, Point
from gpfem.solvers.descent import Steps
from gpfem.solvers.line_search import Line
from gpfem.solvers.metrics import Metric, ShiftedHessian

_STEPS_PER_HESSIAN = 20


def conjugate_gradient_steps(functional: Functional, point: Point, metric: Metric) -> Steps:
    space = functional.space
    direction, last_residual, last_norm2 = np.zeros(space.size), point.residual, np.inf
    while True:
        gradient = metric.gradient(point)
        norm2, overlap = space.dots([point.residual, last_residual], gradient)
        direction = max(0.0, (norm2 - overlap) / last_norm2) * direction - gradient
        if space.dot(point.residual, direction) > 0:
            direction = -direction
        line = Line(functional, point, direction)
        step = line.optimal_step()
        direction, last_residual, last_norm2 = line.direction, point.residual, abs(norm2) or np.inf
        point = line.point(step)
        yield point, step


def hessian_metric_steps(functional: Functional, point: Point, hessian: ShiftedHessian) -> Steps:
    """Conjugate gradients in a shifted Hessian that is renewed, and shifted less, now and then.

    While vortices still wander this gains more for its cost than Newton's method does.
    """
    scale = functional.scale(point)
    margin = 0.1 * scale
    while True:
        hessian.update(point, margin)
        steps = conjugate_gradient_steps(functional, point, hessian)
        for point, step in islice(steps, _STEPS_PER_HESSIAN):
            yield point, step
        margin = max(hessian.margin / (4 if hessian.margin == margin else 1.5), 1e-3 * scale)
