"""Quadrature rules on this rank's cells."""

from functools import cached_property

import basix
import numpy as np

from gpfem.fem.partition import Partition
from gpfem.meshing.cells import Cells
from gpfem.meshing.elements import CUBE, tabulate

# Work arrays of this many points stay in the processor's cache.
_POINTS_PER_BATCH = 24_000


def quadrature_degrees(cells: Cells, degree: int) -> tuple[int, int]:
    """The degrees of `dx2` and `dx4`: exact on straight cells, for a quadratic potential."""
    quadratic = 2 * degree + (cells.cell in CUBE.values())
    return (quadratic, 4 * degree) if cells.affine else (quadratic + 2, max(4 * degree, 6))


class Quadrature:
    """One rule, with its geometry as [cell, point]. Nothing here is collective."""

    def __init__(self, partition: Partition, degree: int) -> None:
        self.cells, self._rows = partition.cells, partition.rows
        self.reference, self.reference_weights = basix.make_quadrature(
            basix.CellType[self.cells.cell], degree
        )
        step = max(1, _POINTS_PER_BATCH // len(self.reference))
        self.batches = [slice(first, first + step) for first in range(0, len(self._rows), step)]
        self._tables: dict[int, np.ndarray] = {}

    def table(self, degree: int) -> np.ndarray:
        """The basis of that degree, as [value or derivative, point, function]."""
        if degree not in self._tables:
            self._tables[degree] = tabulate(self.cells.cell, degree, self.reference, 1).copy()
        return self._tables[degree]

    def points(self, batch: slice) -> np.ndarray:
        """Positions, as [cell, point, axis]."""
        return self.cells.positions(self.reference, self._rows[batch])

    def coordinate(self, axis: int, batch: slice) -> np.ndarray:
        return self.cells.points[self.cells.nodes[self._rows[batch]], axis] @ (
            self.table(self.cells.order)[0].T
        )

    def _jacobians(self, batch: slice) -> np.ndarray:
        where = self.reference[:1] if self.cells.affine else self.reference
        return self.cells.jacobians(where, self._rows[batch])

    @cached_property
    def weights(self) -> np.ndarray:
        volumes = [np.abs(np.linalg.det(self._jacobians(batch))) for batch in self.batches]
        return np.concatenate(volumes) * self.reference_weights

    @cached_property
    def chain_rule(self) -> list[dict[int, np.ndarray]]:
        """For each physical axis, the factors of the reference derivatives that contribute."""
        inverse = np.linalg.inv(self._jacobians(slice(None)))
        size = np.abs(inverse).max(axis=(2, 3))
        axes = range(self.cells.dimension)
        return [
            {
                k + 1: inverse[:, :, k, axis].copy()
                for k in axes
                if np.any(np.abs(inverse[:, :, k, axis]) > 1e-13 * size)
            }
            for axis in axes
        ]
