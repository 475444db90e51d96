"""The derivatives of the energy, and the metrics. With the contact term alone, as in the paper:

a₀(v, w)     = (∇v, ∇w) + (Vv, w) − Ω (L₃v, w)
⟨A_|u| v, w⟩ = a₀(v, w) + β (|u|² v, w)
E′(u)        = A_|u| u
⟨E″(u) v, w⟩ = ⟨A_|u| v, w⟩ + 2β (Re(u v̄) u, w)

For any local density F, 2 ∂F/∂ρ stands in place of β|u|², and 2 ∂²F/∂ρ² in place of β.
"""

from collections.abc import Callable

import ufl
from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.setting import Setting, product, products, times_i, weighted_product
from gpfem.forms.terms import local_densities, quadratic_terms

type Bilinear = Callable[[Setting, Expr, Expr, Expr], Form]
"""A form in v and w at the state u, from (setting, u, v, w)."""

# Where u = 0, a fractional power of ρ may have an infinite derivative, though E″ is finite.
_NEVER_ZERO = 1e-100


def local_derivatives(s: Setting, u: Expr) -> tuple[Expr, list[Expr], list[list[Expr]]]:
    """F, the mean fields 2 ∂F/∂ρⱼ, and their derivatives by each ρₖ."""
    rho = [ufl.variable(density + _NEVER_ZERO) for density in products(u, u)]
    density = sum(local_densities(s, rho).values())
    fields = [2 * ufl.diff(density, r) for r in rho]
    return density, fields, [[ufl.diff(field, r) for r in rho] for field in fields]


def mass(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    return product(v, w) * s.dx


def h1(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    return ufl.inner(ufl.grad(v), ufl.grad(w)) * s.dx + mass(s, u, v, w)


def a0(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    return sum(quadratic_terms(s, v, w).values())


def mean_field(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    """A_|u| − a₀."""
    return weighted_product(local_derivatives(s, u)[1], v, w) * s.dx_fine


def local_hessian(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    """E″(u) − a₀."""
    _, fields, slopes = local_derivatives(s, u)
    changes = [2 * weighted_product(row, u, v) for row in slopes]
    return (weighted_product(fields, v, w) + weighted_product(changes, u, w)) * s.dx_fine


def linearized(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    """A_|u|, the energy-adaptive metric."""
    return a0(s, u, v, w) + mean_field(s, u, v, w)


def hessian(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    """E″(u)."""
    return a0(s, u, v, w) + local_hessian(s, u, v, w)


def shifted(form: Bilinear, s: Setting, u: Expr, shifts: Expr, v: Expr, w: Expr) -> Form:
    """The form plus a multiple of M for each component."""
    return form(s, u, v, w) + weighted_product(shifts, v, w) * s.dx


def symplectic(s: Setting, v: Expr, w: Expr) -> Form:
    """iM."""
    return product(times_i(v), w) * s.dx
