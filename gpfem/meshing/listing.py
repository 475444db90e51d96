"""What a mesh file lists, and the cells of the domain among it."""

from dataclasses import dataclass
from typing import Literal

import dolfinx
import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.cells import Cells
from gpfem.meshing.elements import lagrange
from gpfem.meshing.nodes import compacted

MAX_BYTES = 2**30
MAX_CELLS = 5_000_000

DIMENSION = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
# Far beyond any unit of length, and far from where a cell's volume overflows.
_MAX_COORDINATE = 1e30


@dataclass(frozen=True)
class Listing:
    """Points, and blocks of elements of any type, each a cell's name with rows of point indices."""

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray]]
    node_order: Literal["gmsh", "vtk"]

    def domain(self) -> Cells:
        """The elements of the highest dimension. Stray points, lines and faces are left out."""
        cell, nodes = self._top_block()
        if nodes.min() < 0 or nodes.max() >= len(self.points):
            raise InputError("is damaged: a cell refers to a node that is not there")
        listed = compacted(Cells(cell, self.points, nodes))
        points, nodes = _flattened(listed.points, DIMENSION[cell]), listed.nodes
        order = 1 if nodes.shape[1] == lagrange(cell, 1).dim else 2
        io = dolfinx.io.utils
        permute = io.cell_perm_gmsh if self.node_order == "gmsh" else io.cell_perm_vtk
        columns = np.array(permute(dolfinx.mesh.CellType[cell], lagrange(cell, order).dim))
        if nodes.shape[1] < len(columns):
            points, nodes = _completed(cell, points, nodes, columns)
        return Cells(cell, points, nodes[:, columns], order)

    def _top_block(self) -> tuple[str, np.ndarray]:
        blocks = [(cell, nodes) for cell, nodes in self.blocks if len(nodes)]
        dimension = max((DIMENSION[cell] for cell, _ in blocks), default=0)
        if dimension == 0:
            raise InputError("holds no cells")
        blocks = [(cell, nodes) for cell, nodes in blocks if DIMENSION[cell] == dimension]
        kinds = sorted({f"{cell} with {nodes.shape[1]} nodes" for cell, nodes in blocks})
        if len(kinds) > 1:
            raise InputError(f"has mixed cells ({', '.join(kinds)}); all must be of one type")
        cell = blocks[0][0]
        if cell in ("prism", "pyramid"):
            raise InputError(f"is made of {cell}s; use tetrahedra or hexahedra")
        nodes = np.concatenate([nodes for _, nodes in blocks])
        if len(nodes) > MAX_CELLS:
            raise InputError(f"is too large: {len(nodes):,} cells, and the limit is {MAX_CELLS:,}")
        return cell, nodes


def _flattened(points: np.ndarray, dimension: int) -> np.ndarray:
    """The first coordinates, if the others are constant."""
    if not np.isfinite(points).all():
        raise InputError("has a coordinate that is not finite")
    if (largest := np.abs(points).max()) > _MAX_COORDINATE:
        raise InputError(f"has a coordinate that is too large: {largest:.3g}")
    if points.shape[1] < dimension:
        raise InputError(f"is damaged: it has {dimension}D cells but {points.shape[1]}D points")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > 1e-9 * extent.max()).any():
        found, domain = (
            ("lines that do not run along x", "surface or volume")
            if dimension == 1
            else ("a surface that is not flat, with constant z", "volume")
        )
        raise InputError(
            f"holds only {found}. If this is the domain's wall, put the {domain} in a physical "
            "group too: once there are such groups, Gmsh saves nothing else"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _completed(
    cell: str, points: np.ndarray, nodes: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add the face and cell centres that serendipity cells lack, once for each cell.

    Both file formats list these nodes last.
    """
    given = nodes.shape[1]
    reference = lagrange(cell, 2).points[np.argsort(columns)]
    # The serendipity space has the monomials in which at most one variable is squared.
    powers = np.array([p for p in np.ndindex((3,) * DIMENSION[cell]) if p.count(2) <= 1])
    monomials = (reference[:, None] ** powers).prod(axis=2)
    centres = monomials[given:] @ np.linalg.inv(monomials[:given]) @ points[nodes]
    added = len(points) + np.arange(centres[..., 0].size).reshape(len(nodes), -1)
    return np.vstack([points, *centres]), np.hstack([nodes, added])
