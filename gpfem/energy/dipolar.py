"""The dipolar term, (dipolar/4) ∫ ρ U ∗ ρ in the henning convention."""

from typing import Any

import numpy as np

from gpfem.linalg.vectors import Map
from gpfem.problem.terms.dipoles import Dipoles
from gpfem.spaces.space import Space


class DipolarTerm:
    """The `NonlinearPart` of the dipolar kernel."""

    def __init__(self, space: Space, dipoles: Dipoles, factors: int) -> None:
        self._kernel = space.convolution(dipoles, factors)
        self._strength = dipoles.strength
        self._last: tuple[np.ndarray, ...] = ()

    def _at(self, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """u at the points, and its density's transform and field. A step asks twice for one u."""
        if not self._last or self._last[0] is not u:
            values = self._kernel.at_points(u)
            density = self._kernel.transform(_product(values, values))
            self._last = u, values, density, self._strength * self._kernel.field(density)
        return self._last[1:]

    def evaluate(self, u: np.ndarray) -> list[Any]:
        values, density, field = self._at(u)
        return [
            self._strength / 4 * self._kernel.pairing(density, density),
            self._kernel.form(field * values),
        ]

    def weighted_field(self, u: np.ndarray) -> np.ndarray:
        """The mean field at the quadrature points, times their weights."""
        return self._at(u)[2]

    def mean_field(self, u: np.ndarray, uses: int) -> Map:
        kernel, field = self._kernel, self.weighted_field(u)
        return lambda v: kernel.form(field * kernel.at_points(v))

    def hessian(self, u: np.ndarray, uses: int) -> Map:
        kernel, (values, _, field) = self._kernel, self._at(u)

        def apply(v: np.ndarray) -> np.ndarray:
            at_points = kernel.at_points(v)
            change = kernel.field(kernel.transform(_product(values, at_points)))
            return kernel.form(field * at_points + 2 * self._strength * change * values)

        return apply

    def along(self, u: np.ndarray, d: np.ndarray, eta: np.ndarray) -> list[float]:
        kernel, (values, density, _) = self._kernel, self._at(u)
        direction = kernel.at_points(d)
        p = kernel.transform(_product(values, direction))
        q = kernel.transform(_product(direction, direction)) - eta[0] * density
        return [
            self._strength * kernel.pairing(*pair)
            for pair in [(density, q), (p, p), (p, q), (q, q)]
        ]


def _product(v: np.ndarray, w: np.ndarray) -> np.ndarray:
    return np.einsum("i...,i...->...", v, w)
