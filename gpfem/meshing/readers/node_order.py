"""Where on the reference cell the nodes of an element lie, in the order that a file lists them."""

import dolfinx
import numpy as np

from gpfem.meshing.elements import SIMPLEX, lagrange

# Gmsh goes round a square, where Basix goes row by row.
_BASIX_CORNERS = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
# The edges and then the faces of each cell, by Gmsh's numbers of their corners.
_SIDES = {
    "interval": {},
    "triangle": {"interval": "01 12 20"},
    "quadrilateral": {"interval": "01 12 23 30"},
    "tetrahedron": {"interval": "01 12 20 30 32 31", "triangle": "021 013 032 312"},
    "hexahedron": {
        "interval": "01 03 04 12 15 23 26 37 45 47 56 67",
        "quadrilateral": "0321 0154 0473 1265 2376 4567",
    },
}


def vtk_nodes(cell: str, order: int) -> np.ndarray:
    """For XDMF, up to second order."""
    points = lagrange(cell, order).points
    columns = dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.CellType[cell], len(points))
    return points[np.argsort(columns)]


def gmsh_nodes(cell: str, order: int) -> np.ndarray:
    """For MSH. DOLFINx knows this order only up to cubic cells, and for no cubic hexahedron."""
    corners = lagrange(cell, 1).points[_BASIX_CORNERS.get(cell, slice(None))]
    return np.array(_nodes(cell, corners, order))


def _nodes(cell: str, corners: np.ndarray, order: int) -> list[np.ndarray]:
    nodes = list(corners)
    for shape, sides in _SIDES[cell].items():
        for side in sides.split():
            nodes += _inner_nodes(shape, corners[[int(corner) for corner in side]], order)
    return nodes + _inner_nodes(cell, corners, order)


def _inner_nodes(cell: str, corners: np.ndarray, order: int) -> list[np.ndarray]:
    """They run along an edge. Elsewhere they are those of a smaller cell of lower order."""
    if cell == "interval":
        return list(np.linspace(corners[0], corners[1], order + 1)[1:-1])
    inner_order = order - (len(corners) if cell in SIMPLEX.values() else 2)
    middle = corners.mean(axis=0)
    if inner_order <= 0:
        return [middle] if inner_order == 0 else []
    return _nodes(cell, middle + inner_order / order * (corners - middle), inner_order)
