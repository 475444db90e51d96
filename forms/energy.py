"""The Gross–Pitaevskii energy and its derivatives.

E(u)         = ½ a₀(u, u) + β/4 ∫ |u|⁴
a₀(v, w)     = (∇v, ∇w) + (Vv, w) − Ω (L₃v, w)
⟨A_|u| v, w⟩ = a₀(v, w) + β (|u|² v, w)
E′(u)        = A_|u| u
⟨E″(u) v, w⟩ = ⟨A_|u| v, w⟩ + 2β (Re(u v̄) u, w)
"""

import ufl
from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.setting import Setting, product, times_i, turn


def mass(s: Setting, v: Expr, w: Expr) -> Form:
    return product(v, w) * s.dx2


def stiffness(s: Setting, v: Expr, w: Expr) -> Form:
    return ufl.inner(ufl.grad(v), ufl.grad(w)) * s.dx2


def trap(s: Setting, v: Expr, w: Expr) -> Form:
    return s.potential * product(v, w) * s.dx4


def angular_momentum(s: Setting, v: Expr, w: Expr) -> Form:
    """(L₃v, w), written so that each cell's part is symmetric, curved cells included."""
    return -0.5 * (product(times_i(turn(s.x, v)), w) + product(v, times_i(turn(s.x, w)))) * s.dx2


def turning(s: Setting, axis: Expr, v: Expr, w: Expr) -> Form:
    """(∂v/∂θ, w) about the axis c, for a cloud that the rotation carries along with c."""
    offset = [s.x[k] - axis[k] for k in range(2)]
    carried = 0.5 * s.omega * (offset[0] * axis[0] + offset[1] * axis[1])
    return product(turn(offset, v) - carried * times_i(v), w) * s.dx2


def a0(s: Setting, v: Expr, w: Expr) -> Form:
    at_rest = stiffness(s, v, w) + trap(s, v, w)
    return at_rest if len(s.x) == 1 else at_rest - s.omega * angular_momentum(s, v, w)


def repulsion(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    """A_|u| − a₀."""
    return s.beta * product(u, u) * product(v, w) * s.dx4


def curvature(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    """E″(u) − a₀."""
    return repulsion(s, u, v, w) + 2 * s.beta * product(u, v) * product(u, w) * s.dx4


def linearized(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    return a0(s, v, w) + repulsion(s, u, v, w)


def hessian(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    return a0(s, v, w) + curvature(s, u, v, w)


def derivative(s: Setting, u: Expr, w: Expr) -> Form:
    return linearized(s, u, u, w)


def energy_terms(s: Setting, u: Expr) -> dict[str, Form]:
    """The parts that sum to E(u). A line has no rotation."""
    terms = {
        "kinetic": 0.5 * stiffness(s, u, u),
        "potential": 0.5 * trap(s, u, u),
        "interaction": 0.25 * repulsion(s, u, u, u),
    }
    if len(s.x) > 1:
        terms["rotation"] = -0.5 * s.omega * angular_momentum(s, u, u)
    return terms
