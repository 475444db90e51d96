"""Cutting each cell into k^d small straight cells, which share their points with the neighbours."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpfem.linalg.exchange import Numbering, scrambled
from gpfem.meshing.elements import CUBE, SIMPLEX, cells_per_cube, centre, tabulate
from gpfem.meshing.grid import grid
from gpfem.meshing.mesh import Mesh, determinants


@dataclass(frozen=True, eq=False)
class Subdivision:
    """The points `reference` of each cell of `mesh` have the merged numbers in a row of `numbers`.

    `pattern` joins reference points into small cells of type `cell`, with corners in Basix's order.
    `numbering` merges this rank's points with those of the others.
    """

    mesh: Mesh
    cell: str
    reference: np.ndarray
    pattern: np.ndarray
    numbers: np.ndarray
    numbering: Numbering

    @property
    def size(self) -> int:
        return len(self.numbering.numbers)

    @cached_property
    def points(self) -> np.ndarray:
        points = np.empty((self.size, self.mesh.dimension))
        for block in self.mesh.blocks(len(self.reference)):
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

    def values(self, on_cells: Callable[[np.ndarray, slice], np.ndarray]) -> np.ndarray:
        """A continuous complex function at `points`, the same on each rank. Collective."""
        values = np.empty(self.size, dtype=complex)
        for block in self.mesh.blocks(len(self.reference)):
            values[self.numbers[block]] = on_cells(self.reference, block)
        return self.numbering.agree(values)

    def average(self, vectors: Callable[[slice], np.ndarray]) -> np.ndarray:
        """The mean at each point of real vectors given as [cell, point, axis]. Collective."""
        sums = np.zeros((self.size, self.mesh.dimension + 1))
        for block in self.mesh.blocks(len(self.reference)):
            numbers = self.numbers[block].ravel()
            for axis, component in enumerate(np.moveaxis(vectors(block), -1, 0)):
                sums[:, axis] += np.bincount(numbers, component.ravel(), self.size)
        sums[:, -1] = np.bincount(self.numbers.ravel())
        sums = self.numbering.combine(sums)
        return sums[:, :-1] / sums[:, -1:]

    @cached_property
    def _inverted(self) -> np.ndarray:
        return determinants(self.mesh.jacobians(centre(self.mesh.cell)[None])[:, 0]) < 0

    @property
    def _mirror_pattern(self) -> np.ndarray:
        return _mirrored(self.cell, self.pattern)


def subdivide(mesh: Mesh, cuts: int, triangles: bool = False) -> Subdivision:
    """Cut every edge into `cuts` parts. With `triangles`, also halve quadrilaterals. Collective."""
    cell = "triangle" if triangles else mesh.cell
    reference, pattern = lattice(mesh.cell, cuts, cell)
    numbers, labels = _merged_numbers(mesh, reference, cuts)
    at_seam = np.zeros(len(labels), dtype=bool)
    at_seam[numbers[np.isin(mesh.vertices, mesh.numbering.shared).any(axis=1)]] = True
    return Subdivision(
        mesh, cell, reference, pattern, numbers, Numbering(mesh.comm, labels, at_seam)
    )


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


def cuts_for_points(mesh: Mesh, points: float) -> int:
    """The most cuts, and at least one, that make no more than about so many points. Collective."""
    return max(1, int((points * cells_per_cube(mesh.cell) / mesh.count) ** (1 / mesh.dimension)))


def _mirrored(cell: str, pattern: np.ndarray) -> np.ndarray:
    corners = np.arange(pattern.shape[1])
    return pattern[:, corners ^ 1 if cell in CUBE.values() else [1, 0, *corners[2:]]]


def _merged_numbers(mesh: Mesh, reference: np.ndarray, cuts: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the vertices, then the other points that cells share, then the inner points.

    Also returns each point's label. A shared point is known by its whole-number weights on the
    vertices. Unlike rounded coordinates, these need no tolerance and keep a slit's sides apart.
    """
    scale = cuts ** (mesh.dimension if mesh.cell in CUBE.values() else 1)
    weights = np.rint(scale * tabulate(mesh.cell, 1, reference)[0]).astype(np.uint64)
    at_vertex, inner = weights.max(axis=1) == scale, weights.min(axis=1) > 0
    shared, names = ~at_vertex & ~inner, scrambled(mesh.labels)

    numbers = np.empty((len(mesh), len(reference)), dtype=np.int32)
    vertices = mesh.vertices[:, weights[at_vertex].argmax(axis=1)]
    used = np.bincount(vertices.ravel(), minlength=len(names)) > 0
    numbers[:, at_vertex] = np.cumsum(used)[vertices] - 1
    keys = names[mesh.vertices] @ weights[shared].T
    distinct, first, places = np.unique(keys, return_index=True, return_inverse=True)
    # In the order of their first appearance, neighbours stay close in memory.
    order = np.argsort(first)
    numbers[:, shared] = used.sum() + np.argsort(order)[places]
    own = (names[mesh.vertices] @ weights[inner].T).ravel()
    numbers[:, inner] = (
        used.sum() + len(order) + np.arange(len(own)).reshape(len(mesh), inner.sum())
    )
    return numbers, np.concatenate([scale * names[used], distinct[order], own])
