"""The terms of a spinor, with coefficients in the henning convention. In `bao` they are

    spin_exchange/2 |F|² + singlet/2 |A|² − linear_zeeman F_z + quadratic_zeeman Σ m²|u_m|²
    + Σₖ spin_orbitₖ u†fₖpₖu,

with the amplitude of a singlet pair A = (2u₂u₋₂ − 2u₁u₋₁ + u₀²)/√5.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpfem.problem.formulas.coefficient import Coefficient, value_at
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.formulas.parser import parse_formula
from gpfem.problem.spin import projections, sandwich, spin_formulas, spin_matrices, weighted_density


class SpinTerm(NamedTuple):
    name: str
    """Of the term, and of its coefficient."""
    coefficient: Coefficient | Sequence[Coefficient]
    parts: list[Formula]
    """The summands of its density."""
    text: str


@dataclass(frozen=True)
class Spinor:
    spin: int
    spin_exchange: Coefficient = 0.0
    singlet: Coefficient = 0.0
    linear_zeeman: Coefficient = 0.0
    quadratic_zeeman: Coefficient = 0.0
    spin_orbit: Sequence[Coefficient] = ()
    magnetization: float | None = None
    """None if it is free."""

    @property
    def components(self) -> int:
        return 2 * self.spin + 1

    @property
    def most_attractive(self) -> float:
        """The least that the spin adds to β at t = 0: in a ferromagnet, a polar or a cyclic gas."""
        exchange, singlet = (value_at(c, 0) for c in (self.spin_exchange, self.singlet))
        return min(self.spin**2 * exchange, singlet / 5, 0)

    def terms(self) -> Iterator[SpinTerm]:
        """Those that are not 0."""
        if c := self.spin_exchange:
            exchange = self._density("c/4 * (Fx*Fx + Fy*Fy + Fz*Fz)", c=c)
            yield SpinTerm("spin_exchange", c, [exchange], "+ spin_exchange/2 |F|²")
        if c := self.singlet:
            pair = self._density("2*(u1*u5 - u2*u4) + u3*u3")
            singlet = self._density("c/20 * (real(a)*real(a) + imag(a)*imag(a))", c=c, a=pair)
            yield SpinTerm("singlet", c, [singlet], "+ singlet/2 |A|²")
        if c := self.linear_zeeman:
            linear = self._density("-c/2 * Fz", c=c)
            yield SpinTerm("linear_zeeman", c, [linear], "− linear_zeeman F_z")
        if c := self.quadratic_zeeman:
            quadratic = c / 2 * weighted_density(projections(self.spin) ** 2)
            yield SpinTerm("quadratic_zeeman", c, [quadratic], "+ quadratic_zeeman Σ m²|uₘ|²")
        if any(self.spin_orbit):
            couplings = [
                self._density("c/2 * real(a)", c=c, a=sandwich(spin_matrices(self.spin)[k], k))
                for k, c in enumerate(self.spin_orbit)
                if c
            ]
            yield SpinTerm("spin_orbit", self.spin_orbit, couplings, "+ Σ spin_orbitₖ u†fₖpₖu")

    def _density(self, text: str, **values: Coefficient) -> Formula:
        names = spin_formulas(self.spin) | values
        return parse_formula("model", text, names, allow_complex=True, components=self.components)
