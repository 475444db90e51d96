"""The local densities of the terms and their derivatives, which UFL takes. There are two kinds:

F(ρ), of the densities ρⱼ = |uⱼ|² alone, like every built-in one;
G(u), which depends on the phases between components too.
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
    u: Expr

    @property
    def value(self) -> Expr:
        return self._f + self._g

    @property
    def mean_fields(self) -> list[Expr]:
        """For each component, what stands in A_|u| where the paper has β|u|².

        That is 2 ∂F/∂ρⱼ, and of G′ the multiple of u that is nearest to it.
        """
        along_u = sum(g * part for g, part in zip(self.g_gradient, self.u, strict=False))
        return [field + along_u / sum(self._rho) for field in self.f_fields]

    def gradient(self, w: Expr) -> Expr:
        """The derivative along w."""
        of_g = sum(g * part for g, part in zip(self.g_gradient, w, strict=False))
        return weighted_product(self.f_fields, self.u, w) + of_g

    def hessian(self, v: Expr, w: Expr) -> Expr:
        """The second derivative along v and w."""
        changes = [2 * weighted_product(row, self.u, v) for row in self.f_slopes]
        of_f = weighted_product(self.f_fields, v, w) + weighted_product(changes, self.u, w)
        return of_f + sum(g * part for g, part in zip(self.g_hessian(v), w, strict=False))

    @cached_property
    def f_fields(self) -> list[Expr]:
        """2 ∂F/∂ρⱼ."""
        return [2 * ufl.diff(self._f, rho) for rho in self._rho]

    @cached_property
    def f_slopes(self) -> list[list[Expr]]:
        """2 ∂²F/∂ρⱼ∂ρₖ, which is β for the contact term."""
        return [[ufl.diff(field, rho) for rho in self._rho] for field in self.f_fields]

    @cached_property
    def g_gradient(self) -> list[Expr]:
        """The derivative of G by each real part of u; empty if there is no G."""
        return [ufl.diff(self._g, part) for part in self._parts]

    def g_hessian(self, v: Expr) -> list[Expr]:
        """The derivative of `g_gradient` along v."""
        return [
            sum(ufl.diff(g, part) * v[k] for k, part in enumerate(self._parts))
            for g in self.g_gradient
        ]

    @cached_property
    def _never_zero(self) -> Expr:
        """A constant, so that a space may raise it into the range of single precision."""
        return self.number(NEVER_ZERO)

    @cached_property
    def _rho(self) -> list[Expr]:
        return [ufl.variable(density + self._never_zero) for density in products(self.u, self.u)]

    @cached_property
    def _parts(self) -> list[Expr]:
        has_g = any(term.local and term.local.amplitudes for term in self.terms)
        return [ufl.variable(part) for part in self.u] if has_g else []

    @cached_property
    def _f(self) -> Expr:
        formulas = [t.local for t in self.terms if t.local and not t.local.amplitudes]
        field = self.fields.__getitem__
        return ufl.as_ufl(sum(density_in_ufl(f, self.number, field, self._rho) for f in formulas))

    @cached_property
    def _g(self) -> Expr:
        formulas = [term.local for term in self.terms if term.local and term.local.amplitudes]
        parts, field = self._parts, self.fields.__getitem__
        rho = [density + self._never_zero for density in products(parts, parts)]
        return sum(density_in_ufl(f, self.number, field, rho, parts) for f in formulas)
