"""What the meshing tests measure on a mesh, without DOLFINx."""

import basix
import numpy as np

from gpfem.meshing.elements import lagrange

CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def volume(cells):
    degree = cells.dimension * cells.order
    points, weights = basix.make_quadrature(basix.CellType[cells.cell], degree)
    return (np.abs(np.linalg.det(cells.jacobians(points))) @ weights).sum()


def wall_points(cells):
    """The nodes of the facets that belong to one cell. Facets match only if all their nodes do."""
    on_facet = lagrange(cells.cell, cells.order).entity_closure_dofs[-2]
    facets = np.sort(cells.nodes[:, on_facet].reshape(-1, len(on_facet[0])), axis=1)
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    assert counts.max() <= 2
    return cells.points[np.unique(facets[counts == 1])]


def least_stretch(skeleton, order):
    """The smallest ratio of curved to straight volume: negative where a cell is inverted."""
    samples = lagrange(skeleton.straight.cell, 3).points
    curved, straight = skeleton.curved(order), skeleton.straight
    ratios = np.linalg.det(curved.jacobians(samples)) / np.linalg.det(straight.jacobians(samples))
    return ratios.min()


def nearest(cells, point):
    """Marks the cell whose corners lie closest to a point."""
    distances = np.linalg.norm(cells.points[cells.vertices].mean(axis=1) - point, axis=1)
    return np.arange(len(cells)) == distances.argmin()
