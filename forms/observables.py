"""Integrals that describe a state, and the generator of a rigid motion."""

from dataclasses import replace

from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.quadratic import quadratic_form
from gpfem.forms.setting import Setting, product, products, times_i
from gpfem.problem.terms.term import AXES


def moments(s: Setting, u: Expr) -> list[Form]:
    """For each component: ∫ |u|², then ∫ xₖ|u|² for each axis, then ∫ xₖ²|u|² for each."""
    weights = [1, *s.x, *(x * x for x in s.x)]
    return [weight * density * s.dx_fine for density in products(u, u) for weight in weights]


def angular_momenta(s: Setting, u: Expr) -> list[Form]:
    """(L₃uⱼ, uⱼ) for each component, with L₃ = −i(x ∂/∂y − y ∂/∂x)."""
    turned = s.x[0] * u.dx(1) - s.x[1] * u.dx(0)
    return [-density * s.dx for density in products(times_i(turned), u)]


def stretching(s: Setting, u: Expr) -> Form:
    """The rate at which the products grow as the cloud shrinks, if the fields shrink with it.

    Each momentum counts once, and a coordinate against that, so a rotation does not count.
    """
    scaled = []
    for part in (part for term in s.terms for part in term.products):
        order = part.momenta - 1 if part.factor in AXES else part.momenta
        if order:
            scaled.append(replace(part, weight=order * part.weight))
    return 0.5 * quadratic_form(s, scaled, u, u)


def moving(s: Setting, shift: Expr, spin: Expr, u: Expr, w: Expr) -> Form:
    """(ξ·∇u, w) for the velocity ξ = shift + spin × x."""
    x = [*s.x, 0, 0]
    velocity = [
        shift[k] + spin[(k + 1) % 3] * x[(k + 2) % 3] - spin[(k + 2) % 3] * x[(k + 1) % 3]
        for k in range(len(s.x))
    ]
    return sum(speed * product(u.dx(k), w) for k, speed in enumerate(velocity)) * s.dx
