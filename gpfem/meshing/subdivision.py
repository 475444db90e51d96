"""Cutting each cell into k^d small straight cells, which share their points with the neighbours."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from gpfem.meshing.cells import Cells
from gpfem.meshing.elements import CUBE, SIMPLEX, centre, tabulate
from gpfem.meshing.field import Field
from gpfem.meshing.grid import grid

_POINTS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Subdivision:
    """The points `reference` of each cell of `mesh` have the merged numbers in a row of `numbers`.

    `pattern` joins reference points into small cells of type `cell`, with corners in Basix's order.
    """

    mesh: Cells
    cell: str
    reference: np.ndarray
    pattern: np.ndarray
    numbers: np.ndarray
    size: int

    @cached_property
    def points(self) -> np.ndarray:
        points = np.empty((self.size, self.mesh.dimension))
        for block in blocks(len(self.mesh), len(self.reference)):
            points[self.numbers[block]] = self.mesh.positions(self.reference, block)
        return points

    @cached_property
    def cells(self) -> np.ndarray:
        """The small cells, parent by parent, all positively oriented."""
        cells = self.numbers.take(self.pattern, axis=1)
        cells[self._inverted] = self.numbers[self._inverted].take(self._mirror_pattern, axis=1)
        return cells.reshape(-1, self.pattern.shape[1])

    def origin(self, small: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parents of some small cells, and their corners there as [cell, corner, direction]."""
        parents, rows = np.divmod(small, len(self.pattern))
        inverted = self._inverted[parents, None]
        corners = np.where(inverted, self._mirror_pattern[rows], self.pattern[rows])
        return parents, self.reference[corners]

    def values(self, field: Field) -> np.ndarray:
        """A field on `mesh`, at `points`."""
        values = np.empty(self.size, dtype=complex)
        for block in blocks(len(self.mesh), len(self.reference)):
            values[self.numbers[block]] = field.on_cells(self.reference, block)
        return values

    def average(self, vectors: Callable[[slice], np.ndarray]) -> np.ndarray:
        """The mean over the cells at each point of real vectors given as [cell, point, axis]."""
        sums = np.zeros((self.mesh.dimension, self.size))
        for block in blocks(len(self.mesh), len(self.reference)):
            numbers = self.numbers[block].ravel()
            for total, component in zip(sums, np.moveaxis(vectors(block), -1, 0), strict=True):
                total += np.bincount(numbers, component.ravel(), self.size)
        return (sums / np.bincount(self.numbers.ravel())).T

    @cached_property
    def _inverted(self) -> np.ndarray:
        return determinants(self.mesh.jacobians(centre(self.mesh.cell)[None])[:, 0]) < 0

    @property
    def _mirror_pattern(self) -> np.ndarray:
        return _mirrored(self.cell, self.pattern)


def subdivide(mesh: Cells, cuts: int, triangles: bool = False) -> Subdivision:
    """Cut every edge into `cuts` parts. With `triangles`, also halve small quadrilaterals."""
    cell = "triangle" if triangles else mesh.cell
    reference, pattern = lattice(mesh.cell, cuts, cell)
    numbers = _merged_numbers(mesh, reference, cuts)
    return Subdivision(mesh, cell, reference, pattern, numbers, int(numbers.max()) + 1)


def lattice(cell: str, cuts: int, small_cell: str) -> tuple[np.ndarray, np.ndarray]:
    """Equispaced points of a reference cell, and positively oriented small cells between them."""
    dimension = len(centre(cell))
    box = grid(small_cell, [np.arange(cuts + 1.0)] * dimension)
    points, pattern = box.points, box.nodes
    if cell != CUBE[dimension]:
        # The Kuhn simplices of a cube tile its part x ≥ y ≥ z, which a shear makes the reference.
        points = -np.diff(points, axis=1, append=0)
        inside = (points >= 0).all(axis=1)
        points, pattern = points[inside], (np.cumsum(inside) - 1)[pattern[inside[pattern].all(1)]]
    if small_cell == SIMPLEX[dimension]:
        inverted = determinants(points[pattern[:, 1:]] - points[pattern[:, :1]]) < 0
        pattern[inverted] = _mirrored(small_cell, pattern[inverted])
    return points / cuts, pattern


def cuts_for_points(mesh: Cells, points: float) -> int:
    """The most cuts, and at least one, that make no more than about so many points."""
    cubes = len(mesh) / (1 if mesh.cell in CUBE.values() else factorial(mesh.dimension))
    return max(1, int((points / cubes) ** (1 / mesh.dimension)))


def blocks(cells: int, points_per_cell: int) -> Iterator[slice]:
    """Runs of cells whose points fit in memory together."""
    step = max(1, _POINTS_AT_ONCE // points_per_cell)
    return (slice(start, start + step) for start in range(0, cells, step))


def determinants(matrices: np.ndarray) -> np.ndarray:
    """Like `np.linalg.det` up to 3×3, without its call to LAPACK for each matrix."""
    rows = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(rows) == 1:
        return rows[0, 0]
    if len(rows) == 2:
        return rows[0, 0] * rows[1, 1] - rows[0, 1] * rows[1, 0]
    return (rows[0] * np.cross(rows[1], rows[2], axis=0)).sum(axis=0)


def _mirrored(cell: str, pattern: np.ndarray) -> np.ndarray:
    corners = np.arange(pattern.shape[1])
    return pattern[:, corners ^ 1 if cell in CUBE.values() else [1, 0, *corners[2:]]]


def _merged_numbers(mesh: Cells, reference: np.ndarray, cuts: int) -> np.ndarray:
    """Number the vertices, then the other points that cells share, then the inner points.

    A shared point is known by its whole-number weights on the vertices. Unlike rounded coordinates,
    these need no tolerance and keep the two sides of a slit apart. Random 64-bit labels fold them
    into one key; a million keys clash with odds near 1e-7.
    """
    scale = cuts ** (mesh.dimension if mesh.cell in CUBE.values() else 1)
    weights = np.rint(scale * tabulate(mesh.cell, 1, reference)[0]).astype(np.uint64)
    at_vertex, inner = weights.max(axis=1) == scale, weights.min(axis=1) > 0
    shared = ~at_vertex & ~inner

    numbers = np.empty((len(mesh), len(reference)), dtype=np.int32)
    vertices = mesh.vertices[:, weights[at_vertex].argmax(axis=1)]
    used = np.cumsum(np.bincount(vertices.ravel()) > 0)
    numbers[:, at_vertex] = used[vertices] - 1
    labels = np.random.default_rng(0).integers(2**64, size=len(mesh.points), dtype=np.uint64)
    ranks = _by_first_appearance((labels[mesh.vertices] @ weights[shared].T).ravel())
    numbers[:, shared] = used[-1] + ranks.reshape(len(mesh), -1)
    first_inner = used[-1] + ranks.max(initial=-1) + 1
    numbers[:, inner] = first_inner + np.arange(len(mesh) * inner.sum()).reshape(len(mesh), -1)
    return numbers


def _by_first_appearance(keys: np.ndarray) -> np.ndarray:
    """Number the distinct keys in the order they appear, which keeps neighbours close in memory."""
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=~keys[order[:1]]))
    first = np.minimum.reduceat(order, starts)
    counted = np.cumsum(np.bincount(first))
    numbers = np.empty_like(order)
    numbers[order] = np.repeat(counted[first] - 1, np.diff(starts, append=len(keys)))
    return numbers
