"""Reference cells and their Lagrange elements."""

from functools import cache, reduce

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
    """The UFL element of vectors with so many components, each of them in `lagrange`."""
    return basix.ufl.blocked_element(basix.ufl.wrap_element(lagrange(cell, degree)), (components,))


def tabulate(cell: str, degree: int, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """The basis at reference points, as [value or first derivative, point, function]."""
    if cell in SIMPLEX.values():
        element = lagrange(cell, degree)
        if not len(points):
            # Basix asserts that it has a point, and so ends the process where assertions are on.
            return np.empty((1 + derivatives * element.points.shape[1], 0, element.dim))
        return element.tabulate(derivatives, np.ascontiguousarray(points))[..., 0]
    # Multiply 1D tables: Basix would spend the square of the number of functions on each point.
    factors = [
        tabulate("interval", degree, points[:, axis, None], derivatives).take(indices, axis=2)
        for axis, indices in enumerate(tensor_indices(cell, degree))
    ]
    table = np.empty((1 + derivatives * len(factors), *factors[0].shape[1:]))
    for derivative, row in enumerate(table):
        # Derivative k + 1 takes the slopes along axis k, and the values along the others.
        lines = [f[1] if derivative == axis + 1 else f[0] for axis, f in enumerate(factors)]
        np.multiply(lines[0], lines[1], out=row)
        if len(lines) == 3:
            row *= lines[2]
    return table


@cache
def tensor_indices(cell: str, degree: int) -> np.ndarray:
    """The 1D factors of each basis function of a square or cube, as indices [axis, function]."""
    if cell == "interval":
        return np.arange(degree + 1)[None]
    family, kind = basix.ElementFamily.P, basix.CellType[cell]
    order = basix.finite_element.tp_dof_ordering(
        family, kind, degree, NODES, basix.DPCVariant.unset, False
    )
    return np.array(np.unravel_index(order, [degree + 1] * len(centre(cell))))


@cache
def lexicographic_indices(cell: str, degree: int) -> np.ndarray:
    """The place of each node of a square or cube along each axis, as [axis, node], from 0 up."""
    places = np.argsort(np.argsort(lagrange("interval", degree).points[:, 0]))
    return places[tensor_indices(cell, degree)]


def cells_per_cube(cell: str) -> int:
    """How many cells of this type a grid cuts each of its cubes into."""
    return {"triangle": 2, "tetrahedron": 6}.get(cell, 1)


def centre(cell: str) -> np.ndarray:
    """The centroid of the reference cell."""
    return lagrange(cell, 1).points.mean(axis=0)


def distance_outside(cell: str, points: np.ndarray) -> np.ndarray:
    """How far reference points lie beyond the cell's sides; negative inside."""
    # NumPy is slow to reduce so short an axis by itself.
    far_side = reduce(np.add if cell in SIMPLEX.values() else np.maximum, points.T)
    return np.maximum(-reduce(np.minimum, points.T), far_side - 1)
