"""The local densities of the terms and their derivatives, which UFL takes. There are two kinds:

F(ρ), of the densities ρⱼ = |uⱼ|² alone, like the contact term;
G(u), which depends on the phases between components too, like a spinor's exchange.

G is derived along directions. For a spin 2, its matrix of second derivatives has 100 entries, and
UFL would take a second to write them out.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import ufl
from ufl.core.expr import Expr

from gpfem.forms.formulas import density_in_ufl
from gpfem.forms.setting import products, weighted_product
from gpfem.problem.terms.term import NEVER_ZERO, Term


@dataclass(frozen=True)
class LocalDensity:
    """F + G of some terms, at the state u."""

    terms: Sequence[Term]
    number: Callable[[float], Expr]
    fields: Mapping[str, Expr]
    u: ufl.Coefficient

    @property
    def value(self) -> Expr:
        return self._f + self._g

    @property
    def mean_fields(self) -> list[Expr]:
        """For each component, what stands in A_|u| where the paper has β|u|².

        That is 2 ∂F/∂ρⱼ, and of G′ the multiple of u that is nearest to it.
        """
        return [field + self.g_along(self.u) / sum(self._rho) for field in self.f_fields]

    def gradient(self, w: Expr) -> Expr:
        """The derivative along w."""
        return weighted_product(self.f_fields, self.u, w) + self.g_along(w)

    def hessian(self, v: Expr, w: Expr) -> Expr:
        """The second derivative along v and w."""
        changes = [2 * weighted_product(row, self.u, v) for row in self.f_slopes]
        of_f = weighted_product(self.f_fields, v, w) + weighted_product(changes, self.u, w)
        return of_f + self.g_along(v, w)

    @cached_property
    def f_fields(self) -> list[Expr]:
        """2 ∂F/∂ρⱼ."""
        return [2 * ufl.diff(self._f, rho) for rho in self._rho]

    @cached_property
    def f_slopes(self) -> list[list[Expr]]:
        """2 ∂²F/∂ρⱼ∂ρₖ, which is β for the contact term."""
        return [[ufl.diff(field, rho) for rho in self._rho] for field in self.f_fields]

    def g_along(self, *directions: Expr) -> Expr:
        """The derivative of G along each of the directions in turn; 0 if there is no G."""
        derived = self._g
        if isinstance(derived, ufl.classes.Zero):
            return derived
        for direction in directions:
            derived = ufl.derivative(derived, self.u, direction)
        return derived

    @cached_property
    def _never_zero(self) -> Expr:
        """A constant, so that a space may raise it into the range of single precision."""
        return self.number(NEVER_ZERO)

    @cached_property
    def _rho(self) -> list[Expr]:
        return [ufl.variable(density + self._never_zero) for density in products(self.u, self.u)]

    @cached_property
    def _f(self) -> Expr:
        formulas = [t.local for t in self.terms if t.local and not t.local.amplitudes]
        field = self.fields.__getitem__
        return ufl.as_ufl(sum(density_in_ufl(f, self.number, field, self._rho) for f in formulas))

    @cached_property
    def _g(self) -> Expr:
        formulas = [term.local for term in self.terms if term.local and term.local.amplitudes]
        u, field = self.u, self.fields.__getitem__
        rho = [density + self._never_zero for density in products(u, u)]
        return ufl.as_ufl(sum(density_in_ufl(f, self.number, field, rho, u) for f in formulas))
