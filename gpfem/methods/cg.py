"""Riemannian conjugate gradients: Polak–Ribière clipped at zero, with an exact line search."""

from itertools import islice

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.methods.line_search import Line
from gpfem.methods.metrics import Metric, ShiftedHessian
from gpfem.methods.stopping import Steps

# Steps between renewals of the Hessian. Each renewal costs a set-up, and loses the momentum.
_STEPS_PER_HESSIAN = 20
# The Hessian's first shift, over the depth. Far from a minimum, a small one leaves it indefinite.
_FIRST_MARGIN = 0.1
# Its least shift, over the depth. A smaller one would fit only the state that it was built at.
_LEAST_MARGIN = 1e-3
# A renewal divides the shift by this, which one raise in `update_below_spectrum` undoes.
_LOWERING = 4
# The divisor after the shift had to be raised: each shift that fails wastes a factorisation.
_CAUTIOUS_LOWERING = 1.5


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


def hessian_cg_steps(energy: Energy, point: Point, hessian: ShiftedHessian) -> Steps:
    """Conjugate gradients in a shifted Hessian that is renewed, and shifted less, now and then.

    While vortices still move far, this gains more for its cost than Newton's method does.
    """
    margin = _FIRST_MARGIN * point.depth
    least_margin = _LEAST_MARGIN * point.depth
    while True:
        hessian.update(point, margin)
        steps = cg_steps(energy, point, hessian)
        if hessian.solver.quality.renewing_pays:
            steps = islice(steps, _STEPS_PER_HESSIAN)
        for point, step in steps:
            yield point, step
        was_raised = hessian.margin > margin
        lowering = _CAUTIOUS_LOWERING if was_raised else _LOWERING
        margin = max(hessian.margin / lowering, least_margin)
