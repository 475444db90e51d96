"""Riemannian conjugate gradients: Polak–Ribière clipped at zero, with an exact line search."""

from itertools import islice

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.methods.line_search import Line
from gpfem.methods.metrics import Metric, ShiftedHessian
from gpfem.methods.stopping import Steps

_STEPS_PER_HESSIAN = 20
# The Hessian's shift relative to the depth: at first, and at least.
_FIRST_MARGIN, _LEAST_MARGIN = 0.1, 1e-3
# It is divided by this, by whether it had to be raised the last time.
_LOWERING = {False: 4, True: 1.5}


def cg_steps(energy: Energy, point: Point, metric: Metric) -> Steps:
    space = energy.space
    direction, last_residual, last_norm2 = np.zeros(space.size), point.residual, np.inf
    while True:
        gradient = metric.gradient(point)
        norm2, overlap = space.dots([point.residual, last_residual], gradient)
        momentum = max(0.0, (norm2 - overlap) / last_norm2)
        direction = momentum * energy.manifold.transport(point, direction) - gradient
        if space.dot(point.residual, direction) > 0:
            direction = -direction
        last_residual, last_norm2 = point.residual, abs(norm2) or np.inf
        point, step = Line(energy, point, direction).minimum()
        yield point, step


def hessian_cg_steps(energy: Energy, point: Point, hessian: ShiftedHessian) -> Steps:
    """Conjugate gradients in a shifted Hessian that is renewed, and shifted less, now and then.

    While vortices still move far, this gains more for its cost than Newton's method does.
    """
    margin, least = _FIRST_MARGIN * point.depth, _LEAST_MARGIN * point.depth
    while True:
        hessian.update(point, margin)
        steps = cg_steps(energy, point, hessian)
        for point, step in islice(
            steps, _STEPS_PER_HESSIAN if hessian.solver.quality.renewing_pays else None
        ):
            yield point, step
        margin = max(hessian.margin / _LOWERING[hessian.margin > margin], least)
