"""From elements as a file lists them to `Mesh`, over the same domain.

Neighbours may get a copy each of a node that they share, so the result needs welding.
"""

from itertools import count

import basix
import numpy as np

from gpfem.meshing.elements import centre, lagrange, tabulate
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.readers.soundness import check_uncrossed


def order_of(cell: str, nodes: int) -> int:
    """The order of an element with so many nodes, complete or serendipity."""
    return next(order for order in count(1) if lagrange(cell, order).dim >= nodes)


def converted(cell: str, points: np.ndarray, nodes: np.ndarray, reference: np.ndarray) -> Mesh:
    """Column k of `nodes` is at `reference[k]`, which lists a complete equispaced element."""
    order = order_of(cell, len(reference))
    if nodes.shape[1] < len(reference):
        points, nodes = _completed(points, nodes, reference)
    equispaced = basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell], order, basix.LagrangeVariant.equispaced
    )
    columns = np.abs(equispaced.points[:, None] - reference).sum(axis=2).argmin(axis=1)
    cells = Mesh(cell, points, nodes[:, columns], order).part()
    if order > 2:
        # The same polynomial map, by its values at the Gauss–Lobatto nodes.
        corners = lagrange(cell, 1).dim
        basis = equispaced.tabulate(0, lagrange(cell, order).points[corners:])[0, ..., 0]
        cells.points[cells.nodes[:, corners:]] = basis @ cells.points[cells.nodes]
    return cells


def with_halved(triangles: Mesh, quadrilaterals: Mesh) -> Mesh:
    """The triangles, and two more for each quadrilateral, cut through its widest corner."""
    check_uncrossed(quadrilaterals)
    order = triangles.order
    square = lagrange("quadrilateral", 1).points
    barycentric = tabulate("triangle", 1, lagrange("triangle", order).points)[0]
    rising = np.isin(_angles(quadrilaterals).argmax(axis=1), (0, 3))
    halves = []
    for chosen, pair in ((rising, [[0, 1, 3], [0, 3, 2]]), (~rising, [[0, 1, 2], [3, 2, 1]])):
        corners = quadrilaterals.points[quadrilaterals.vertices[chosen]]
        for half in pair:
            reference = barycentric @ square[half]
            # Only the departure from the bilinear map bends a half, so straight cells stay so.
            bilinear = tabulate("quadrilateral", 1, reference)[0] @ corners
            bend = quadrilaterals.positions(reference, chosen) - bilinear
            halves.append(barycentric @ corners[:, half] + bend)
    added = np.concatenate(halves).reshape(-1, 2)
    nodes = len(triangles.points) + np.arange(len(added)).reshape(-1, len(barycentric))
    return Mesh(
        "triangle", np.vstack([triangles.points, added]), np.vstack([triangles.nodes, nodes]), order
    )


def _angles(quadrilaterals: Mesh) -> np.ndarray:
    """The inner angles, from 0 to 2π, as [cell, corner]."""
    orientation = np.sign(np.linalg.det(quadrilaterals.jacobians(centre("quadrilateral")[None])))
    jacobians = quadrilaterals.jacobians(lagrange("quadrilateral", 1).points)
    cosines = jacobians.prod(axis=3).sum(axis=2) * [1, -1, -1, 1]
    return np.arctan2(orientation * np.linalg.det(jacobians), cosines) % (2 * np.pi)


def _completed(
    points: np.ndarray, nodes: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add the face and cell centres that serendipity cells lack. Both formats list these last."""
    given = nodes.shape[1]
    # The serendipity space has the monomials in which at most one variable is squared.
    powers = np.array([p for p in np.ndindex((3,) * points.shape[1]) if p.count(2) <= 1])
    monomials = (reference[:, None] ** powers).prod(axis=2)
    centres = monomials[given:] @ np.linalg.inv(monomials[:given]) @ points[nodes]
    added = len(points) + np.arange(centres[..., 0].size).reshape(len(nodes), -1)
    return np.vstack([points, *centres]), np.hstack([nodes, added])
