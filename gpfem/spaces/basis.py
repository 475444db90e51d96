"""A Lagrange basis at quadrature points, applied to many cells at once. Nothing is collective.

A derivative is 0 for the value and k + 1 for the derivative along reference axis k.
"""

from functools import cached_property, lru_cache

import numpy as np

from gpfem.meshing.elements import SIMPLEX, tabulate, tensor_indices

# So many bases are kept, which saves tabulating them anew and costs the memory of their tables.
_KEPT_BASES = 8


class Basis:
    """The basis of any cell at some reference points. Each operation multiplies by its table."""

    def __init__(self, cell: str, degree: int, points: np.ndarray) -> None:
        self._cell = cell
        self._degree = degree
        self._points = points

    @cached_property
    def table(self) -> np.ndarray:
        """The basis functions and their first derivatives, as [derivative, point, function]."""
        return np.ascontiguousarray(tabulate(self._cell, self._degree, self._points, 1))

    @cached_property
    def pair_places(self) -> np.ndarray:
        """The entry of a `factored` product for each pair, as [test function, trial function]."""
        size = self.table.shape[2]
        return np.arange(size**2).reshape(size, size)

    def evaluate(self, coefficients: np.ndarray, derivative: int) -> np.ndarray:
        """Values or a derivative, as [cell, point], from the coefficients [cell, function]."""
        return coefficients @ self.table[derivative].T

    def integrate(self, values: np.ndarray, derivative: int) -> np.ndarray:
        """Sums of weighted values [cell, point] times that derivative of each basis function."""
        return values @ self.table[derivative]

    def factored(self, factor: np.ndarray, test: int, trial: int) -> tuple[np.ndarray, np.ndarray]:
        """The element matrices Σ factor × test × trial over the points, as a matrix times a stack.

        `factor` is [cell, point], and `test` and `trial` are derivatives. Of each cell's product,
        counted flat, `pair_places` says which pair of basis functions is where.
        """
        return self.table[test].T, factor[:, :, None] * self.table[trial]


class TensorBasis(Basis):
    """The basis of a square or a cube, which makes element matrices by sum factorisation.

    The points must be a product rule, with the last axis running fastest.
    """

    def __init__(self, cell: str, degree: int, points: np.ndarray) -> None:
        super().__init__(cell, degree, points)
        self._axes = range(1, points.shape[1] + 1)
        """Counted from 1, as derivatives are."""
        self._lines = lines = tabulate("interval", degree, np.unique(points[:, :1], axis=0), 1)
        """The 1D tables of values and of slopes."""
        self._pairs = [
            [np.einsum("pi,pj->ijp", left, right).reshape(-1, len(left)) for right in lines]
            for left in lines
        ]
        """By the orders of their derivatives, the 1D products as [pair of functions, point]."""

    @cached_property
    def pair_places(self) -> np.ndarray:
        """The entry of a `factored` product for each pair, as [test function, trial function].

        The entries run over [test x, trial x, test y, trial y, ...].
        """
        size = self._degree + 1
        pairs = [size * k[:, None] + k for k in tensor_indices(self._cell, self._degree)]
        return np.ravel_multi_index(tuple(pairs), [size**2] * len(pairs))

    def factored(self, factor: np.ndarray, test: int, trial: int) -> tuple[np.ndarray, np.ndarray]:
        """The stack is summed over the later axes, from the last. The matrix sums over x."""
        orders = [(int(axis == test), int(axis == trial)) for axis in self._axes]
        along_x, *later = (self._pairs[left][right] for left, right in orders)
        points = along_x.shape[1]
        stack = factor.reshape(-1, points, 1)
        for pairs in reversed(later):
            summed = stack[..., 0] @ pairs.T if stack.shape[2] == 1 else pairs @ stack
            stack = summed.reshape(-1, points, len(pairs) * stack.shape[2])
        return along_x, stack


class HexahedronBasis(TensorBasis):
    """The basis of a cube, which also evaluates and integrates in two steps: (y, z), and x.

    Only in 3D is the whole table so large that this pays.
    """

    def __init__(self, cell: str, degree: int, points: np.ndarray) -> None:
        super().__init__(cell, degree, points)
        # For each derivative, the 1D tables whose Kronecker product is its table.
        self._factors = [[self._lines[int(axis == k)] for axis in self._axes] for k in range(4)]
        self._planes = [np.kron(y, z) for _, y, z in self._factors]
        # The permutations between Basix's order of the functions and that of a Kronecker product.
        indices = tuple(tensor_indices(cell, degree))
        self._to_basix_order = np.ravel_multi_index(indices, [degree + 1] * 3)
        self._to_product_order = np.argsort(self._to_basix_order)

    def evaluate(self, coefficients: np.ndarray, derivative: int) -> np.ndarray:
        """Values or a derivative, as [cell, point], from the coefficients [cell, function]."""
        line, plane = self._factors[derivative][0], self._planes[derivative]
        partial = coefficients[:, self._to_product_order].reshape(-1, plane.shape[1]) @ plane.T
        values = line @ partial.reshape(-1, line.shape[1], len(plane))
        return values.reshape(len(coefficients), len(self._points))

    def integrate(self, values: np.ndarray, derivative: int) -> np.ndarray:
        """Sums of weighted values [cell, point] times that derivative of each basis function."""
        line, plane = self._factors[derivative][0], self._planes[derivative]
        partial = line.T @ values.reshape(-1, len(line), len(plane))
        sums = partial.reshape(-1, len(plane)) @ plane
        return sums.reshape(len(values), -1)[:, self._to_basix_order]


def make_basis(cell: str, degree: int, points: np.ndarray) -> Basis:
    """The fastest kind of basis that fits the cell and the points. The last few are kept."""
    return _cached_basis(cell, degree, points.shape, points.tobytes())


@lru_cache(maxsize=_KEPT_BASES)
def _cached_basis(cell: str, degree: int, shape: tuple[int, ...], coordinates: bytes) -> Basis:
    """`make_basis`, with the points as bytes since an array cannot be a key."""
    points = np.frombuffer(coordinates).reshape(shape)
    if cell in SIMPLEX.values() or not _is_product_rule(points):
        return Basis(cell, degree, points)
    if cell == "hexahedron":
        return HexahedronBasis(cell, degree, points)
    return TensorBasis(cell, degree, points)


def _is_product_rule(points: np.ndarray) -> bool:
    """Whether the points are one rising line along every axis, with the last running fastest."""
    line = np.unique(points[:, 0])
    dimension = points.shape[1]
    if len(line) ** dimension != len(points):
        return False
    indices = np.indices([len(line)] * dimension).reshape(dimension, -1)
    return np.array_equal(points.T, line[indices])
