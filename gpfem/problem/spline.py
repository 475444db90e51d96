"""The tensor-product spline through samples on an even grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Spline:
    """Degree 1 is linear interpolation. The ends are not-a-knot, so polynomials are reproduced."""

    samples: np.ndarray
    bounds: np.ndarray
    degree: int

    @cached_property
    def pieces(self) -> Any:
        """SciPy's NdBSpline: the knots `t`, the coefficients `c` and the degrees `k`."""
        from scipy.interpolate import NdBSpline, make_interp_spline  # Slow to import.

        coefficients, splines = self.samples.astype(np.result_type(self.samples, float)), []
        for (lower, upper), count in zip(self.bounds, self.samples.shape, strict=True):
            line = np.linspace(lower, upper, count)
            splines.append(make_interp_spline(line, coefficients, min(self.degree, count - 1)))
            coefficients = np.moveaxis(splines[-1].c, 0, -1)
        return NdBSpline(tuple(s.t for s in splines), coefficients, tuple(s.k for s in splines))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.pieces(np.clip(points, *self.bounds.T))

    def projected(self, lines: tuple[np.ndarray, ...], count: int) -> np.ndarray:
        """The exact L² projection in each cube of a grid, at its `count` Gauss points an axis.

        The result is indexed [cube, point].
        """
        values, dimension = self.pieces.c, len(lines)
        for knots, degree, line in zip(self.pieces.t, self.pieces.k, lines, strict=True):
            values = np.tensordot(values, _projected_basis(knots, degree, line, count), axes=(0, 0))
        values = values.transpose(*range(0, 2 * dimension, 2), *range(1, 2 * dimension, 2))
        return values.reshape(-1, count**dimension)


def _projected_basis(knots: np.ndarray, degree: int, line: np.ndarray, count: int) -> np.ndarray:
    """The projection of each B-spline, as [B-spline, interval, Gauss point]."""
    from numpy.polynomial import legendre
    from scipy.interpolate import BSpline

    # Between these cuts a B-spline is a polynomial, so this rule is exact.
    nodes, weights = legendre.leggauss((count + degree + 1) // 2)
    cuts = np.union1d(line, np.clip(knots, line[0], line[-1]))
    widths = np.diff(cuts)[:, None]
    x = (cuts[:-1, None] + widths * (nodes + 1) / 2).ravel()
    interval = np.clip(np.searchsorted(line, x) - 1, 0, len(line) - 2)
    lengths = np.diff(line)[interval]
    moments = legendre.legvander(2 * (x - line[interval]) / lengths - 1, count - 1)
    moments *= ((widths * weights / 2).ravel() / lengths)[:, None]
    basis = BSpline.design_matrix(np.clip(x, knots[0], knots[-1]), knots, degree).tocoo()
    sums = np.zeros((basis.shape[1], len(line) - 1, count))
    np.add.at(sums, (basis.col, interval[basis.row]), basis.data[:, None] * moments[basis.row])
    at_gauss = legendre.legvander(legendre.leggauss(count)[0], count - 1)
    return sums @ (at_gauss * (2 * np.arange(count) + 1)).T
