"""Renumbering the nodes of a mesh. The cells keep their rows and their local vertex order."""

from dataclasses import replace

import dolfinx
import numpy as np

from gpfem.meshing.cells import Cells
from gpfem.meshing.elements import lagrange, vector_lagrange


def compacted(cells: Cells) -> Cells:
    """The mesh without the points that no cell uses."""
    used, nodes = np.unique(cells.nodes, return_inverse=True)
    return replace(cells, points=cells.points[used], nodes=nodes.reshape(cells.nodes.shape))


def straightened(cells: Cells) -> Cells:
    """The first-order mesh with the same corners."""
    return compacted(Cells(cells.cell, cells.points, cells.vertices))


def raised(straight: Cells, order: int) -> Cells:
    """The same straight cells with the nodes of a higher order, shared between neighbours."""
    if order == 1:
        return straight
    mesh = straight.serial
    space = dolfinx.fem.functionspace(mesh, vector_lagrange(straight.cell, order, 1))
    nodes = np.empty(space.dofmap.list.shape, dtype=np.int64)
    nodes[mesh.topology.original_cell_index] = space.dofmap.list
    points = np.empty((nodes.max() + 1, straight.dimension))
    points[nodes] = straight.positions(lagrange(straight.cell, order).points)
    return Cells(straight.cell, points, nodes, order)
