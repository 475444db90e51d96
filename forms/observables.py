"""Integrals that describe a state, and the generators of its symmetries."""

from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.setting import Setting, component, product, products, times_i, weighted_product
from gpfem.forms.terms import angular_momentum


def moments(s: Setting, u: Expr) -> list[Form]:
    """For each component: ∫ |u|², then ∫ xₖ|u|² for each axis, then ∫ xₖ²|u|² for each."""
    weights = [1, *s.x, *(x * x for x in s.x)]
    return [weight * density * s.dx_fine for density in products(u, u) for weight in weights]


def trapped(s: Setting, u: Expr, index: int) -> list[Form]:
    """∫ V|u|² and ∫ |u|² for one component."""
    density = products(u, u)[index]
    return [s.potentials[index] * density * s.dx_fine, density * s.dx_fine]


def angular_momenta(s: Setting, u: Expr) -> list[Form]:
    parts = [component(u, j) for j in range(len(s.omegas))]
    return [angular_momentum(s, [1], part, part) for part in parts]


def moving(s: Setting, shift: Expr, spin: Expr, u: Expr, w: Expr) -> Form:
    """(ξ·∇u, w) for ξ = shift + spin × x, less the phase that a shifted cloud gets by rotation."""
    x = [*s.x, 0, 0]
    velocity = [
        shift[k] + spin[(k + 1) % 3] * x[(k + 2) % 3] - spin[(k + 2) % 3] * x[(k + 1) % 3]
        for k in range(len(s.x))
    ]
    masses = [1] * len(s.omegas) if s.masses is None else s.masses
    swept = 0.5 * (shift[0] * x[1] - shift[1] * x[0])
    carried = [mass * omega * swept for mass, omega in zip(masses, s.omegas, strict=True)]
    along = sum(speed * product(u.dx(k), w) for k, speed in enumerate(velocity))
    return (along - weighted_product(carried, times_i(u), w)) * s.dx
