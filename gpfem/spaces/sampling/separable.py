"""Linear maps that act axis by axis on an array of which each rank holds a block."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod

from mpi4py import MPI

import numpy as np
import scipy  # It loads its slow modules at their first use.

from gpfem.linalg.mpi import total

type Matrix = np.ndarray | scipy.sparse.csr_array

# The image is made in slabs of about so many values, which keeps work arrays to tens of megabytes.
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class AxisMap:
    """A linear map from the coefficients along one axis to values at some `points`."""

    points: np.ndarray
    matrix: Callable[[np.ndarray], Matrix]
    """From any of the points to their rows, as [point, coefficient]."""
    weights: np.ndarray | None = None
    """Set if the points are those of a quadrature rule, by which a density is to be integrated."""


@dataclass(frozen=True, eq=False)
class Block:
    """This rank's summand of an array [x, y, z, component], which is zero outside its window."""

    comm: MPI.Comm
    values: np.ndarray
    starts: Sequence[int]
    """The index along each axis at which the window starts."""
    shape: Sequence[int]
    """The whole array's length along each axis, without the components."""

    def image(self, maps: Sequence[AxisMap]) -> np.ndarray:
        """The array under one map for each axis, as [component, x, y, z]. Collective."""
        image = np.empty((self.values.shape[-1], *(len(one.points) for one in maps)), complex)
        for rows, slab in self._slabs(maps):
            image[:, rows] = slab
        return image

    def density(self, maps: Sequence[AxisMap]) -> np.ndarray:
        """|image|², integrated along the axes whose maps have weights. Collective."""
        kept = [len(one.points) for one in maps if one.weights is None]
        density = np.zeros((self.values.shape[-1], *kept))
        for rows, slab in self._slabs(maps):
            squares = slab.real**2 + slab.imag**2
            for axis in reversed(range(1, len(maps))):
                if (weights := maps[axis].weights) is not None:
                    squares = np.tensordot(squares, weights, (1 + axis, 0))
            if maps[0].weights is None:
                density[:, rows] = squares
            else:
                density += np.tensordot(squares, maps[0].weights[rows], (1, 0))
        return density

    def _slabs(self, maps: Sequence[AxisMap]) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of the first axis's points, each with its part of the image on every rank."""
        if any(len(one.points) == 0 for one in maps):
            return
        first, *others = maps
        matrices = [
            self._in_window(axis, one.matrix(one.points)) for axis, one in enumerate(others, 1)
        ]
        plane = prod(max(len(one.points), n) for one, n in zip(others, self.shape[1:], strict=True))
        step = max(1, _VALUES_AT_ONCE // max(plane, self.shape[0]))
        for start in range(0, len(first.points), step):
            rows = slice(start, start + step)
            slab = self.values
            for matrix in (self._in_window(0, first.matrix(first.points[rows])), *matrices):
                # Each product moves its axis to the end, so the components end up first.
                length, *rest = slab.shape
                product = matrix @ slab.reshape(length, prod(rest))
                slab = product.T.reshape(*rest, matrix.shape[0])
            yield rows, total(self.comm, np.ascontiguousarray(slab))

    def _in_window(self, axis: int, matrix: Matrix) -> Matrix:
        return matrix[:, self.starts[axis] : self.starts[axis] + self.values.shape[axis]]
