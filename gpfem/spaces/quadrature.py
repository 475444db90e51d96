"""Quadrature rules on this rank's cells."""

from functools import cache, cached_property
from math import ceil

import basix
import numpy as np

from gpfem.linalg.mpi import anywhere
from gpfem.meshing.elements import CUBE, tabulate
from gpfem.meshing.mesh import ALL, Mesh, determinants, inverses
from gpfem.problem.field import PointFunction
from gpfem.spaces.basis import Basis, make_basis

# Work arrays of this many points stay in the processor's cache.
_POINTS_PER_BATCH = 24_000
# Entries of an inverse Jacobian below this part of its largest are round-off.
_NEGLIGIBLE = 1e-13
# On curved cells, the least degree of a rule for more than two factors, to allow for the Jacobian.
_LEAST_CURVED_DEGREE = 6
# A smooth function is checked by a denser rule, with at most so many points in the whole mesh. More
# would see narrower features, and cost more in every estimate.
_DENSE_POINTS = 400_000
# By dimension, its most points along a cell's edge: a few thousand in the cell at most.
_DENSE_POINTS_ACROSS = {1: 1000, 2: 60, 3: 16}
# With under so many times the points of the space's own rule, it would see nothing new.
_LEAST_GAIN = 2
# Basix takes a third of a second for a Gauss rule of 1000 points, and a hundredth of that for 100.
_HIGHEST_DEGREE = 199


def quadrature_degree(mesh: Mesh, degree: int, factors: int) -> int:
    """The degree of the rule for products of so many functions of that degree. Collective.

    On affine cells it is exact, and from four factors on also for two functions and a quadratic V.
    On other cells no rule is exact, and low degrees are raised to allow for the Jacobian.
    """
    curved = anywhere(mesh.comm, not mesh.affine)
    if factors != 2:
        return max(factors * degree, _LEAST_CURVED_DEGREE) if curved else factors * degree
    needed = 2 * degree
    if mesh.cell in CUBE.values():
        needed += 1  # In the rotation's x ∂u/∂y, the derivative does not lower the degree in x.
    if curved:
        needed += 2
    return needed


def lumping_factor(cell: str, degree: int) -> float:
    """The factor that makes the diagonal of the reference cell's mass matrix sum to its volume."""
    points, weights = _rule(cell, 2 * degree)
    trace = weights @ (tabulate(cell, degree, points)[0] ** 2).sum(axis=1)
    return weights.sum() / trace


@cache
def _rule(cell: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of Basix's rule on the reference cell.

    Beyond any degree that a form needs, an interval gets as many points from rules on equal pieces.
    """
    pieces = ceil(degree / _HIGHEST_DEGREE) if cell == "interval" else 1
    if pieces <= 1:
        return basix.make_quadrature(basix.CellType[cell], degree)
    points, weights = _rule(cell, _HIGHEST_DEGREE)
    tiled = (np.arange(pieces)[:, None, None] + points).reshape(-1, 1)
    return tiled / pieces, np.tile(weights, pieces) / pieces


class Quadrature:
    """The rule of some degree on each of this rank's cells. Nothing here is collective.

    A batch is a slice of the cells, and `batches` covers them all.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh = mesh
        self.reference, self.reference_weights = _rule(mesh.cell, degree)
        step = max(1, _POINTS_PER_BATCH // len(self.reference))
        self.batches = [slice(first, first + step) for first in range(0, len(mesh), step)]
        self._bases: dict[int, Basis] = {}

    def basis(self, degree: int) -> Basis:
        """The Lagrange basis of that degree at the rule's points."""
        if degree not in self._bases:
            self._bases[degree] = make_basis(self.mesh.cell, degree, self.reference)
        return self._bases[degree]

    def points(self, batch: slice) -> np.ndarray:
        """The coordinates of a batch's points, as [cell, point, axis]."""
        return self.mesh.positions(self.reference, batch)

    def sample(self, function: PointFunction, batch: slice) -> np.ndarray:
        """A function's values at a batch's points, as [cell, point]."""
        points = self.points(batch)
        return function(points.reshape(-1, self.mesh.dimension)).reshape(points.shape[:2])

    def coordinate(self, axis: int, batch: slice) -> np.ndarray:
        """One coordinate of a batch's points, as [cell, point]."""
        return self.basis(self.mesh.order).evaluate(self._nodes(batch)[..., axis], 0)

    def weights(self, batch: slice) -> np.ndarray:
        """The weights of a batch's points in the physical cells, as [cell, point]."""
        return self._determinants[batch] * self.reference_weights

    def _nodes(self, batch: slice) -> np.ndarray:
        """The coordinates of the mesh's own nodes, as [cell, node, axis]."""
        return self.mesh.points[self.mesh.nodes[batch]]

    def _jacobians(self, batch: slice) -> np.ndarray:
        """∂x/∂X as [cell, point, axis, direction]. In affine cells one point stands for all."""
        if self.mesh.affine:
            return self.mesh.jacobians(self.reference[:1], batch)
        nodes = self._nodes(batch)
        slopes = self.basis(self.mesh.order).table[1:]
        return np.stack([slope @ nodes for slope in slopes], axis=-1)

    @cached_property
    def _determinants(self) -> np.ndarray:
        """|det ∂x/∂X| in all cells, as [cell, point]."""
        return np.concatenate([np.abs(determinants(self._jacobians(b))) for b in self.batches])

    @cached_property
    def chain_rule(self) -> list[dict[int, np.ndarray]]:
        """The factors in ∂/∂x[axis] = Σₖ factor × ∂/∂X[k], as [axis][k + 1][cell, point].

        A factor that is zero in every cell is left out, as most are on a grid.
        """
        inverse = inverses(self._jacobians(ALL))
        round_off = _NEGLIGIBLE * np.abs(inverse).max(axis=(2, 3))
        factors: list[dict[int, np.ndarray]] = [{} for _ in range(self.mesh.dimension)]
        for axis, k in np.ndindex(inverse.shape[2:]):
            if np.any(np.abs(inverse[:, :, k, axis]) > round_off):
                factors[axis][k + 1] = inverse[:, :, k, axis].copy()
        return factors


def denser_rule(own: Quadrature) -> Quadrature:
    """A rule that sees narrow features between the points of this one; itself, if none is cheap."""
    mesh = own.mesh
    affordable = int((_DENSE_POINTS / mesh.count) ** (1 / mesh.dimension))
    across = min(_DENSE_POINTS_ACROSS[mesh.dimension], affordable)
    if across**mesh.dimension < _LEAST_GAIN * len(own.reference):
        return own
    # Gauss's rule of n points has the degree 2n − 1.
    return Quadrature(mesh, 2 * across - 1)
