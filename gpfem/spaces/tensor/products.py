"""A matrix applied along one axis of a distributed array, through BLAS."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import even_shares

_ROWS_IN_A_BLOCK = 32
# Up to so many times its share of the planes, a rank fetches those that it needs.
_WIDEST_HALO = 1.6


class AxisMatrix:
    """Skips what is zero: a banded matrix is applied in blocks, and a diagonal one as a factor."""

    def __init__(self, dense: np.ndarray) -> None:
        self.dense, self._factor = dense, None
        rows, columns = dense.shape
        is_entry = np.abs(dense) > 1e-15 * np.abs(dense).max(axis=1, initial=0, keepdims=True)
        if rows == columns and is_entry.sum() == is_entry.diagonal().sum():
            self._factor = dense.diagonal().copy()
        self._is_identity = self._factor is not None and bool(
            np.abs(self._factor - 1).max() < 1e-14
        )
        self._blocks, self._parts = [], dict[tuple[slice, slice], AxisMatrix]()
        has_entry = is_entry.any(axis=1)
        self._firsts = np.where(has_entry, is_entry.argmax(axis=1), columns)
        self._ends = np.where(has_entry, columns - is_entry[:, ::-1].argmax(axis=1), 0)
        for first in range(0, rows, _ROWS_IN_A_BLOCK):
            some = slice(first, first + _ROWS_IN_A_BLOCK)
            self._blocks.append((some, _columns_used([self], some)))
        if sum(dense[block].size for block in self._blocks) > 0.6 * dense.size:
            self._blocks = [(slice(None), slice(None))]

    @cached_property
    def transposed(self) -> "AxisMatrix":
        return AxisMatrix(np.ascontiguousarray(self.dense.T))

    def part(self, rows: slice, columns: slice) -> "AxisMatrix":
        if (rows, columns) not in self._parts:
            self._parts[rows, columns] = AxisMatrix(np.ascontiguousarray(self.dense[rows, columns]))
        return self._parts[rows, columns]

    def along(self, axis: int, array: np.ndarray) -> np.ndarray:
        """Along an axis that this rank holds whole. The result may be the array itself."""
        if self._is_identity:
            return array
        if self._factor is not None:
            return array * self._factor.reshape(-1, *[1] * (array.ndim - axis - 1))
        before, length, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
        result = np.empty((*before, len(self.dense), *after), array.dtype)
        if after:
            source = array.reshape(prod(before), length, prod(after))
            target = result.reshape(prod(before), len(self.dense), prod(after))
            for rows, columns in self._blocks:
                np.matmul(self.dense[rows, columns], source[:, columns], out=target[:, rows])
        else:
            lines, images = array.reshape(-1, length), result.reshape(-1, len(self.dense))
            for rows, columns in self._blocks:
                np.matmul(
                    lines[:, columns], self.transposed.dense[columns, rows], out=images[:, rows]
                )
        return result


def _columns_used(matrices: Sequence[AxisMatrix], rows: slice) -> slice:
    """At least one."""
    first = min(int(m._firsts[rows].min(initial=m.dense.shape[1] - 1)) for m in matrices)
    return slice(first, max(int(m._ends[rows].max(initial=first + 1)) for m in matrices))


def along_x(comm: MPI.Comm, matrices: Sequence[AxisMatrix], array: np.ndarray) -> list[np.ndarray]:
    """Each matrix along the axis that the ranks share.

    A band needs a few of the neighbours' planes. Else they swap that axis for part of the rest.
    """
    if comm.size == 1:
        return [matrix.along(1, array) for matrix in matrices]
    shape, (height, length) = array.shape, matrices[0].dense.shape
    rows, held = even_shares(comm.size, height), even_shares(comm.size, length)
    wanted = [_columns_used(matrices, some) for some in rows]
    is_banded = max(some.stop - some.start for some in wanted) * comm.size < _WIDEST_HALO * length
    if is_banded and height >= comm.size and all(len(m.dense) == height for m in matrices):
        own, mine = held[comm.rank].start, wanted[comm.rank]
        pieces = [array[:, max(w.start - own, 0) : max(w.stop - own, 0)] for w in wanted]
        counts = [len(range(max(mine.start, h.start), min(mine.stop, h.stop))) for h in held]
        planes = np.concatenate(_swap(comm, pieces, [(shape[0], n, *shape[2:]) for n in counts]), 1)
        return [matrix.part(rows[comm.rank], mine).along(1, planes) for matrix in matrices]
    lines = whole_lines(comm, array, length)
    return [own_planes(comm, matrix.along(1, lines), shape[2:]) for matrix in matrices]


def along_rest(matrices: Sequence[AxisMatrix], array: np.ndarray) -> np.ndarray:
    """The first matrix along y, and the next along z."""
    steps = list(enumerate(matrices, 2))
    # The last axis is the slowest to multiply along, so it gets the smaller array.
    grows = any(len(matrix.dense) > matrix.dense.shape[1] for matrix in matrices[:1])
    for axis, matrix in steps[::-1] if grows else steps:
        array = matrix.along(axis, array)
    return array


def along_all(comm: MPI.Comm, matrices: Sequence[AxisMatrix], array: np.ndarray) -> np.ndarray:
    return along_rest(matrices[1:], along_x(comm, matrices[:1], array)[0])


def whole_lines(comm: MPI.Comm, array: np.ndarray, length: int) -> np.ndarray:
    """From [component, own x, y, z] to [component, x, own share of the (y, z)]."""
    flat = array.reshape(*array.shape[:2], prod(array.shape[2:]))
    columns, planes = even_shares(comm.size, flat.shape[2]), even_shares(comm.size, length)
    width = columns[comm.rank].stop - columns[comm.rank].start
    shapes = [(len(flat), some.stop - some.start, width) for some in planes]
    return np.concatenate(_swap(comm, [flat[:, :, some] for some in columns], shapes), axis=1)


def own_planes(comm: MPI.Comm, lines: np.ndarray, rest: tuple[int, ...]) -> np.ndarray:
    columns, planes = even_shares(comm.size, prod(rest)), even_shares(comm.size, lines.shape[1])
    height = planes[comm.rank].stop - planes[comm.rank].start
    shapes = [(len(lines), height, some.stop - some.start) for some in columns]
    flat = np.concatenate(_swap(comm, [lines[:, some] for some in planes], shapes), axis=2)
    return flat.reshape(len(lines), height, *rest)


def _swap(
    comm: MPI.Comm, pieces: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]
) -> list[np.ndarray]:
    """Piece r goes to rank r, and one of `shapes[r]` comes from it. This rank's own stays."""
    sent = [0 if r == comm.rank else piece.size for r, piece in enumerate(pieces)]
    received = [0 if r == comm.rank else prod(shape) for r, shape in enumerate(shapes)]
    outgoing, incoming = (np.empty(sum(sizes), pieces[0].dtype) for sizes in (sent, received))
    for piece, place in zip(pieces, np.split(outgoing, np.cumsum(sent)[:-1]), strict=True):
        if place.size:
            place.reshape(piece.shape)[...] = piece
    comm.Alltoallv([outgoing, sent], [incoming, received])
    arrived = np.split(incoming, np.cumsum(received)[:-1])
    return [pieces[r] if r == comm.rank else arrived[r].reshape(s) for r, s in enumerate(shapes)]
