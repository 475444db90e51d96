"""One file that all ranks write at once, each its own bytes.

Neighbours' bytes share pages of the file, and on NFS plain writes to one page from two nodes can
erase each other. MPI-IO takes the locks that the file system needs.
"""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import on_each, on_root
from gpfem.output.folder import storing

type Piece = tuple[int, bytes | np.ndarray]
"""A place in the file, and what stands there."""

# Before MPI 4 a count is a 32-bit integer.
_MOST_BYTES_AT_ONCE = 2**30


def write_shared(
    comm: MPI.Comm,
    path: Path,
    size: int,
    frame: Sequence[Piece],
    own: Sequence[Piece],
    durable: bool = False,
) -> None:
    """Rank 0 writes its `frame`, and then every rank its `own` pieces. Collective."""
    if comm.size == 1:
        # One writer needs no locks, and so works where a file system has none.
        _create(path, size, [*frame, *own], durable)
        return
    on_root(comm, lambda: _create(path, size, frame, durable))
    with _mpi_errors(path):
        # Absolute, since MPI takes a leading "nfs:" or the like for the kind of file system.
        file = MPI.File.Open(MPI.Intracomm(comm), str(path.absolute()), MPI.MODE_WRONLY)
    try:
        on_each(comm, _mpi_errors(path)(lambda: _write_own(file, own)))
        # Every rank enters `Sync` and `Close`, but they may fail on some alone.
        if durable:
            on_each(comm, _mpi_errors(path)(file.Sync))
    finally:
        # NFS may tell of a full disk only here.
        on_each(comm, _mpi_errors(path)(file.Close))


def _create(path: Path, size: int, pieces: Sequence[Piece], durable: bool) -> None:
    with storing(path.parent), path.open("wb") as file:
        # Full size from the start, so that no rank has to extend the file.
        file.truncate(size)
        for place, content in pieces:
            file.seek(place)
            file.write(_as_bytes(content))
        if durable:
            file.flush()
            os.fsync(file.fileno())


def _write_own(file: MPI.File, pieces: Sequence[Piece]) -> None:
    status = MPI.Status()
    for place, content in pieces:
        rest = _as_bytes(content)
        while len(rest):
            file.Write_at(place, [rest[:_MOST_BYTES_AT_ONCE], MPI.BYTE], status)
            # Some libraries tell of a failure only by the count.
            if (written := status.Get_count(MPI.BYTE)) <= 0:
                raise OSError(errno.EIO, "MPI-IO wrote nothing; the disk may be full")
            place, rest = place + written, rest[written:]


def _as_bytes(content: bytes | np.ndarray) -> memoryview:
    return (
        memoryview(content) if isinstance(content, bytes) else content.ravel().view(np.uint8).data
    )


@contextmanager
def _mpi_errors(path: Path) -> Iterator[None]:
    """Turns a failure of MPI-IO into a StorageError."""
    with storing(path.parent):
        try:
            yield
        except MPI.Exception as error:
            # MPICH gives a stack of calls, whose last line has the cause.
            cause = error.Get_error_string().strip().splitlines()[-1].rpartition(": ")[2]
            raise OSError(errno.EIO, f"MPI-IO reports {cause!r}; the disk may be full") from None
