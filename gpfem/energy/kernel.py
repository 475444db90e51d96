"""A two-body term that is not local, (g/4) ∫ ρ U ∗ ρ in the henning convention. Collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpfem.linalg.precision import BothPrecisions
from gpfem.linalg.vectors import Map
from gpfem.problem.terms.term import Kernel
from gpfem.spaces.space import Space


@dataclass(frozen=True)
class _Sampled:
    """What the term needs of one state u."""

    u: np.ndarray
    values: np.ndarray
    """u at the quadrature points."""
    field: np.ndarray
    """The mean field Φ = g U ∗ ρ at the quadrature points, times their weights."""


class KernelTerm:
    """The `NonlinearPart` of one kernel of strength g. It never assembles an operator."""

    def __init__(self, space: Space, kernel: Kernel, factors: int) -> None:
        """The quadrature is that for products of so many `factors` from the space."""
        self._space = space
        self._convolution = space.convolution(kernel, factors)
        self._strength = kernel.strength
        self._last: _Sampled | None = None

    def _at(self, u: np.ndarray) -> _Sampled:
        """The values and the field of u. The last are kept, since a step asks twice."""
        if self._last is None or self._last.u is not u:
            values = self._convolution.at_points(u)
            self._last = _Sampled(u, values, self._field(_real_product(values, values)))
        return self._last

    def _field(self, density: np.ndarray) -> np.ndarray:
        """g U ∗ density at the quadrature points, times their weights."""
        field = self._convolution.field(density)
        field *= self._strength
        return field

    def evaluate(self, u: np.ndarray) -> list[Any]:
        """The term's value, and its gradient (Φu, ·)."""
        at_u = self._at(u)
        gradient = self._convolution.form(at_u.field * at_u.values)
        return [self._space.dot(gradient, u) / 4, gradient]

    def mean_field(self, u: np.ndarray, uses: int) -> Map:
        """The term's part of A_|u|: the map from v to (Φv, ·)."""
        field = BothPrecisions(self._at(u).field)
        return lambda v: self._convolution.form(field.like(v) * self._convolution.at_points(v))

    def hessian(self, u: np.ndarray, uses: int) -> Map:
        """The term's part of E″(u): the map from v to (Φv + 2 g (U ∗ Re(u v̄)) u, ·)."""
        convolution = self._convolution
        values, field = BothPrecisions(self._at(u).values), BothPrecisions(self._at(u).field)

        def apply(v: np.ndarray) -> np.ndarray:
            u_values, v_values = values.like(v), convolution.at_points(v)
            change = self._field(_real_product(u_values, v_values))
            return convolution.form(field.like(v) * v_values + 2 * change * u_values)

        return apply

    def along(self, u: np.ndarray, d: np.ndarray, eta: np.ndarray) -> list[float]:
        """The integrals that give the term on a line from u along d, as in `forms.line`.

        They are g ∫ a U ∗ b for four pairs among ρ, p = Re(u d̄) and q = |d|² − ηρ.
        """
        at_u = self._at(u)
        d_values = self._convolution.at_points(d)
        p = _real_product(at_u.values, d_values)
        q = _real_product(d_values, d_values) - eta[0] * _real_product(at_u.values, at_u.values)
        of_p, of_q = self._field(p), self._field(q)
        pairs = [(at_u.field, q), (of_p, p), (of_p, q), (of_q, q)]
        return [self._space.dot(field.ravel(), density.ravel()) for field, density in pairs]


def _real_product(v: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Re(v w̄) at each point, from values whose first axis holds the real and imaginary parts."""
    product = v[0] * w[0]
    for k in range(1, len(v)):
        product += v[k] * w[k]
    return product
