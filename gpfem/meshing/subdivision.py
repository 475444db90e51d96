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
    """The small cells into which this rank's cells of a `mesh`, their parents, are cut."""

    mesh: Mesh
    cell: str
    """The type of the small cells."""
    reference: np.ndarray
    """The points in the reference cell at which each parent is cut."""
    pattern: np.ndarray
    """The small cells of one parent, as indices of `reference` in Basix's order of corners."""
    numbers: np.ndarray
    """The index in `points` of each [parent, reference point]. Neighbours share their points."""
    numbering: Numbering
    """Merges this rank's points with those of the others."""

    @property
    def size(self) -> int:
        """The number of points on this rank."""
        return len(self.numbering.numbers)

    @cached_property
    def points(self) -> np.ndarray:
        """The coordinates of this rank's points, as [point, axis]."""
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
        """A continuous complex function at `points`, equal where ranks share one. Collective.

        `on_cells` gives it at reference points in a slice of the parents, as [cell, point].
        """
        values = np.empty(self.size, dtype=complex)
        for block in self.mesh.blocks(len(self.reference)):
            values[self.numbers[block]] = on_cells(self.reference, block)
        return self.numbering.agree(values)

    def average(self, vectors: Callable[[slice], np.ndarray]) -> np.ndarray:
        """At each point, the mean of a vector field over the parents that meet there. Collective.

        `vectors` gives the field in a slice of the parents, as [axis, cell, reference point].
        """
        # The last column counts the parents.
        sums = np.zeros((self.size, self.mesh.dimension + 1))
        for block in self.mesh.blocks(len(self.reference)):
            numbers = self.numbers[block].ravel()
            for axis, component in enumerate(vectors(block)):
                sums[:, axis] += np.bincount(numbers, component.ravel(), self.size)
        sums[:, -1] = np.bincount(self.numbers.ravel())
        sums = self.numbering.combine(sums)
        return sums[:, :-1] / sums[:, -1:]

    @cached_property
    def _inverted(self) -> np.ndarray:
        """Whether each parent's map reverses the orientation."""
        return determinants(self.mesh.jacobians(centre(self.mesh.cell)[None])[:, 0]) < 0

    @property
    def _mirror_pattern(self) -> np.ndarray:
        return _mirrored(self.cell, self.pattern)


def subdivide(mesh: Mesh, cuts: int, triangles: bool = False) -> Subdivision:
    """Cut every edge into `cuts` parts. With `triangles`, also halve quadrilaterals. Collective."""
    cell = "triangle" if triangles else mesh.cell
    reference, pattern = lattice(mesh.cell, cuts, cell)
    numbers, labels = _merged_numbers(mesh, reference, cuts)
    # Only the points of a cell that touches another rank's can be shared with it.
    touches_others = np.isin(mesh.vertices, mesh.numbering.shared).any(axis=1)
    maybe_shared = np.zeros(len(labels), dtype=bool)
    maybe_shared[numbers[touches_others]] = True
    numbering = Numbering(mesh.comm, labels, maybe_shared)
    return Subdivision(mesh, cell, reference, pattern, numbers, numbering)


def lattice(cell: str, cuts: int, small_cell: str) -> tuple[np.ndarray, np.ndarray]:
    """Equispaced points of a reference cell, and positively oriented small cells between them."""
    dimension = len(centre(cell))
    box = grid(small_cell, [np.arange(cuts + 1.0)] * dimension)
    points, pattern = box.points, box.nodes
    if cell != CUBE[dimension]:
        # The Kuhn simplices of a cube tile its part x ≥ y ≥ z, which a shear makes the reference.
        points = -np.diff(points, axis=1, append=0)
        inside = (points >= 0).all(axis=1)
        new_numbers = np.cumsum(inside) - 1
        pattern = new_numbers[pattern[inside[pattern].all(axis=1)]]
        points = points[inside]
    if small_cell == SIMPLEX[dimension]:
        inverted = determinants(points[pattern[:, 1:]] - points[pattern[:, :1]]) < 0
        pattern[inverted] = _mirrored(small_cell, pattern[inverted])
    return points / cuts, pattern


def cuts_for_points(mesh: Mesh, points: float) -> int:
    """The most cuts, and at least one, that make no more than about so many points. Collective."""
    return max(1, int((points * cells_per_cube(mesh.cell) / mesh.count) ** (1 / mesh.dimension)))


def _mirrored(cell: str, pattern: np.ndarray) -> np.ndarray:
    """The same cells [cell, corner] with the opposite orientation."""
    corners = np.arange(pattern.shape[1])
    if cell in CUBE.values():
        return pattern[:, corners ^ 1]  # Reflected in x, which is bit 0 of a corner's index.
    return pattern[:, [1, 0, *corners[2:]]]


def _merged_numbers(mesh: Mesh, reference: np.ndarray, cuts: int) -> tuple[np.ndarray, np.ndarray]:
    """A number for each [cell, reference point], equal where points coincide; and their labels.

    The vertices come first, then the other points on the cells' sides, then the inner points.
    A label is the same on all ranks: it sums the vertices' hashes with the point's whole-number
    weights on them. Unlike rounded coordinates, that needs no tolerance and keeps a slit open.
    """
    scale = cuts**mesh.dimension if mesh.cell in CUBE.values() else cuts
    weights = np.rint(scale * tabulate(mesh.cell, 1, reference)[0]).astype(np.uint64)
    at_vertex = weights.max(axis=1) == scale
    inner = weights.min(axis=1) > 0
    on_side = ~at_vertex & ~inner
    hashes = scrambled(mesh.labels)
    numbers = np.empty((len(mesh), len(reference)), dtype=np.int32)

    vertices = mesh.vertices[:, weights[at_vertex].argmax(axis=1)]
    is_vertex = np.bincount(vertices.ravel(), minlength=len(hashes)) > 0
    numbers[:, at_vertex] = np.cumsum(is_vertex)[vertices] - 1
    vertex_labels = scale * hashes[is_vertex]

    with_repeats = hashes[mesh.vertices] @ weights[on_side].T
    side_labels, places = _by_first_appearance(with_repeats.ravel())
    numbers[:, on_side] = len(vertex_labels) + places.reshape(with_repeats.shape)

    inner_labels = hashes[mesh.vertices] @ weights[inner].T
    first_inner = len(vertex_labels) + len(side_labels)
    numbers[:, inner] = first_inner + np.arange(inner_labels.size).reshape(inner_labels.shape)
    return numbers, np.concatenate([vertex_labels, side_labels, inner_labels.ravel()])


def _by_first_appearance(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in that order, which keeps neighbours close; and each label's place."""
    # Asked for the first indices too, NumPy would take a stable sort, which is far slower.
    distinct, groups = np.unique(labels, return_inverse=True)
    indices = np.arange(len(labels))
    firsts = np.full(len(distinct), len(labels))
    np.minimum.at(firsts, groups, indices)
    is_first = firsts[groups] == indices
    return labels[is_first], np.cumsum(is_first)[firsts[groups]] - 1
