"""A growing set of distributed vectors, as the columns of SLEPc's BV. Everything is collective."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from gpfem.linalg.vectors import Vectors

# A combination of unit columns whose squared norm is below this is round-off.
_DEPENDENT = 1e-13


class Basis:
    """Columns that last as long as the `scope`. Beyond the `capacity`, each one costs a copy."""

    def __init__(self, scope: Vectors, capacity: int) -> None:
        self._comm = scope.comm
        self._vec = scope.vec()
        self._columns = scope.keep(SLEPc.BV().create(scope.comm))
        self._columns.setSizesFromVec(self._vec, capacity)
        self._columns.setType(SLEPc.BV.Type.SVEC)
        self.size = 0

    def __getitem__(self, index: int) -> np.ndarray:
        self._columns.copyVec(index, self._vec)
        return self._vec.array_r.copy()

    def append(self, vectors: Iterable[np.ndarray]) -> None:
        for vector in vectors:
            if self.size == self._columns.getSizes()[1]:
                self._active().resize(self.size + 1)
            self._vec.array_w[:] = vector
            self._columns.insertVec(self.size, self._vec)
            self.size += 1

    def replace(self, vectors: Iterable[np.ndarray]) -> None:
        self.size = 0
        self.append(vectors)

    def orthonormalise_against(self, other: "Basis") -> None:
        """Become orthonormal, and orthogonal to an orthonormal basis, without dependent columns.

        The columns must have about the norm 1.
        """
        # Twice, since once leaves the round-off of nearly dependent columns.
        for _ in range(2):
            if self.size and other.size:
                with _dense(_matrix_of(other.products(self))) as matrix:
                    self._active().mult(-1.0, 1.0, other._active(), matrix)
            if self.size:
                # All ranks must take the same eigenvectors, whatever their round-off.
                squares, factors = self._comm.bcast(np.linalg.eigh(self.products(self)))
                is_kept = squares > _DEPENDENT
                self.shrink(factors[:, is_kept] / np.sqrt(squares[is_kept]))

    def products(self, other: "Basis") -> np.ndarray:
        """The Euclidean products, as [this one's column, the other's]."""
        with _dense(other._active().dot(self._active())) as matrix:
            return matrix.getDenseArray().copy()

    def combine(self, other: "Basis", factors: np.ndarray) -> None:
        """Become the combinations of the other's columns, with factors [its column, new column]."""
        self.size = factors.shape[1]
        with _dense(_matrix_of(factors)) as matrix:
            self._active().mult(1.0, 0.0, other._active(), matrix)

    def shrink(self, factors: np.ndarray) -> None:
        """Become fewer combinations of the own columns."""
        if factors.size:
            with _dense(_matrix_of(factors)) as matrix:
                self._active().multInPlace(matrix, 0, factors.shape[1])
        self.size = factors.shape[1]

    def _active(self) -> SLEPc.BV:
        self._columns.setActiveColumns(0, self.size)
        return self._columns


def _matrix_of(array: np.ndarray) -> PETSc.Mat:
    matrix = PETSc.Mat().createDense(array.shape, comm=PETSc.COMM_SELF).setUp()
    matrix.getDenseArray()[:] = array
    return matrix


@contextmanager
def _dense(matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
    """A context at whose end a small matrix is destroyed."""
    try:
        yield matrix
    finally:
        matrix.destroy()
