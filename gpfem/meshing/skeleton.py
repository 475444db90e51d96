"""A straight mesh with the map onto its true domain, so that refinement follows a curved wall."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import dolfinx
import numpy as np

from gpfem.meshing.distribution import from_dolfinx, partitioned, raised, to_dolfinx
from gpfem.meshing.elements import SIMPLEX
from gpfem.meshing.location import evaluate
from gpfem.meshing.mesh import Mesh

type Bend = Callable[[np.ndarray], np.ndarray]
"""Maps this rank's points, of shape (n, dimension), to their images. It may be collective."""

# Diagonals that agree to this are equal, so that round-off does not choose how a rectangle is cut.
_EQUAL_DIAGONALS = 1e-9


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A first-order mesh, and a map that is smooth on each of its cells. All collective."""

    straight: Mesh
    bend: Bend | None = None
    """None if `straight` already fills the domain."""
    order: int | None = None
    """The polynomial order of `bend`, if it has one."""

    @classmethod
    def of(cls, mesh: Mesh) -> "Skeleton":
        """The skeleton whose domain stays exactly that of a mesh, straight or curved."""
        if mesh.order == 1:
            return cls(mesh)
        straight = mesh.straightened()
        return cls(straight, _MeshMap(straight, mesh), mesh.order)

    def curved(self, order: int) -> Mesh:
        """The mesh of the domain, of at most this order. Row k is the image of straight's row k."""
        bend = self.bend
        if bend is None:
            return self.straight
        if self.order is not None:
            order = min(order, self.order)
        if isinstance(bend, _MeshMap) and bend.straight is self.straight and order == self.order:
            return bend.curved
        flat = raised(self.straight, order) if order > 1 else self.straight
        return replace(flat, points=bend(flat.points), lines=None)

    def refined(self, marked: np.ndarray | None = None) -> "Skeleton":
        """The skeleton with every edge halved, or only those of the `marked` simplices.

        Then further edges are halved too, as far as the mesh needs to stay conforming.
        """
        cell, dimension = self.straight.cell, self.straight.dimension
        mesh, cells = to_dolfinx(self.straight)
        for entity in range(1, dimension):
            mesh.topology.create_entities(entity)
        # uniform_refine keeps the shape of triangles, but flattens tetrahedra and lacks intervals.
        if marked is None and cell not in ("interval", "tetrahedron"):
            fine = dolfinx.mesh.uniform_refine(mesh)
        elif cell == SIMPLEX[dimension]:
            edges = None if marked is None else _edges_of(mesh, cells[marked])
            fine = dolfinx.mesh.refine(mesh, edges, partitioner=None)[0]
        else:
            raise ValueError(f"a {cell} mesh cannot be refined locally")
        return replace(self, straight=partitioned(from_dolfinx(fine, self.straight.comm)))

    def simplicial(self) -> "Skeleton":
        """The skeleton with quadrilaterals cut along their shorter diagonal; other cells stay."""
        if self.straight.cell != "quadrilateral":
            return self
        points, nodes = self.straight.points, self.straight.nodes
        rising = np.linalg.norm(points[nodes[:, 3]] - points[nodes[:, 0]], axis=1)
        falling = np.linalg.norm(points[nodes[:, 2]] - points[nodes[:, 1]], axis=1)
        halves = np.where(
            (falling < (1 - _EQUAL_DIAGONALS) * rising)[:, None],
            nodes[:, [0, 1, 2, 3, 2, 1]],
            nodes[:, [0, 1, 3, 0, 3, 2]],
        )
        triangles = replace(self.straight, cell="triangle", nodes=halves.reshape(-1, 3), lines=None)
        return replace(self, straight=triangles)


@dataclass(frozen=True, eq=False)
class _MeshMap:
    """Carries each cell of `straight` onto the cell in the same row of `curved`."""

    straight: Mesh
    curved: Mesh

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The images in the curved mesh of points in the straight one. Collective."""

        def in_curved_cells(cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
            return self.curved.map_each(cells, reference)[0]

        images = evaluate(self.straight, in_curved_cells, points)
        if np.isnan(images).any():
            raise ValueError("a point to be bent lies outside the straight mesh")
        return images


def _edges_of(mesh: dolfinx.mesh.Mesh, cells: np.ndarray) -> np.ndarray:
    """DOLFINx's indices of all the edges of some of its cells."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, 1)
    return dolfinx.mesh.compute_incident_entities(topology, cells.astype(np.int32), topology.dim, 1)
