"""The terms of the energy. A new one goes here: see docs/architecture.md.

    E(u) = ½ Σ a(u, u) + Σ ∫ F(ρ),    ρⱼ = |uⱼ|²

A quadratic term is a symmetric form a. A local term is a density F, whose derivatives UFL takes.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import ufl
from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.setting import (
    Setting,
    component,
    product,
    products,
    times_i,
    turn,
    weighted_product,
)


def kinetic(s: Setting, v: Expr, w: Expr) -> Form:
    if s.masses is None:
        return ufl.inner(ufl.grad(v), ufl.grad(w)) * s.dx
    inverses = [1 / mass for mass in s.masses]
    return sum(weighted_product(inverses, v.dx(k), w.dx(k)) for k in range(len(s.x))) * s.dx


def trap(s: Setting, v: Expr, w: Expr) -> Form:
    return weighted_product(s.potentials, v, w) * s.dx_fine


def angular_momentum(s: Setting, weights: Iterable[Expr], v: Expr, w: Expr) -> Form:
    """Σ weightⱼ (L₃vⱼ, wⱼ), written so that each cell's part is symmetric, curved or not."""
    of_v, of_w = products(times_i(turn(s.x, v)), w), products(v, times_i(turn(s.x, w)))
    return -0.5 * sum(c * (a + b) for c, a, b in zip(weights, of_v, of_w, strict=True)) * s.dx


def exchange(s: Setting, v: Expr, w: Expr) -> Form:
    return 0.5 * sum(product(component(v, j), component(w, 1 - j)) for j in (0, 1)) * s.dx


def quadratic_terms(s: Setting, v: Expr, w: Expr) -> dict[str, Form]:
    """By their names in the summary."""
    terms = {"kinetic": kinetic(s, v, w), "potential": trap(s, v, w)}
    if len(s.x) > 1:
        terms["rotation"] = -angular_momentum(s, s.omegas, v, w)
    if s.rabi is not None:
        terms["rabi"] = s.rabi * exchange(s, v, w)
    return terms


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


def quantum_fluctuations(lhy: Expr, rho: Sequence[Expr]) -> Expr:
    return lhy / 5 * rho[0] ** 2.5


LOCAL_TERMS = {
    "beta": LocalTerm("interaction", 4, contact),
    "quintic": LocalTerm("quintic", 6, three_body),
    "lhy": LocalTerm("lhy", 5, quantum_fluctuations),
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
