"""A two-body term that is not local, (g/4) ∫ ρ U ∗ ρ in the henning convention. Collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpfem.linalg.vectors import Map
from gpfem.problem.terms.term import Kernel
from gpfem.spaces.space import Space


@dataclass(frozen=True)
class _Sampled:
    """What the term needs of one state u."""

    u: np.ndarray
    values: np.ndarray
    """u at the quadrature points."""
    density: np.ndarray
    """The Fourier transform of ρ = |u|²."""
    field: np.ndarray
    """The mean field Φ = g U ∗ ρ at the quadrature points, times their weights."""


class KernelTerm:
    """The `NonlinearPart` of one kernel of strength g. It never assembles an operator."""

    def __init__(self, space: Space, kernel: Kernel, factors: int) -> None:
        """The quadrature is that for products of so many `factors` from the space."""
        self._convolution = space.convolution(kernel, factors)
        self._strength = kernel.strength
        self._last: _Sampled | None = None

    def _at(self, u: np.ndarray) -> _Sampled:
        """The values, density and field of u. The last are kept, since a step asks twice."""
        if self._last is None or self._last.u is not u:
            values = self._convolution.at_points(u)
            density = self._convolution.transform(_real_product(values, values))
            field = self._strength * self._convolution.field(density)
            self._last = _Sampled(u, values, density, field)
        return self._last

    def evaluate(self, u: np.ndarray) -> list[Any]:
        """The term's value, and its gradient (Φu, ·)."""
        at_u = self._at(u)
        value = self._strength / 4 * self._convolution.pairing(at_u.density, at_u.density)
        return [value, self._convolution.form(at_u.field * at_u.values)]

    def weighted_field(self, u: np.ndarray) -> np.ndarray:
        """The mean field Φ at the quadrature points, times their weights."""
        return self._at(u).field

    def mean_field(self, u: np.ndarray, uses: int) -> Map:
        """The term's part of A_|u|: the map from v to (Φv, ·)."""
        field = self.weighted_field(u)
        return lambda v: self._convolution.form(field * self._convolution.at_points(v))

    def hessian(self, u: np.ndarray, uses: int) -> Map:
        """The term's part of E″(u): the map from v to (Φv + 2 g (U ∗ Re(u v̄)) u, ·)."""
        convolution = self._convolution
        at_u = self._at(u)

        def apply(v: np.ndarray) -> np.ndarray:
            v_values = convolution.at_points(v)
            change = convolution.field(convolution.transform(_real_product(at_u.values, v_values)))
            return convolution.form(
                at_u.field * v_values + 2 * self._strength * change * at_u.values
            )

        return apply

    def along(self, u: np.ndarray, d: np.ndarray, eta: np.ndarray) -> list[float]:
        """The integrals that give the term on a line from u along d, as in `forms.line`.

        They are g ∫ a U ∗ b for four pairs among ρ, p = Re(u d̄) and q = |d|² − ηρ.
        """
        convolution = self._convolution
        at_u = self._at(u)
        d_values = convolution.at_points(d)
        p = convolution.transform(_real_product(at_u.values, d_values))
        q = convolution.transform(_real_product(d_values, d_values)) - eta[0] * at_u.density
        pairs = [(at_u.density, q), (p, p), (p, q), (q, q)]
        return [self._strength * convolution.pairing(a, b) for a, b in pairs]


def _real_product(v: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Re(v w̄) at each point, from values whose first axis holds the real and imaginary parts."""
    return np.einsum("i...,i...->...", v, w)
