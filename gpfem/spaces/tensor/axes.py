"""The basis along one axis: Lagrange elements or waves. Nothing here is collective.

The functions vanish at the axis's ends, or else it is periodic.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import basix
import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from gpfem.meshing.elements import lagrange, tabulate
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.tensor.products import AxisMatrix

# The step of a convolution's even grid, over the mean distance of nodes in the finest cell.
# A longer step makes the FFT cheaper, and loses more of a density's shortest waves.
_EVEN_STEP = 1.25
# That grid's most points for each node, so that one tiny cell cannot make it huge.
_MOST_EVEN_POINTS_PER_NODE = 2
# Relative to a cell's width, the round-off of a coordinate on an axis of some hundred cells.
_ROUND_OFF = 1e-13
# Gauss points for a sinc in a cell, beyond two for each step of the grid that the cell spans.
_SPARE_POINTS_FOR_SINC = 8


@dataclass(frozen=True, eq=False)
class AxisRule:
    """A quadrature rule along a whole axis, with the basis at its points."""

    points: np.ndarray
    weights: np.ndarray
    tables: np.ndarray
    """The basis functions and their derivatives, as [order of the derivative, point, node]."""

    @cached_property
    def to_points(self) -> list[AxisMatrix]:
        """The `tables`, to be applied along an axis."""
        return [AxisMatrix(table) for table in self.tables]

    def matrix(self, test: int, trial: int, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """The matrix of ∫ factor × v × w, where `test` and `trial` (0 or 1) count derivatives."""
        weighted = (self.weights * factor)[:, None] * self.tables[trial]
        return self.to_points[test].transposed.along(0, weighted)


class Axis(Protocol):
    """A nodal basis on an interval."""

    @property
    def nodes(self) -> np.ndarray:
        """The coordinates of the unknowns, rising."""

    @property
    def periodic(self) -> bool: ...

    def rule(self, degree: int) -> AxisRule:
        """The quadrature rule of that degree along the whole axis."""

    def at(self, points: np.ndarray) -> np.ndarray:
        """The basis functions at any points, as [point, node]."""

    def band_limited(self, degree: int) -> tuple[float, np.ndarray]:
        """The step of an even grid as fine as the nodes, and the projection onto its sincs.

        The projection is a matrix [grid point, point of `rule(degree)`].
        """


@dataclass(frozen=True, eq=False)
class LagrangeAxis:
    """Continuous Lagrange elements on the cells between the coordinates in `line`."""

    line: np.ndarray
    degree: int
    periodic: bool = False

    @cached_property
    def _left_to_right(self) -> np.ndarray:
        """The element's functions in the order of their nodes; Basix puts both ends first."""
        return np.argsort(lagrange("interval", self.degree).points[:, 0])

    @cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates of the unknowns: neither end, or on a periodic axis only the lower."""
        # Each cell leaves its right end to the next.
        reference = lagrange("interval", self.degree).points[self._left_to_right[:-1], 0]
        nodes = self._in_cells(reference)
        return nodes if self.periodic else nodes[1:]

    def rule(self, degree: int) -> AxisRule:
        """The Gauss rule of that degree in every cell."""
        reference, weights = basix.make_quadrature(basix.CellType.interval, degree)
        widths = np.diff(self.line)
        cells = np.repeat(np.arange(len(widths)), len(weights))
        tables = self._tables(cells, np.tile(reference[:, 0], len(widths)))
        return AxisRule(self._in_cells(reference[:, 0]), np.outer(widths, weights).ravel(), tables)

    def at(self, points: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The basis functions, or their slopes, as [point, node].

        Beyond the ends they are zero, or repeat.
        """
        if self.periodic:
            points = self.line[0] + (points - self.line[0]) % np.ptp(self.line)
        cells = np.clip(np.searchsorted(self.line, points) - 1, 0, len(self.line) - 2)
        reference = (points - self.line[cells]) / np.diff(self.line)[cells]
        table = self._tables(cells, np.clip(reference, 0, 1))[derivative]
        if not self.periodic:
            table[(points < self.line[0]) | (points > self.line[-1])] = 0
        return table

    def band_limited(self, degree: int) -> tuple[float, np.ndarray]:
        """The step of an even grid as fine as the nodes, and the L² projection onto its sincs.

        The projection is a matrix [grid point, point of `rule(degree)`].
        """
        widths = np.diff(self.line)
        count = np.ptp(self.line) / widths.min() * self.degree / _EVEN_STEP
        count = min(count, _MOST_EVEN_POINTS_PER_NODE * len(self.nodes))
        # Rounded up, and with both ends.
        grid, step = np.linspace(self.line[0], self.line[-1], int(count) + 3, retstep=True)

        # In a wide cell the rule cannot follow a sinc, so integrate the interpolant of its values
        # by a finer rule. Both are on [−1, 1] here.
        coarse = 2 * basix.make_quadrature(basix.CellType.interval, degree)[0][:, 0] - 1
        fine, weights = leggauss(
            len(coarse) + int(2 * widths.max() / step) + _SPARE_POINTS_FOR_SINC
        )
        highest = len(coarse) - 1
        coarse_to_fine = legvander(fine, highest) @ np.linalg.inv(legvander(coarse, highest))
        x = self._in_cells((fine + 1) / 2).reshape(len(widths), -1)
        sincs = np.sinc((x - grid[:, None, None]) / step) * np.outer(widths, weights) / (2 * step)
        return float(step), (sincs @ coarse_to_fine).reshape(len(grid), -1)

    def _in_cells(self, reference: np.ndarray) -> np.ndarray:
        """The coordinates of the same points of [0, 1] in every cell, cell after cell."""
        return (self.line[:-1, None] + np.diff(self.line)[:, None] * reference).ravel()

    def _tables(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The basis functions and their derivatives, as [order of the derivative, point, node].

        Point k lies in cell `cells[k]`, at `reference[k]` in [0, 1].
        """
        local = tabulate("interval", self.degree, reference[:, None], 1)[..., self._left_to_right]
        local[1] /= np.diff(self.line)[cells, None]
        tables = np.zeros((2, len(cells), self.degree * (len(self.line) - 1) + 1))
        nodes = self.degree * cells[:, None] + np.arange(self.degree + 1)
        tables[:, np.arange(len(cells))[:, None], nodes] = local
        if not self.periodic:
            return tables[..., 1:-1]
        # The last node is the first one again.
        tables[..., 0] += tables[..., -1]
        return tables[..., :-1]


def lagrange_axes(mesh: Mesh, degree: int) -> list[LagrangeAxis]:
    """The axes whose product is the Lagrange space of that degree on a grid of cubes."""
    assert mesh.lines is not None
    return axes_on(mesh.lines, mesh.periodic, partial(LagrangeAxis, degree=degree))


def axes_on[A](
    lines: Sequence[np.ndarray], periodic: Collection[int], make: Callable[..., A]
) -> list[A]:
    """An axis on each line. Equal ones are the same object, and so share their matrices."""
    axes: list[A] = []
    for k, line in enumerate(lines):
        twins = [
            j for j in range(k) if (j in periodic) == (k in periodic) and _equal(lines[j], line)
        ]
        axes.append(axes[twins[0]] if twins else make(line, periodic=k in periodic))
    return axes


def _equal(line: np.ndarray, other: np.ndarray) -> bool:
    """Whether two lines differ by round-off at most, even in their smallest cell."""
    return len(line) == len(other) and abs(line - other).max() <= _ROUND_OFF * np.diff(line).min()


@dataclass(frozen=True, eq=False)
class WaveAxis:
    """The sine series through the inner points of an evenly spaced `line`.

    A periodic axis has the Fourier series instead, and needs an odd number of cells: then each
    wavenumber but 0 has both a sine and a cosine.
    """

    line: np.ndarray
    periodic: bool = False

    @property
    def nodes(self) -> np.ndarray:
        """The coordinates of the unknowns: neither end, or on a periodic axis only the lower."""
        return self.line[:-1] if self.periodic else self.line[1:-1]

    @property
    def _step(self) -> float:
        return self.line[1] - self.line[0]

    def rule(self, degree: int) -> AxisRule:
        """The trapezoidal rule: on the nodes alone for degree 1, and else with the wall's points.

        The functions vanish on the wall but their slopes do not, so ∫ v′w′ needs those points.
        """
        points = self.nodes if degree == 1 or self.periodic else self.line
        weights = np.where(np.isin(points, self.nodes), 1, 0.5) * self._step
        slopes = np.cos(self._phases(points)) * self.waves @ self._transform
        return AxisRule(points, weights, np.array([self._on_line(points), slopes]))

    def at(self, points: np.ndarray) -> np.ndarray:
        """The basis functions as [point, node]. Beyond the ends they are zero, or repeat."""
        within = points if self.periodic else np.clip(points, self.line[0], self.line[-1])
        return np.sin(self._phases(within)) @ self._transform

    def band_limited(self, degree: int) -> tuple[float, np.ndarray]:
        """The nodes' step, and the matrix that picks the nodes from the points of a rule."""
        return self._step, np.ascontiguousarray(self._on_line(self.rule(degree).points).T)

    @cached_property
    def waves(self) -> np.ndarray:
        """The wavenumber of each function of the series, rising."""
        half_periods = np.arange(1, len(self.nodes) + 1)
        if self.periodic:
            # 0, 2, 2, 4, 4, ...: the constant, then a sine and a cosine of each whole period.
            half_periods = half_periods // 2 * 2
        return np.pi / np.ptp(self.line) * half_periods

    def _on_line(self, points: np.ndarray) -> np.ndarray:
        """The basis functions at points of `line`, as [point, node]: exactly 1 or 0."""
        return (points[:, None] == self.nodes).astype(float)

    def _phases(self, points: np.ndarray) -> np.ndarray:
        """The angles whose sines are the functions of the series, as [point, wave]."""
        phases = np.outer(points - self.line[0], self.waves)
        if self.periodic:
            phases[:, ::2] += np.pi / 2  # These are the cosines.
        return phases

    @cached_property
    def _transform(self) -> np.ndarray:
        """The matrix from nodal values to the coefficients of the waves."""
        # The waves are orthogonal on the nodes, so the inverse is a scaled transpose.
        values = np.sin(self._phases(self.nodes))
        return (values / (values**2).sum(axis=0)).T
