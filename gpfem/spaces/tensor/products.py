"""A matrix applied along one axis of a distributed array, through BLAS."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.linalg.exchange import exchange_blocks
from gpfem.linalg.mpi import even_share, even_shares
from gpfem.linalg.precision import BothPrecisions

# A banded matrix is applied in blocks of at least so many rows. Fewer skip more zeros, in more
# calls of BLAS.
_ROWS_IN_A_BLOCK = 30
# Blocks of so many rows pay where each call serves many lines, along any axis but the last.
_ROWS_IN_A_THIN_BLOCK = 11
_MANY_LINES = 256
# Blocks that cover more than this part of a matrix skip too little to be worth their calls.
_FULLEST_BLOCKS = 0.6
# Entries below this part of their row's largest are round-off, and do not widen the band.
_NEGLIGIBLE = 1e-15
# A diagonal that is 1 to within this round-off is the identity's.
_IDENTITY_TOLERANCE = 1e-14


class AxisMatrix:
    """A small matrix, to be applied along one axis of an array. Nothing here is collective.

    It skips what is zero: a banded matrix is applied in blocks, and a diagonal one as a factor.
    """

    def __init__(self, dense: np.ndarray) -> None:
        self.dense = dense
        self._entries = BothPrecisions(dense)
        rows, columns = dense.shape
        sizes = np.abs(dense)
        is_entry = sizes > _NEGLIGIBLE * sizes.max(axis=1, initial=0, keepdims=True)

        self.is_diagonal = rows == columns and is_entry.sum() == is_entry.diagonal().sum()
        self.is_identity = self.is_diagonal and bool(
            np.abs(dense.diagonal() - 1).max() < _IDENTITY_TOLERANCE
        )

        # The entries of row k lie in the columns from _band_starts[k] to before _band_stops[k].
        has_entry = is_entry.any(axis=1)
        self._band_starts = np.where(has_entry, is_entry.argmax(axis=1), columns)
        self._band_stops = np.where(has_entry, columns - is_entry[:, ::-1].argmax(axis=1), 0)
        self._submatrices: dict[tuple[slice, slice], AxisMatrix] = {}
        self._columns_by_rank: dict[int, list[slice]] = {}

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice]]:
        return self._blocks_on_band(_ROWS_IN_A_BLOCK)

    @cached_property
    def _thin_blocks(self) -> list[tuple[slice, slice]]:
        return self._blocks_on_band(_ROWS_IN_A_THIN_BLOCK)

    def _blocks_on_band(self, fewest_rows: int) -> list[tuple[slice, slice]]:
        """The rows and columns of blocks that cover all entries; one block for a full matrix.

        A block ends where the band moves on, so that on elements it holds whole cells.
        """
        cuts = [0]
        for row in (np.flatnonzero(np.diff(self._band_starts)) + 1).tolist():
            if row - cuts[-1] >= fewest_rows:
                cuts.append(row)
        all_rows = [slice(*ends) for ends in pairwise([*cuts, len(self.dense)])]
        blocks = [(rows, self._columns_used(rows)) for rows in all_rows]
        if sum(self.dense[block].size for block in blocks) > _FULLEST_BLOCKS * self.dense.size:
            return [(slice(None), slice(None))]
        return blocks

    def _columns_used(self, rows: slice) -> slice:
        """The columns in which these rows have entries; never empty."""
        start = int(self._band_starts[rows].min(initial=self.dense.shape[1] - 1))
        return slice(start, int(self._band_stops[rows].max(initial=start + 1)))

    def columns_by_rank(self, ranks: int) -> list[slice]:
        """The columns that each rank's share of the rows uses."""
        if ranks not in self._columns_by_rank:
            shares = even_shares(ranks, len(self.dense))
            self._columns_by_rank[ranks] = [self._columns_used(rows) for rows in shares]
        return self._columns_by_rank[ranks]

    @cached_property
    def transposed(self) -> "AxisMatrix":
        return AxisMatrix(np.ascontiguousarray(self.dense.T))

    def part(self, rows: slice, columns: slice) -> "AxisMatrix":
        """The submatrix of these rows and columns, which is made only once."""
        if (rows, columns) not in self._submatrices:
            self._submatrices[rows, columns] = AxisMatrix(
                np.ascontiguousarray(self.dense[rows, columns])
            )
        return self._submatrices[rows, columns]

    def along(self, axis: int, array: np.ndarray) -> np.ndarray:
        """The matrix times each line of the array along an axis that this rank holds whole.

        The identity returns the array itself, not a copy.
        """
        if self.is_identity:
            return array
        before, length, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
        entries = self._entries.like(array)
        if self.is_diagonal:
            return array * entries.diagonal().reshape(-1, *[1] * len(after))
        height = len(entries)
        result = np.empty((*before, height, *after), array.dtype)
        if after:
            source = array.reshape(prod(before), length, prod(after))
            target = result.reshape(prod(before), height, prod(after))
            has_many_lines = array.size >= _MANY_LINES * length
            for rows, columns in self._thin_blocks if has_many_lines else self._blocks:
                np.matmul(entries[rows, columns], source[:, columns], out=target[:, rows])
        else:
            # Along the last axis the lines are rows, so one product from the right serves them all.
            lines = array.reshape(-1, length)
            images = result.reshape(-1, height)
            transposed = self.transposed._entries.like(array)
            for rows, columns in self._blocks:
                np.matmul(lines[:, columns], transposed[columns, rows], out=images[:, rows])
        return result


def _columns_wanted(matrices: Sequence[AxisMatrix], ranks: int) -> list[slice]:
    """For each rank, the columns in which its rows of any of the matrices have entries."""
    by_rank = zip(*(matrix.columns_by_rank(ranks) for matrix in matrices), strict=True)
    return [
        slice(min(columns.start for columns in some), max(columns.stop for columns in some))
        for some in by_rank
    ]


def along_x(comm: MPI.Comm, matrices: Sequence[AxisMatrix], array: np.ndarray) -> list[np.ndarray]:
    """The product of each matrix with the array along x, the axis that is split among the ranks.

    A rank fetches the planes that its rows need, in one exchange. If that would move more, the
    ranks transpose the array instead, so that each holds whole lines, and transpose each product
    back. The matrices have one shape.
    """
    if comm.size == 1:
        return [matrix.along(1, array) for matrix in matrices]
    height, length = matrices[0].dense.shape
    if height >= comm.size and all(matrix.is_diagonal for matrix in matrices):
        own = even_share(comm, height)
        return [matrix.part(own, own).along(1, array) for matrix in matrices]
    wanted = _columns_wanted(matrices, comm.size)
    fetched = max(map(_length, wanted)) - length / comm.size
    transposed = (length + height * len(matrices)) / comm.size * (1 - 1 / comm.size)
    # A transpose also copies its blocks twice more, and waits for the others again.
    if fetched <= 2 * transposed and height >= comm.size:
        planes = _planes_with_halo(comm, array, length, wanted)
        rows = even_share(comm, height)
        return [matrix.part(rows, wanted[comm.rank]).along(1, planes) for matrix in matrices]
    lines = whole_lines(comm, array, length)
    return [own_planes(comm, matrix.along(1, lines), array.shape[2:]) for matrix in matrices]


def along_rest(matrices: Sequence[AxisMatrix], array: np.ndarray) -> np.ndarray:
    """The array times the first matrix along y, and any second along z. Not collective."""
    steps = list(enumerate(matrices, 2))
    # The last axis is the slowest to multiply along, so it gets the smaller array.
    if matrices and matrices[0].dense.shape[0] > matrices[0].dense.shape[1]:
        steps.reverse()
    for axis, matrix in steps:
        array = matrix.along(axis, array)
    return array


def along_all(comm: MPI.Comm, matrices: Sequence[AxisMatrix], array: np.ndarray) -> np.ndarray:
    """The array times the Kronecker product of the matrices, one for each axis."""
    [partial] = along_x(comm, matrices[:1], array)
    return along_rest(matrices[1:], partial)


def along_all_x_last(
    comm: MPI.Comm, matrices: Sequence[AxisMatrix], array: np.ndarray
) -> np.ndarray:
    """The same, for matrices that shrink the array: the ranks then exchange the least."""
    return along_x(comm, matrices[:1], along_rest(matrices[1:], array))[0]


def whole_lines(comm: MPI.Comm, array: np.ndarray, length: int) -> np.ndarray:
    """Transpose [component, own x, y, z] to [component, x, own share of the (y, z)].

    `length` counts the x planes of all ranks.
    """
    components, own_height = array.shape[:2]
    flat = array.reshape(components, own_height, prod(array.shape[2:]))
    columns = even_shares(comm.size, flat.shape[2])
    own_width = _length(columns[comm.rank])
    blocks = [flat[:, :, share] for share in columns]
    shapes = [(components, _length(share), own_width) for share in even_shares(comm.size, length)]
    return np.concatenate(exchange_blocks(comm, blocks, shapes), axis=1)


def own_planes(comm: MPI.Comm, lines: np.ndarray, rest: tuple[int, ...]) -> np.ndarray:
    """Transpose [component, x, own share of the (y, z)] to [component, own x, y, z].

    This undoes `whole_lines`. `rest` is the shape of one plane.
    """
    components, length = lines.shape[:2]
    planes = even_shares(comm.size, length)
    own_height = _length(planes[comm.rank])
    blocks = [lines[:, share] for share in planes]
    columns = even_shares(comm.size, prod(rest))
    shapes = [(components, own_height, _length(share)) for share in columns]
    flat = np.concatenate(exchange_blocks(comm, blocks, shapes), axis=2)
    return flat.reshape(components, own_height, *rest)


def _planes_with_halo(
    comm: MPI.Comm, array: np.ndarray, length: int, wanted: Sequence[slice]
) -> np.ndarray:
    """The x planes `wanted[rank]` of a distributed array that has `length` of them in all."""
    held = even_shares(comm.size, length)
    first = held[comm.rank].start
    blocks = [array[:, max(w.start - first, 0) : max(w.stop - first, 0)] for w in wanted]
    mine = wanted[comm.rank]
    overlaps = [max(min(mine.stop, h.stop) - max(mine.start, h.start), 0) for h in held]
    shapes = [(len(array), count, *array.shape[2:]) for count in overlaps]
    return np.concatenate(exchange_blocks(comm, blocks, shapes), axis=1)


def _length(share: slice) -> int:
    return share.stop - share.start
