"""Integrals that describe a state, and the generators of its symmetries."""

from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.setting import Setting, product, times_i, turn


def moments(s: Setting, u: Expr) -> list[Form]:
    """∫ xₖ|u|² for each axis, then ∫ xₖ²|u|² for each."""
    axes = list(s.x)
    return [weight * product(u, u) * s.dx_fine for weight in axes + [x * x for x in axes]]


def turning(s: Setting, axis: Expr, u: Expr, w: Expr) -> Form:
    """(∂u/∂θ, w) about an axis parallel to z, for a cloud that the rotation carries with it."""
    offset = [s.x[k] - axis[k] for k in range(2)]
    carried = 0.5 * s.omega * (offset[0] * axis[0] + offset[1] * axis[1])
    return product(turn(offset, u) - carried * times_i(u), w) * s.dx
