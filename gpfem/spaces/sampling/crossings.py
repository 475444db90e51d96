"""Where lines along one axis cross the sides of this rank's cells. Nothing is collective."""

from collections.abc import Sequence

import basix
import numpy as np

from gpfem.meshing.elements import CUBE, SIMPLEX, lagrange, tabulate
from gpfem.meshing.mesh import Mesh, determinants, inverses
from gpfem.meshing.subdivision import lattice

FLATNESS = 3e-4
"""A curved side is cut into flat facets that stay within this part of its size from it."""

# A side's bulge is measured on a lattice with so many cuts.
_CUTS_FOR_BULGE = 4
# A line this far outside a facet, as a part of its size, still crosses it: better twice than never.
_ROUND_OFF = 1e-9


def facets_of(mesh: Mesh) -> np.ndarray:
    """Flat simplices that follow the sides of all cells, as [facet, corner, axis]."""
    dimension = mesh.dimension
    side_cell = (SIMPLEX if mesh.cell in SIMPLEX.values() else CUBE)[dimension - 1]
    facets = [np.empty((0, dimension, dimension))]
    for side in basix.topology(basix.CellType[mesh.cell])[-2]:
        corners = lagrange(mesh.cell, 1).points[side]
        cuts = _cuts_of_side(mesh, side, side_cell)
        for count in np.unique(cuts):
            points, pattern = lattice(side_cell, int(count), SIMPLEX[dimension - 1])
            reference = tabulate(side_cell, 1, points)[0] @ corners
            positions = mesh.positions(reference, np.flatnonzero(cuts == count))
            facets.append(positions[:, pattern].reshape(-1, dimension, dimension))
    return np.concatenate(facets)


def _cuts_of_side(mesh: Mesh, side: list[int], side_cell: str) -> np.ndarray:
    """For one side of each cell, the power of 2 by which to cut its edges."""
    if mesh.affine:
        return np.ones(len(mesh), dtype=int)
    weights = tabulate(side_cell, 1, lattice(side_cell, _CUTS_FOR_BULGE, side_cell)[0])[0]
    corners = mesh.points[mesh.vertices[:, side]]
    curved = mesh.positions(weights @ lagrange(mesh.cell, 1).points[side])
    bulges = np.linalg.norm(curved - weights @ corners, axis=2).max(axis=1)
    if side_cell == "quadrilateral":
        # Its middle lies off a diagonal by a quarter of what the fourth corner lies off the plane.
        edges = corners[:, 1:] - corners[:, :1]
        areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
        bulges += np.abs(determinants(edges)) / areas / 4
    sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    # The bulge falls with the square of the cuts.
    needed = np.sqrt(np.maximum(bulges / (FLATNESS * sizes), 1))
    return 2 ** np.ceil(np.log2(needed)).astype(int)


class Shadows:
    """The facets as seen along an axis, without those that are seen edge-on."""

    def __init__(self, facets: np.ndarray, axis: int) -> None:
        corners = np.delete(facets, axis, axis=2)
        edges = corners[:, 1:] - corners[:, :1]
        sizes = np.ptp(facets, axis=1).max(axis=1)
        seen = np.abs(determinants(edges)) > _ROUND_OFF * sizes ** edges.shape[1]
        margins = _ROUND_OFF * sizes[seen, None]
        self._lows = corners[seen].min(axis=1) - margins
        self._highs = corners[seen].max(axis=1) + margins
        self._origins = corners[seen, 0]
        self._to_weights = inverses(edges[seen])
        self._heights = facets[seen, :, axis]

    def crossings(self, coordinates: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each crossing with the lines through a grid of rising coordinates: its line and height.

        The lines are numbered with the last coordinate counting fastest.
        """
        # Pair each facet with the lines in its bounding box, one coordinate after another.
        facets = np.arange(len(self._origins))
        indices: list[np.ndarray] = []
        for k, x in enumerate(coordinates):
            firsts = np.searchsorted(x, self._lows[facets, k])
            counts = np.searchsorted(x, self._highs[facets, k], "right") - firsts
            within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            indices = [np.repeat(earlier, counts) for earlier in indices]
            indices.append(np.repeat(firsts, counts) + within)
            facets = np.repeat(facets, counts)
        points = np.stack([x[index] for x, index in zip(coordinates, indices, strict=True)], axis=1)
        weights = np.einsum("pa,pac->pc", points - self._origins[facets], self._to_weights[facets])
        weights = np.column_stack([1 - weights.sum(axis=1), weights])
        hit = weights.min(axis=1) >= -_ROUND_OFF
        lines = np.ravel_multi_index(indices, [len(x) for x in coordinates])
        return lines[hit], np.vecdot(weights[hit], self._heights[facets[hit]])
