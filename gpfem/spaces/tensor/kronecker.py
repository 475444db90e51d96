"""Sums of Kronecker products of small matrices, one for each axis of a tensor grid."""

from functools import cached_property, reduce
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import even_share
from gpfem.linalg.precision import BothPrecisions
from gpfem.spaces.integrands import Slot
from gpfem.spaces.tensor.products import AxisMatrix, along_x
from gpfem.spaces.tensor.rules import TensorRule

type Product = tuple[tuple[AxisMatrix, ...], np.ndarray]
"""A matrix for each axis, and the matrix by which their product mixes the real components."""

ROUND_OFF = 1e-13
"""Relative differences below this, some hundreds of the machine's ε, are taken for round-off."""


class MatrixCache:
    """The matrices of the Kronecker products, each kept once up to a factor. Not collective.

    Equal matrices are then the same object, by which an operator tells which products it can merge.
    """

    def __init__(self) -> None:
        self._known: list[tuple[np.ndarray, AxisMatrix]] = []
        self._integrals: dict[tuple, tuple[float, AxisMatrix]] = {}

    def integral(
        self, rule: TensorRule, axis: int, test: Slot, trial: Slot, factor: np.ndarray
    ) -> tuple[float, AxisMatrix]:
        """The matrix of ∫ factor × test × trial along one axis, as a number times a kept matrix."""
        test_order = 1 if test.derivative == axis + 1 else 0
        trial_order = 1 if trial.derivative == axis + 1 else 0
        key = rule.axes[axis], test_order, trial_order, factor.tobytes()
        if key not in self._integrals:
            dense = rule.axes[axis].matrix(test_order, trial_order, factor)
            self._integrals[key] = self.as_multiple(dense)
        return self._integrals[key]

    def as_multiple(self, dense: np.ndarray) -> tuple[float, AxisMatrix]:
        """A number and a kept matrix whose product is `dense`. A new matrix is kept from now on."""
        sizes = np.abs(dense)
        size = dense.flat[sizes.argmax()]
        if size == 0:
            size = 1.0
        # Matrices are compared by their products with one vector that has no pattern.
        fingerprint = dense @ np.cos(np.arange(len(dense)) ** 2) / size
        allowed = ROUND_OFF * sizes.sum(axis=1) / abs(size)
        for other, matrix in self._known:
            if len(other) != len(fingerprint):
                continue
            # Round-off decides which of two opposite entries is the largest.
            for sign in (1, -1):
                if (np.abs(sign * fingerprint - other) <= allowed).all():
                    return sign * size, matrix
        matrix = AxisMatrix(dense / size)
        self._known.append((fingerprint, matrix))
        return size, matrix


class _Term(NamedTuple):
    """A product as it is applied. Its diagonal matrices have joined the factors that mix."""

    matrices: list[AxisMatrix | None]
    """None along an axis where nothing is left to do."""
    rows: list[list[tuple[int, BothPrecisions]]]
    """For each real component of the image, those that it is made of, and their factors."""

    def mixed(self, array: np.ndarray) -> np.ndarray:
        """A new array, whose real components are those combinations of `array`'s."""
        mixed = np.empty_like(array)
        # Nearly every row has one entry, and BLAS is slow on so flat a product.
        for ((source, factor), *others), target in zip(self.rows, mixed, strict=True):
            np.multiply(factor.like(array), array[source], out=target)
            for source, factor in others:
                target += factor.like(array) * array[source]
        return mixed


class KroneckerSum:
    """A sum of Kronecker products, which acts on arrays [real component, x, y, z]."""

    def __init__(self, comm: MPI.Comm, products: list[Product], cache: MatrixCache) -> None:
        """The products' matrices must come from the `cache`."""
        self._comm = comm
        self._cache = cache
        self._products: dict[tuple[AxisMatrix, ...], np.ndarray] = {}
        for product, mixing in products:
            self._add_product(product, mixing)
        while self._merge_two():
            pass

    def _add_product(self, product: tuple[AxisMatrix, ...], mixing: np.ndarray) -> None:
        self._products[product] = self._products.get(product, 0) + mixing

    def _merge_two(self) -> bool:
        """Replace some A ⊗ B + A ⊗ C by A ⊗ (B + C), and return whether there was such a pair.

        The two products must differ along one axis only, and mix the components in proportion.
        """
        products = list(self._products.items())
        for k, (first, mixing) in enumerate(products):
            for second, other_mixing in products[:k]:
                differing = [axis for axis, m in enumerate(first) if m is not second[axis]]
                ratio = _ratio(other_mixing, mixing)
                if len(differing) != 1 or ratio is None:
                    continue
                [axis] = differing
                summed = first[axis].dense + ratio * second[axis].dense
                size, merged = self._cache.as_multiple(summed)
                del self._products[first], self._products[second]
                self._add_product((*first[:axis], merged, *first[axis + 1 :]), size * mixing)
                return True
        return False

    @property
    def is_diagonal(self) -> bool:
        """Whether it only scales each unknown, as the mass matrix of a collocation grid does."""
        return all(
            all(matrix.is_diagonal for matrix in product)
            and np.array_equal(mixing, np.diag(mixing.diagonal()))
            for product, mixing in self._products.items()
        )

    def parts(self, array: np.ndarray) -> list[np.ndarray]:
        """New arrays that sum to its product with the array. Collective.

        A matrix along the first or the last axis is applied once, however many products share it.
        """
        dimension = array.ndim - 1
        after_x: dict[AxisMatrix | None, np.ndarray] = {None: array}
        # In a fixed order, since all ranks must exchange for the same matrices.
        firsts = list(dict.fromkeys(term.matrices[0] for term in self._terms if term.matrices[0]))
        if firsts:
            after_x |= zip(firsts, along_x(self._comm, firsts, array), strict=True)
        before_last: dict[AxisMatrix | None, np.ndarray] = {}
        for term in self._terms:
            part = after_x[term.matrices[0]]
            if dimension == 3 and term.matrices[1]:
                part = term.matrices[1].along(2, part)
            part = term.mixed(part)
            last = term.matrices[-1] if dimension > 1 else None
            if last in before_last:
                part += before_last[last]
            before_last[last] = part
        return [last.along(dimension, part) if last else part for last, part in before_last.items()]

    @cached_property
    def _terms(self) -> list[_Term]:
        return [self._term(*product) for product in self._products.items()]

    def _term(self, product: tuple[AxisMatrix, ...], mixing: np.ndarray) -> _Term:
        """A product in the form in which it is applied."""
        constant = np.ones(1)  # It broadcasts along its axis.
        lines = [
            line if matrix.is_diagonal and not matrix.is_identity else constant
            for matrix, line in zip(product, self._own_diagonals(product), strict=True)
        ]
        scale = reduce(np.multiply.outer, lines)
        rows = []
        for row in mixing:
            # A row of zeros keeps one of them, so that its component is written too.
            sources = np.flatnonzero(row).tolist() or [0]
            rows.append([(source, BothPrecisions(row[source] * scale)) for source in sources])
        return _Term([None if matrix.is_diagonal else matrix for matrix in product], rows)

    def diagonal(self, shape: tuple[int, ...]) -> np.ndarray:
        """Its diagonal, as an array of the `shape` that this rank holds."""
        diagonal = np.zeros(shape)
        for product, mixing in self._products.items():
            lines = self._own_diagonals(product)
            diagonal += reduce(np.multiply.outer, [mixing.diagonal(), *lines])
        return diagonal

    def _own_diagonals(self, product: tuple[AxisMatrix, ...]) -> list[np.ndarray]:
        """The diagonal of each matrix; along x only this rank's share."""
        first, *rest = (matrix.dense.diagonal() for matrix in product)
        return [first[even_share(self._comm, len(first))], *rest]


def _ratio(multiple: np.ndarray, base: np.ndarray) -> float | None:
    """The number r with multiple = r × base to round-off, or None if there is none."""
    square = np.vdot(base, base)
    ratio = np.vdot(base, multiple) / square if square else 0.0
    if (np.abs(multiple - ratio * base) <= ROUND_OFF * np.abs(multiple)).all():
        return ratio
    return None
