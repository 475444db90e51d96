"""Reference cells and their Lagrange elements."""

from functools import cache

import basix
import basix.ufl
import numpy as np

SIMPLEX = {1: "interval", 2: "triangle", 3: "tetrahedron"}
CUBE = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}

NODES = basix.LagrangeVariant.gll_warped


@cache
def lagrange(cell: str, degree: int) -> basix.finite_element.FiniteElement:
    """The scalar element with Gauss–Lobatto nodes, in Basix's order: vertices first."""
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell], degree, NODES)


def vector_lagrange(cell: str, degree: int, components: int) -> basix.ufl._ElementBase:
    """Copies of `lagrange`, for UFL."""
    return basix.ufl.blocked_element(basix.ufl.wrap_element(lagrange(cell, degree)), (components,))


def tabulate(cell: str, degree: int, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """The basis at reference points, as [value or first derivative, point, function]."""
    if cell in SIMPLEX.values():
        element = lagrange(cell, degree)
        if not len(points):
            # Basix asserts that it has a point, and so ends the process where assertions are on.
            return np.empty((1 + derivatives * element.points.shape[1], 0, element.dim))
        return element.tabulate(derivatives, np.ascontiguousarray(points))[..., 0]
    # Basix would spend the square of the number of functions on each point.
    factors = [
        tabulate("interval", degree, points[:, axis, None], derivatives).take(indices, axis=2)
        for axis, indices in enumerate(tensor_indices(cell, degree))
    ]
    table = np.empty((1 + derivatives * len(factors), *factors[0].shape[1:]))
    for k, row in enumerate(table):
        first, second, *third = (line[int(k == axis + 1)] for axis, line in enumerate(factors))
        np.multiply(first, second, out=row)
        if third:
            row *= third[0]
    return table


@cache
def tensor_indices(cell: str, degree: int) -> np.ndarray:
    """On a square or cube, the interval's functions whose product each is, as [axis, function]."""
    if cell == "interval":
        return np.arange(degree + 1)[None]
    family, kind = basix.ElementFamily.P, basix.CellType[cell]
    order = basix.finite_element.tp_dof_ordering(
        family, kind, degree, NODES, basix.DPCVariant.unset, False
    )
    return np.array(np.unravel_index(order, [degree + 1] * len(centre(cell))))


@cache
def lexicographic_indices(cell: str, degree: int) -> np.ndarray:
    """Like `tensor_indices`, with the interval's functions counted from left to right."""
    places = np.argsort(np.argsort(lagrange("interval", degree).points[:, 0]))
    return places[tensor_indices(cell, degree)]


def cells_per_cube(cell: str) -> int:
    return {"triangle": 2, "tetrahedron": 6}.get(cell, 1)


def centre(cell: str) -> np.ndarray:
    """The centroid of the reference cell."""
    return lagrange(cell, 1).points.mean(axis=0)


def distance_outside(cell: str, points: np.ndarray) -> np.ndarray:
    """How far reference points lie beyond the cell's sides; negative inside."""
    far_side = points.sum(axis=1) if cell in SIMPLEX.values() else points.max(axis=1)
    return np.maximum(-points.min(axis=1), far_side - 1)
