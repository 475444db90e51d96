"""Quadrature rules on this rank's cells."""

from functools import cache, cached_property

import basix
import numpy as np

from gpfem.fem.basis import Basis, make_basis
from gpfem.fem.partition import Partition
from gpfem.meshing.cells import Cells
from gpfem.meshing.elements import CUBE

# Work arrays of this many points stay in the processor's cache.
_POINTS_PER_BATCH = 24_000


def quadrature_degrees(cells: Cells, degree: int) -> tuple[int, int]:
    """The degrees of `dx2` and `dx4`: exact on straight cells, for a quadratic potential."""
    quadratic = 2 * degree + (cells.cell in CUBE.values())
    return (quadratic, 4 * degree) if cells.affine else (quadratic + 2, max(4 * degree, 6))


@cache
def _rule(cell: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    return basix.make_quadrature(basix.CellType[cell], degree)


class Quadrature:
    """One rule, with its geometry as [cell, point]. Nothing here is collective."""

    def __init__(self, partition: Partition, degree: int) -> None:
        self.cells, self._rows = partition.cells, partition.rows
        self.reference, self.reference_weights = _rule(self.cells.cell, degree)
        step = max(1, _POINTS_PER_BATCH // len(self.reference))
        self.batches = [slice(first, first + step) for first in range(0, len(self._rows), step)]
        self._bases: dict[int, Basis] = {}

    def basis(self, degree: int) -> Basis:
        if degree not in self._bases:
            self._bases[degree] = make_basis(self.cells.cell, degree, self.reference)
        return self._bases[degree]

    def points(self, batch: slice) -> np.ndarray:
        """Positions, as [cell, point, axis]."""
        return self.basis(self.cells.order).table[0] @ self._nodes(batch)

    def coordinate(self, axis: int, batch: slice) -> np.ndarray:
        return self.basis(self.cells.order).evaluate(self._nodes(batch)[..., axis], 0)

    def _nodes(self, batch: slice) -> np.ndarray:
        return self.cells.points[self.cells.nodes[self._rows[batch]]]

    def _jacobians(self, batch: slice) -> np.ndarray:
        if self.cells.affine:
            return self.cells.jacobians(self.reference[:1], self._rows[batch])
        slopes, nodes = self.basis(self.cells.order).table[1:], self._nodes(batch)
        return np.stack([slope @ nodes for slope in slopes], axis=-1)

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
