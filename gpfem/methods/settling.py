"""The method for a state that is still far from its minimum. Everything is collective.

While vortices move far, steps in a shifted Hessian gain more for their cost than Newton's do.
"""

from itertools import islice

from gpfem.energy.coarse_level import add_coarse_level, may_have_coarse_level
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import flat_directions
from gpfem.forms import operators
from gpfem.methods.cg import cg_steps
from gpfem.methods.lbfgs import lbfgs_steps
from gpfem.methods.metrics import ShiftedHessian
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

SOFT_MARGIN = 2e-5
"""Over the depth, the shift with which the softest modes are sought. A smaller one sets them
further apart, but more often lies above one and must be raised."""


def settling_steps(energy: Energy, point: Point, hessian: ShiftedHessian) -> Steps:
    """The iterates from `point`, by the method that suits the preconditioner. This updates it."""
    if hessian.solver.quality.renewing_pays:
        yield from _renewed_cg_steps(energy, point, hessian)
    else:
        hessian.update(point, _FIRST_MARGIN * point.depth)
        yield from lbfgs_steps(energy, point, hessian.solver.precondition)


def _renewed_cg_steps(energy: Energy, point: Point, hessian: ShiftedHessian) -> Steps:
    """Conjugate gradients in a shifted Hessian that is renewed, and shifted less, now and then."""
    margin = _FIRST_MARGIN * point.depth
    least_margin = _LEAST_MARGIN * point.depth
    while True:
        hessian.update(point, margin)
        steps = islice(cg_steps(energy, point, hessian), _STEPS_PER_HESSIAN)
        for point, step in steps:
            yield point, step
        was_raised = hessian.margin > margin
        lowering = _CAUTIOUS_LOWERING if was_raised else _LOWERING
        margin = max(hessian.margin / lowering, least_margin)


def two_level_steps(energy: Energy, point: Point, hessian: ShiftedHessian) -> Steps:
    """L-BFGS with a preconditioner that knows the soft modes; no step if it can have none.

    It follows their curved valleys with half the products that Newton's method takes.
    """
    if may_have_coarse_level(energy, hessian.solver):
        hessian.update(point, SOFT_MARGIN * point.depth)
        rest = flat_directions(energy, point).rest
        if add_coarse_level(energy, point, hessian.solver, operators.hessian, rest):
            yield from lbfgs_steps(energy, point, hessian.solver.precondition)
