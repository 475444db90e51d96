"""The functions along one axis: Lagrange elements or waves. They vanish at its ends, or repeat."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import basix
import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from gpfem.meshing.elements import lagrange, tabulate
from gpfem.meshing.mesh import Mesh

# An even grid's step over the finest cell's mean one, and its most points for each node.
_EVEN_STEP, _MOST_EVEN = 1.25, 2


class AxisRule(NamedTuple):
    points: np.ndarray
    weights: np.ndarray
    tables: np.ndarray
    """The values and the derivatives there, as [0 or 1, point, node]."""

    def matrix(self, test: int, trial: int, factor: np.ndarray | float = 1.0) -> np.ndarray:
        return self.tables[test].T @ ((self.weights * factor)[:, None] * self.tables[trial])


class Axis(Protocol):
    @property
    def nodes(self) -> np.ndarray:
        """Where the unknowns lie."""

    def rule(self, degree: int) -> AxisRule: ...

    def at(self, points: np.ndarray) -> np.ndarray:
        """The nodal functions anywhere, as [point, node]."""

    def band_limited(self, degree: int) -> tuple[float, np.ndarray]:
        """The step of an even grid as fine as the nodes, and the projection onto its sincs.

        That takes values at the points of a rule, as [grid point, point].
        """


@dataclass(frozen=True, eq=False)
class LagrangeAxis:
    line: np.ndarray
    degree: int
    periodic: bool = False

    @cached_property
    def _order(self) -> np.ndarray:
        """The element's functions from left to right."""
        return np.argsort(lagrange("interval", self.degree).points[:, 0])

    @cached_property
    def nodes(self) -> np.ndarray:
        reference = lagrange("interval", self.degree).points[self._order[:-1], 0]
        return self._in_cells(reference)[not self.periodic :]

    def rule(self, degree: int) -> AxisRule:
        reference, weights = basix.make_quadrature(basix.CellType.interval, degree)
        widths = np.diff(self.line)
        cells = np.repeat(np.arange(len(widths)), len(weights))
        tables = self._tables(cells, np.tile(reference[:, 0], len(widths)))
        return AxisRule(self._in_cells(reference[:, 0]), np.outer(widths, weights).ravel(), tables)

    def at(self, points: np.ndarray) -> np.ndarray:
        if self.periodic:
            points = self.line[0] + (points - self.line[0]) % np.ptp(self.line)
        cells = np.clip(np.searchsorted(self.line, points) - 1, 0, len(self.line) - 2)
        reference = (points - self.line[cells]) / np.diff(self.line)[cells]
        return self._tables(cells, np.clip(reference, 0, 1))[0]

    def band_limited(self, degree: int) -> tuple[float, np.ndarray]:
        widths, length = np.diff(self.line), np.ptp(self.line)
        count = min(length / widths.min() * self.degree / _EVEN_STEP, _MOST_EVEN * len(self.nodes))
        grid, step = np.linspace(self.line[0], self.line[-1], int(count) + 3, retstep=True)
        # In a wide cell the rule cannot follow a sinc, so integrate the interpolant of its values.
        points = basix.make_quadrature(basix.CellType.interval, degree)[0][:, 0]
        fine, weights = leggauss(len(points) + int(2 * widths.max() / step) + 8)
        interpolants = legvander(fine, len(points) - 1) @ np.linalg.inv(
            legvander(2 * points - 1, len(points) - 1)
        )
        x = self._in_cells((fine + 1) / 2).reshape(len(widths), -1)
        sincs = np.sinc((x - grid[:, None, None]) / step) * np.outer(widths, weights) / (2 * step)
        return float(step), (sincs @ interpolants).reshape(len(grid), -1)

    def _in_cells(self, reference: np.ndarray) -> np.ndarray:
        return (self.line[:-1, None] + np.diff(self.line)[:, None] * reference).ravel()

    def _tables(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        local = tabulate("interval", self.degree, reference[:, None], 1)[..., self._order]
        local[1] /= np.diff(self.line)[cells, None]
        tables = np.zeros((2, len(cells), self.degree * (len(self.line) - 1) + 1))
        nodes = self.degree * cells[:, None] + np.arange(self.degree + 1)
        tables[:, np.arange(len(cells))[:, None], nodes] = local
        tables[..., 0] += tables[..., -1]
        return tables[..., not self.periodic : -1]


def lagrange_axes(mesh: Mesh, degree: int) -> list[LagrangeAxis]:
    assert mesh.lines is not None
    return [LagrangeAxis(line, degree, k in mesh.periodic) for k, line in enumerate(mesh.lines)]


@dataclass(frozen=True, eq=False)
class WaveAxis:
    """The sine series through the inner points of an even `line`, or the Fourier series.

    That needs an odd number of cells.
    """

    line: np.ndarray
    periodic: bool = False

    @property
    def nodes(self) -> np.ndarray:
        return self.line[not self.periodic : -1]

    def rule(self, degree: int) -> AxisRule:
        """Degree 1 is collocation at the nodes. Any other adds the ends, and is exact for ∇v·∇w."""
        points = self.nodes if degree == 1 or self.periodic else self.line
        weights = np.where(np.isin(points, self.nodes), 1, 0.5) * (self.line[1] - self.line[0])
        slopes = np.cos(self._phases(points)) * self.waves @ self._transform
        return AxisRule(points, weights, np.array([points[:, None] == self.nodes, slopes]))

    def at(self, points: np.ndarray) -> np.ndarray:
        within = points if self.periodic else np.clip(points, self.line[0], self.line[-1])
        return np.sin(self._phases(within)) @ self._transform

    def band_limited(self, degree: int) -> tuple[float, np.ndarray]:
        return self.line[1] - self.line[0], (self.nodes[:, None] == self.rule(degree).points) * 1.0

    @cached_property
    def waves(self) -> np.ndarray:
        """The wavenumbers, rising."""
        numbers = np.arange(1, len(self.nodes) + 1)
        return np.pi / np.ptp(self.line) * (numbers // 2 * 2 if self.periodic else numbers)

    def _phases(self, points: np.ndarray) -> np.ndarray:
        cosines = self.periodic * (np.arange(len(self.nodes)) % 2 == 0)
        return np.outer(points - self.line[0], self.waves) + np.pi / 2 * cosines

    @cached_property
    def _transform(self) -> np.ndarray:
        """From values at the nodes to the coefficients of the waves, which are orthogonal there."""
        values = np.sin(self._phases(self.nodes))
        return (values / (values**2).sum(axis=0)).T
