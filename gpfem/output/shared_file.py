"""One file that all ranks write at once, each its own bytes."""

import os
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import on_each, on_root
from gpfem.output.folder import storing

type Piece = tuple[int, bytes | np.ndarray]
"""A place in the file, and what stands there."""


def write_shared(
    comm: MPI.Comm,
    path: Path,
    size: int,
    frame: Iterable[Piece],
    own: Iterable[Piece],
    durable: bool = False,
) -> None:
    """Rank 0 writes its `frame`, and then every rank its `own` pieces. Collective."""

    def write(mode: str, pieces: Iterable[Piece]) -> None:
        with storing(path.parent), path.open(mode) as file:
            if mode == "wb":
                # Full size from the start: on NFS, ranks that extend a file erase each other.
                file.truncate(size)
            for place, content in pieces:
                file.seek(place)
                file.write(
                    content if isinstance(content, bytes) else content.ravel().view(np.uint8)
                )
            if durable:
                file.flush()
                os.fsync(file.fileno())

    on_root(comm, lambda: write("wb", frame))
    on_each(comm, lambda: write("r+b", own))
