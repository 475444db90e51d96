"""Riemannian conjugate gradients: Polak–Ribière clipped at zero, with an exact line search."""

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.methods.line_search import Line
from gpfem.methods.metrics import Metric
from gpfem.methods.stopping import Steps


def cg_steps(energy: Energy, point: Point, metric: Metric) -> Steps:
    """The endless iterates of conjugate gradients in the metric, from `point`. Collective."""
    space = energy.space
    direction = np.zeros(space.size)
    last_residual = point.residual
    # The squared norm of the last gradient. Infinity gives the next step no momentum.
    last_norm2 = np.inf
    while True:
        gradient = metric.gradient(point)
        norm2, overlap = space.dots([point.residual, last_residual], gradient)
        momentum = max(0.0, (norm2 - overlap) / last_norm2)
        direction = momentum * energy.manifold.transport(point, direction) - gradient
        is_uphill = space.dot(point.residual, direction) > 0
        if is_uphill:
            direction = -direction
        last_residual = point.residual
        last_norm2 = abs(norm2) if norm2 != 0 else np.inf
        point, step = Line(energy, point, direction).minimum()
        yield point, step
