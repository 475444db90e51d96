"""Checks that the cells of a mesh from outside tile their domain.

Either orientation of a cell is fine, and mesh generators mix them. A cell is inverted if its map
folds, or if it lies on the same side of a facet as its neighbour.
"""

import basix
import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.elements import centre, distance_outside, lagrange
from gpfem.meshing.location import locate
from gpfem.meshing.mesh import Mesh


def check_cells(cells: Mesh) -> None:
    """Refuse cells without volume, and cells whose Jacobian changes sign."""
    middle = centre(cells.cell)
    if cells.order == 1 and cells.nodes.shape[1] == cells.dimension + 1:
        samples = middle[None]
    else:
        # Just inside, since a corner between two sides on one smooth wall opens to 180°.
        samples = middle + 0.98 * (lagrange(cells.cell, 2 * cells.order).points - middle)
    for chunk in cells.blocks(len(samples)):
        jacobians = cells.jacobians(samples, chunk)
        volumes = np.linalg.det(jacobians)
        negligible = 1e-12 * np.abs(jacobians).max(axis=(1, 2, 3)) ** cells.dimension
        where = cells.positions(middle[None], chunk)[:, 0]
        _refuse(
            where[np.abs(volumes).max(axis=1) <= negligible], "a degenerate cell, of no volume,"
        )
        folded = (volumes.min(axis=1) <= 0) & (volumes.max(axis=1) >= 0)
        _refuse(where[folded], "an inverted cell, folded over itself,")


def check_uncrossed(quadrilaterals: Mesh) -> None:
    """Refuse a bow tie, which no diagonal halves. One corner may point inwards, but not two."""
    turns = np.linalg.det(quadrilaterals.jacobians(lagrange("quadrilateral", 1).points))
    crossed = ((turns > 0).sum(axis=1) == 2) & ((turns < 0).sum(axis=1) == 2)
    where = quadrilaterals.positions(centre("quadrilateral")[None])[:, 0]
    _refuse(where[crossed], "an inverted cell, folded over itself,")


def check_joints(cells: Mesh) -> None:
    """Refuse neighbours that do not fit, and walls with cells on both sides."""
    facets = np.array(basix.topology(basix.CellType[cells.cell])[-2])
    middles = lagrange(cells.cell, 1).points[facets].mean(axis=1)
    where = cells.positions(middles).reshape(-1, cells.dimension)
    corners = np.sort(cells.vertices[:, facets].reshape(len(where), -1), axis=1)
    ranked = np.lexsort(corners.T)
    shared = (corners[ranked[1:]] == corners[ranked[:-1]]).all(axis=1)
    one, other = ranked[:-1][shared], ranked[1:][shared]
    _refuse(where[ranked[1:-1][shared[1:] & shared[:-1]]], "more than two cells on one facet")

    normals = _outward_normals(cells, middles)
    folded = np.einsum("fi,fi->f", normals[one], normals[other]) > 0
    _refuse(where[one[folded]], "an inverted cell, which overlaps its neighbour,")
    on_facets = lagrange(cells.cell, cells.order).entity_closure_dofs[-2]
    nodes = np.sort(cells.nodes[:, on_facets].reshape(len(where), -1), axis=1)
    apart = (nodes[one] != nodes[other]).any(axis=1)
    _refuse(where[one[apart]], "curved cells that disagree on their common side")

    wall = np.delete(np.arange(len(where)), np.concatenate([one, other]))
    beyond = where[wall] + 1e-3 * normals[wall] / (normals[wall] ** 2).sum(axis=1, keepdims=True)
    found, reference = locate(cells, beyond)
    _refuse(
        where[wall[(found >= 0) & (distance_outside(cells.cell, reference) < 1e-6)]],
        "parts that touch or overlap without sharing nodes, which would make an inner wall (join "
        "them with Gmsh's BooleanFragments or Coherence),",
    )


def _outward_normals(cells: Mesh, middles: np.ndarray) -> np.ndarray:
    """A row for each facet of each cell, about as long as the inverse of the cell's height."""
    reference = basix.cell.facet_outward_normals(basix.CellType[cells.cell])
    normals = [
        np.einsum("cfji,fj->cfi", np.linalg.inv(cells.jacobians(middles, chunk)), reference)
        for chunk in cells.blocks(cells.nodes.shape[1])
    ]
    return np.concatenate(normals).reshape(-1, cells.dimension)


def _refuse(places: np.ndarray, fault: str) -> None:
    if len(places):
        raise InputError(f"has {fault} near ({', '.join(f'{x:.6g}' for x in places[0])})")
