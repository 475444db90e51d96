"""A straight mesh with the map onto its true domain, so that refinement follows a curved wall."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import dolfinx
import numpy as np

from gpfem.meshing.cells import Cells
from gpfem.meshing.elements import SIMPLEX
from gpfem.meshing.nodes import raised, straightened

type Bend = Callable[[np.ndarray], np.ndarray]
"""Maps points of shape (n, dimension) to their images."""

_POINTS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A first-order mesh, and a map that is smooth on each of its cells."""

    straight: Cells
    bend: Bend | None = None
    """None if `straight` already fills the domain."""
    order: int | None = None
    """The polynomial order of `bend`, if it has one."""

    @classmethod
    def of(cls, cells: Cells) -> "Skeleton":
        """The skeleton whose domain stays exactly that of a mesh, straight or curved."""
        if cells.order == 1:
            return cls(cells)
        straight = straightened(cells)
        return cls(straight, _MeshMap(straight, cells), cells.order)

    def curved(self, order: int) -> Cells:
        """The mesh of the domain, of at most this order. Row k is the image of straight's row k."""
        bend = self.bend
        if bend is None:
            return self.straight
        order = min(order, self.order or order)
        if isinstance(bend, _MeshMap) and bend.straight is self.straight and order == self.order:
            return bend.curved
        flat = raised(self.straight, order)
        return Cells(flat.cell, bend(flat.points), flat.nodes, order)

    def refined(self, marked: np.ndarray | None = None) -> "Skeleton":
        """Halve every edge, or the edges of the marked simplices and what conformity then needs."""
        cell, dimension = self.straight.cell, self.straight.dimension
        mesh = self.straight.serial
        for entity in range(1, dimension):
            mesh.topology.create_entities(entity)
        # uniform_refine keeps the shape of triangles, but flattens tetrahedra and lacks intervals.
        if marked is None and cell not in ("interval", "tetrahedron"):
            fine = dolfinx.mesh.uniform_refine(mesh)
        elif cell == SIMPLEX[dimension]:
            edges = None if marked is None else _edges_of(mesh, marked)
            fine = dolfinx.mesh.refine(mesh, edges, partitioner=None)[0]
        else:
            raise ValueError(f"a {cell} mesh cannot be refined locally")
        points = fine.geometry.x[:, :dimension].copy()
        nodes = fine.geometry.dofmaps[0].astype(np.int64)
        return replace(self, straight=Cells(cell, points, nodes))

    def simplicial(self) -> "Skeleton":
        """Cut quadrilaterals in two along the shorter diagonal. Other cells stay as they are."""
        if self.straight.cell != "quadrilateral":
            return self
        points, nodes = self.straight.points, self.straight.nodes
        rising = np.linalg.norm(points[nodes[:, 3]] - points[nodes[:, 0]], axis=1)
        falling = np.linalg.norm(points[nodes[:, 2]] - points[nodes[:, 1]], axis=1)
        # The margin keeps round-off from choosing between the equal diagonals of a rectangle.
        halves = np.where(
            (falling < (1 - 1e-9) * rising)[:, None],
            nodes[:, [0, 1, 2, 3, 2, 1]],
            nodes[:, [0, 1, 3, 0, 3, 2]],
        )
        return replace(self, straight=Cells("triangle", points, halves.reshape(-1, 3)))


@dataclass(frozen=True, eq=False)
class _MeshMap:
    """Carries each cell of `straight` onto the cell in the same row of `curved`."""

    straight: Cells
    curved: Cells

    def __call__(self, points: np.ndarray) -> np.ndarray:
        images = np.empty_like(points)
        for start in range(0, len(points), _POINTS_AT_ONCE):
            chunk = slice(start, start + _POINTS_AT_ONCE)
            cells, reference = self.straight.locate(points[chunk])
            if (cells < 0).any():
                raise ValueError("a point to be bent lies outside the straight mesh")
            images[chunk] = self.curved.map_each(cells, reference)[0]
        return images


def _edges_of(mesh: dolfinx.mesh.Mesh, marked: np.ndarray) -> np.ndarray:
    topology = mesh.topology
    cells = np.flatnonzero(marked[topology.original_cell_index]).astype(np.int32)
    topology.create_connectivity(topology.dim, 1)
    return dolfinx.mesh.compute_incident_entities(topology, cells, topology.dim, 1)
