"""The functions along one axis: Lagrange elements, or sines. Both vanish at its ends."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import basix
import numpy as np

from gpfem.meshing.elements import lagrange, tabulate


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


@dataclass(frozen=True, eq=False)
class LagrangeAxis:
    line: np.ndarray
    degree: int

    @cached_property
    def _order(self) -> np.ndarray:
        """The element's functions from left to right."""
        return np.argsort(lagrange("interval", self.degree).points[:, 0])

    @cached_property
    def nodes(self) -> np.ndarray:
        return self._in_cells(lagrange("interval", self.degree).points[self._order[:-1], 0])[1:]

    def rule(self, degree: int) -> AxisRule:
        reference, weights = basix.make_quadrature(basix.CellType.interval, degree)
        widths = np.diff(self.line)
        cells = np.repeat(np.arange(len(widths)), len(weights))
        tables = self._tables(cells, np.tile(reference[:, 0], len(widths)))
        return AxisRule(self._in_cells(reference[:, 0]), np.outer(widths, weights).ravel(), tables)

    def at(self, points: np.ndarray) -> np.ndarray:
        cells = np.clip(np.searchsorted(self.line, points) - 1, 0, len(self.line) - 2)
        reference = (points - self.line[cells]) / np.diff(self.line)[cells]
        return self._tables(cells, np.clip(reference, 0, 1))[0]

    def _in_cells(self, reference: np.ndarray) -> np.ndarray:
        return (self.line[:-1, None] + np.diff(self.line)[:, None] * reference).ravel()

    def _tables(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        local = tabulate("interval", self.degree, reference[:, None], 1)[..., self._order]
        local[1] /= np.diff(self.line)[cells, None]
        tables = np.zeros((2, len(cells), len(self.nodes) + 2))
        nodes = self.degree * cells[:, None] + np.arange(self.degree + 1)
        tables[:, np.arange(len(cells))[:, None], nodes] = local
        return tables[..., 1:-1]


@dataclass(frozen=True, eq=False)
class SineAxis:
    """The sine series through the inner points of an even `line`."""

    line: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        return self.line[1:-1]

    def rule(self, degree: int) -> AxisRule:
        """Degree 1 is collocation at the nodes. Any other adds the ends, and is exact for ∇v·∇w."""
        points = self.nodes if degree == 1 else self.line
        weights = np.where(np.isin(points, self.nodes), 1, 0.5) * (self.line[1] - self.line[0])
        slopes = (
            np.cos(np.outer(points - self.line[0], self._waves)) * self._waves @ self._transform
        )
        return AxisRule(points, weights, np.array([points[:, None] == self.nodes, slopes]))

    def at(self, points: np.ndarray) -> np.ndarray:
        within = np.clip(points, self.line[0], self.line[-1])
        return np.sin(np.outer(within - self.line[0], self._waves)) @ self._transform

    @cached_property
    def _waves(self) -> np.ndarray:
        return np.pi / np.ptp(self.line) * np.arange(1, len(self.line) - 1)

    @cached_property
    def _transform(self) -> np.ndarray:
        """From values at the nodes to the coefficients of the sines."""
        return 2 / (len(self.line) - 1) * np.sin(np.outer(self._waves, self.nodes - self.line[0]))
