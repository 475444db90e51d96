"""The energy, its derivatives, and the metrics. With the paper's terms alone:

a₀(v, w)     = (∇v, ∇w) + (Vv, w) − Ω (L₃v, w)
⟨A_|u| v, w⟩ = a₀(v, w) + β (|u|² v, w)
E′(u)        = A_|u| u
⟨E″(u) v, w⟩ = ⟨A_|u| v, w⟩ + 2β (Re(u v̄) u, w)

Every quadratic term joins a₀. For any local density F(ρ), 2 ∂F/∂ρ stands in place of β|u|², and
2 ∂²F/∂ρ² in place of β. A kernel has no form, and `energy/` adds it.
"""

from collections.abc import Callable
from dataclasses import replace

import ufl
from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.local import LocalDensity
from gpfem.forms.quadratic import quadratic_form
from gpfem.forms.setting import Setting, product, times_i, weighted_product

type Bilinear = Callable[[Setting, Expr, Expr, Expr], Form]
"""A form in v and w at the state u, from (setting, u, v, w)."""


def local_density(s: Setting, u: Expr) -> LocalDensity:
    return LocalDensity(s.terms, s.number, s.fields, u)


def energy(s: Setting, u: Expr) -> Form:
    """E(u). The form is empty if the terms have neither products nor a local density."""
    return 0.5 * a0(s, u, u, u) + local_density(s, u).value * s.dx_fine


def energy_by_term(s: Setting, u: Expr) -> list[Form]:
    return [energy(replace(s, terms=[term]), u) for term in s.terms]


def gradient(s: Setting, u: Expr, w: Expr) -> Form:
    """⟨E′(u), w⟩."""
    return a0(s, u, u, w) + local_density(s, u).gradient(w) * s.dx_fine


def mass(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    return product(v, w) * s.dx


def h1(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    return ufl.inner(ufl.grad(v), ufl.grad(w)) * s.dx + mass(s, u, v, w)


def a0(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    return quadratic_form(s, (product for term in s.terms for product in term.products), v, w)


def mean_field(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    """A_|u| − a₀."""
    return weighted_product(local_density(s, u).mean_fields, v, w) * s.dx_fine


def local_hessian(s: Setting, u: Expr, v: Expr, w: Expr) -> Form:
    """E″(u) − a₀."""
    return local_density(s, u).hessian(v, w) * s.dx_fine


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
