"""The terms of the energy. A new one goes here: see docs/architecture.md.

    E(u) = ½ Σ a(u, u) + Σ ∫ F(ρ),    ρⱼ = |uⱼ|²

A quadratic term is a symmetric form a. A local term is a density F, whose derivatives UFL takes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import ufl
from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.setting import Setting, product, products, times_i, turn


def kinetic(s: Setting, v: Expr, w: Expr) -> Form:
    return ufl.inner(ufl.grad(v), ufl.grad(w)) * s.dx


def trap(s: Setting, v: Expr, w: Expr) -> Form:
    return s.potential * product(v, w) * s.dx_fine


def angular_momentum(s: Setting, v: Expr, w: Expr) -> Form:
    """(L₃v, w), written so that each cell's part is symmetric, curved cells included."""
    return -0.5 * (product(times_i(turn(s.x, v)), w) + product(v, times_i(turn(s.x, w)))) * s.dx


def quadratic_terms(s: Setting, v: Expr, w: Expr) -> dict[str, Form]:
    """By their names in the summary. A line has no rotation."""
    terms = {"kinetic": kinetic(s, v, w), "potential": trap(s, v, w)}
    return terms | {"rotation": -s.omega * angular_momentum(s, v, w)} if len(s.x) > 1 else terms


class LocalTerm(NamedTuple):
    name: str
    """In the summary's `energy_terms`."""
    factors: int
    """The density is a product of so many u, or about so; that sets the quadrature."""
    density: Callable[[Expr, Sequence[Expr]], Expr]
    """F, from the term's coupling and the components' ρ."""


def contact(beta: Expr, rho: Sequence[Expr]) -> Expr:
    return sum(0.25 * beta[j, k] * a * b for j, a in enumerate(rho) for k, b in enumerate(rho))


def three_body(quintic: Expr, rho: Sequence[Expr]) -> Expr:
    return quintic / 6 * rho[0] ** 3


LOCAL_TERMS = {
    "beta": LocalTerm("interaction", 4, contact),
    "quintic": LocalTerm("quintic", 6, three_body),
}
"""By the key of `[model]` that gives the coupling."""


def local_densities(s: Setting, rho: Sequence[Expr]) -> dict[str, Expr]:
    terms = ((LOCAL_TERMS[key], coupling) for key, coupling in s.couplings.items())
    return {term.name: term.density(coupling, rho) for term, coupling in terms}


def energy_terms(s: Setting, u: Expr) -> dict[str, Form]:
    """The parts that sum to E(u)."""
    quadratic = {name: 0.5 * form for name, form in quadratic_terms(s, u, u).items()}
    local = local_densities(s, products(u, u))
    return quadratic | {name: density * s.dx_fine for name, density in local.items()}
