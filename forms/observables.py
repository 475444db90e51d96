"""Integrals that describe a state or its error."""

from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.setting import Setting, product


def moments(s: Setting, u: Expr) -> list[Form]:
    """∫ xₖ|u|² for each axis, then ∫ xₖ²|u|² for each."""
    axes = [s.x[k] for k in range(len(s.x))]
    return [weight * product(u, u) * s.dx4 for weight in axes + [x * x for x in axes]]


def slopes(s: Setting, u: Expr) -> list[Form]:
    """∫ |∂u/∂xₖ|² for each axis."""
    return [product(u.dx(k), u.dx(k)) * s.dx2 for k in range(len(s.x))]
