"""Quadrature rules on this rank's cells."""

from functools import cache, cached_property

import basix
import numpy as np

from gpfem.linalg.mpi import anywhere
from gpfem.meshing.elements import CUBE, tabulate
from gpfem.meshing.mesh import ALL, Mesh, determinants, inverses
from gpfem.problem.field import PointFunction
from gpfem.spaces.basis import Basis, make_basis

# Work arrays of this many points stay in the processor's cache.
_POINTS_PER_BATCH = 24_000


def quadrature_degree(mesh: Mesh, degree: int, factors: int) -> int:
    """Exact on straight cells for products of so many functions, or of two and a quadratic V.

    Collective.
    """
    curved = anywhere(mesh.comm, not mesh.affine)
    if factors == 2:
        return 2 * degree + (mesh.cell in CUBE.values()) + 2 * curved
    return max(factors * degree, 6 * curved)


def lumping_factor(cell: str, degree: int) -> float:
    """Makes the diagonal of the reference cell's mass matrix sum to its volume."""
    points, weights = _rule(cell, 2 * degree)
    return weights.sum() / (weights @ (tabulate(cell, degree, points)[0] ** 2).sum(axis=1))


@cache
def _rule(cell: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    return basix.make_quadrature(basix.CellType[cell], degree)


class Quadrature:
    """One rule, with its geometry as [cell, point]. Nothing here is collective."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh = mesh
        self.reference, self.reference_weights = _rule(mesh.cell, degree)
        step = max(1, _POINTS_PER_BATCH // len(self.reference))
        self.batches = [slice(first, first + step) for first in range(0, len(mesh), step)]
        self._bases: dict[int, Basis] = {}

    def basis(self, degree: int) -> Basis:
        if degree not in self._bases:
            self._bases[degree] = make_basis(self.mesh.cell, degree, self.reference)
        return self._bases[degree]

    def points(self, batch: slice) -> np.ndarray:
        """Positions, as [cell, point, axis]."""
        return self.basis(self.mesh.order).table[0] @ self._nodes(batch)

    def sample(self, function: PointFunction, batch: slice) -> np.ndarray:
        points = self.points(batch)
        return function(points.reshape(-1, self.mesh.dimension)).reshape(points.shape[:2])

    def coordinate(self, axis: int, batch: slice) -> np.ndarray:
        return self.basis(self.mesh.order).evaluate(self._nodes(batch)[..., axis], 0)

    def weights(self, batch: slice) -> np.ndarray:
        return self._volumes[batch] * self.reference_weights

    def _nodes(self, batch: slice) -> np.ndarray:
        return self.mesh.points[self.mesh.nodes[batch]]

    def _jacobians(self, batch: slice) -> np.ndarray:
        if self.mesh.affine:
            return self.mesh.jacobians(self.reference[:1], batch)
        slopes, nodes = self.basis(self.mesh.order).table[1:], self._nodes(batch)
        return np.stack([slope @ nodes for slope in slopes], axis=-1)

    @cached_property
    def _volumes(self) -> np.ndarray:
        return np.concatenate([np.abs(determinants(self._jacobians(b))) for b in self.batches])

    @cached_property
    def chain_rule(self) -> list[dict[int, np.ndarray]]:
        """For each physical axis, the factors of the reference derivatives that contribute."""
        inverse = inverses(self._jacobians(ALL))
        size = np.abs(inverse).max(axis=(2, 3))
        axes = range(self.mesh.dimension)
        return [
            {
                k + 1: inverse[:, :, k, axis].copy()
                for k in axes
                if np.any(np.abs(inverse[:, :, k, axis]) > 1e-13 * size)
            }
            for axis in axes
        ]
