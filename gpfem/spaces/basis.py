"""A Lagrange basis at quadrature points, applied to many cells at once.

A derivative is 0 for the value and k + 1 for the derivative along reference axis k.
"""

from functools import cached_property, lru_cache

import numpy as np

from gpfem.meshing.elements import SIMPLEX, tabulate, tensor_indices


class Basis:
    """For any cell: each operation is a product with the whole table."""

    def __init__(self, cell: str, degree: int, points: np.ndarray) -> None:
        self._cell, self._degree, self._points = cell, degree, points

    @cached_property
    def table(self) -> np.ndarray:
        """As [derivative, point, function]."""
        return np.ascontiguousarray(tabulate(self._cell, self._degree, self._points, 1))

    @cached_property
    def pair_places(self) -> np.ndarray:
        """Where `products` puts the entry of a test function and a trial function."""
        size = self.table.shape[2]
        return np.arange(size**2).reshape(size, size)

    def evaluate(self, coefficients: np.ndarray, derivative: int) -> np.ndarray:
        """From [cell, function] to [cell, point]."""
        return coefficients @ self.table[derivative].T

    def integrate(self, values: np.ndarray, derivative: int) -> np.ndarray:
        """The transpose of `evaluate`."""
        return values @ self.table[derivative]

    def products(self, factor: np.ndarray, test: int, trial: int) -> np.ndarray:
        """Σ factor × test × trial over the points, as [cell, pair]; see `pair_places`."""
        weighted = factor[:, None, :] * self.table[test].T
        flat = weighted.reshape(-1, factor.shape[1]) @ self.table[trial]
        return flat.reshape(len(factor), -1)


class TensorBasis(Basis):
    """On a square or a cube a sum over the points factorises into one for each axis.

    The points must be a product rule, with the last axis running fastest.
    """

    def __init__(self, cell: str, degree: int, points: np.ndarray) -> None:
        super().__init__(cell, degree, points)
        dimension, size = points.shape[1], degree + 1
        line = tabulate("interval", degree, np.unique(points[:, :1], axis=0), 1)
        self._factors = [
            [line[int(derivative == axis + 1)] for axis in range(dimension)]
            for derivative in range(dimension + 1)
        ]
        indices = tensor_indices(cell, degree)
        self._places = np.ravel_multi_index(tuple(indices), [size] * dimension)

    @cached_property
    def pair_places(self) -> np.ndarray:
        indices, size = tensor_indices(self._cell, self._degree), self._degree + 1
        return np.ravel_multi_index(
            tuple(size * index[:, None] + index for index in indices), [size**2] * len(indices)
        )

    def products(self, factor: np.ndarray, test: int, trial: int) -> np.ndarray:
        partial, done = factor, 1
        for left, right in zip(self._factors[test][::-1], self._factors[trial][::-1], strict=True):
            pairs = (left[:, :, None] * right[:, None]).reshape(len(left), -1)
            if done == 1:
                partial = partial.reshape(-1, len(pairs)) @ pairs
            else:
                partial = pairs.T @ partial.reshape(-1, len(pairs), done)
            done *= pairs.shape[1]
        return partial.reshape(len(factor), -1)


class HexahedronBasis(TensorBasis):
    """Only in 3D is a table so large that factorising pays for vectors too."""

    def __init__(self, cell: str, degree: int, points: np.ndarray) -> None:
        super().__init__(cell, degree, points)
        self._planes = [np.kron(second, third) for _, second, third in self._factors]
        self._lexicographic = np.argsort(self._places)

    def evaluate(self, coefficients: np.ndarray, derivative: int) -> np.ndarray:
        first, plane = self._factors[derivative][0], self._planes[derivative]
        partial = coefficients[:, self._lexicographic].reshape(-1, plane.shape[1]) @ plane.T
        return (first @ partial.reshape(-1, first.shape[1], len(plane))).reshape(
            len(coefficients), len(self._points)
        )

    def integrate(self, values: np.ndarray, derivative: int) -> np.ndarray:
        first, plane = self._factors[derivative][0], self._planes[derivative]
        partial = first.T @ values.reshape(-1, len(first), len(plane))
        return (partial.reshape(-1, len(plane)) @ plane).reshape(len(values), -1)[:, self._places]


def make_basis(cell: str, degree: int, points: np.ndarray) -> Basis:
    return _basis(cell, degree, points.shape, points.tobytes())


@lru_cache(maxsize=8)
def _basis(cell: str, degree: int, shape: tuple[int, ...], coordinates: bytes) -> Basis:
    points = np.frombuffer(coordinates).reshape(shape)
    line, dimension = np.unique(points[:, 0]), shape[1]
    if cell in SIMPLEX.values() or len(line) ** dimension != len(points):
        return Basis(cell, degree, points)
    if not np.array_equal(
        points.T, line[np.indices([len(line)] * dimension).reshape(dimension, -1)]
    ):
        return Basis(cell, degree, points)
    return (HexahedronBasis if cell == "hexahedron" else TensorBasis)(cell, degree, points)
