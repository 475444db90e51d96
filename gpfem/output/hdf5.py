"""An HDF5 file of JSON and arrays, which all ranks write and read at once.

h5py lays the file out in memory, and each rank then writes its own rows in place. So no parallel
HDF5 is needed, no lock is taken, and a full disk, which HDF5 does not survive, is a plain error.
Every block of rows has a checksum.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from gpfem.linalg.mpi import on_root
from gpfem.output.shared_file import write_shared

_ROWS_IN_A_BLOCK = 2**17


def _checksum(block: np.ndarray) -> str:
    return hashlib.sha256(block.ravel().view(np.uint8)).hexdigest()[:16]


class _Frame(io.RawIOBase):
    """A file that keeps only the bytes written to it, and so takes no memory for the arrays."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._place = 0

    def seek(self, place: int, whence: int = io.SEEK_SET) -> int:
        self._place = place + (self.size if whence == io.SEEK_END else 0)
        return self._place

    def tell(self) -> int:
        return self._place

    def truncate(self, size: int | None = None) -> int:
        self.size = size or 0
        return self.size

    def write(self, content: Any) -> int:
        self.pieces.append((self._place, bytes(content)))
        self.size = max(self.size, self._place + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        """HDF5 reads back what it has dropped from its cache, as it was written."""
        written = next(content for place, content in self.pieces[::-1] if place == self._place)
        memoryview(buffer)[:] = written[: len(buffer)].ljust(len(buffer), b"\0")
        return len(buffer)


class Writer:
    """Collects arrays, and stores equal ones once. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._names: dict[tuple, str] = {}
        self._parts: dict[str, tuple[int, np.ndarray]] = {}
        self._blocks: dict[str, list[tuple[int, str]]] = {}

    def add(self, part: np.ndarray, whole: bool = False) -> str:
        """The name of the array made of each rank's rows, or of one that each has `whole`."""
        part = np.ascontiguousarray(part[:0] if whole and self._comm.rank else part)
        own = [part[k : k + _ROWS_IN_A_BLOCK] for k in range(0, len(part), _ROWS_IN_A_BLOCK)]
        by_rank = self._comm.allgather([(len(block), _checksum(block)) for block in own])
        blocks = [block for some in by_rank for block in some]
        name = self._names.setdefault((part.dtype, part.shape[1:], *blocks), str(len(self._names)))
        first = sum(rows for some in by_rank[: self._comm.rank] for rows, _ in some)
        self._parts.setdefault(name, (first, part))
        self._blocks[name] = blocks
        return name

    def write(self, path: Path, attributes: Mapping[str, Any], contents: Mapping[str, Any]) -> None:
        frame = _Frame()
        places = on_root(self._comm, lambda: self._lay_out(frame, attributes, contents))
        own = [
            (places[name] + first * part[0].nbytes, part)
            for name, (first, part) in self._parts.items()
            if part.size
        ]
        write_shared(self._comm, path, frame.size, frame.pieces, own, durable=True)

    def _lay_out(
        self, frame: _Frame, attributes: Mapping[str, Any], contents: Mapping[str, Any]
    ) -> dict[str, int]:
        """Returns where each array begins."""
        with h5py.File(frame, "w", libver=("v110", "v110")) as file:
            file.attrs.update(attributes)
            text = json.dumps({**contents, "blocks": self._blocks}).encode()
            file.create_dataset("contents", data=np.frombuffer(text, np.uint8), fletcher32=True)
            group, places = file.create_group("arrays"), {}
            for name, (_, part) in self._parts.items():
                shape = sum(rows for rows, _ in self._blocks[name]), *part.shape[1:]
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                dataset = group.create_dataset(name, shape, part.dtype, dcpl=layout)
                places[name] = dataset.id.get_offset()
        return places


class Reader:
    """Raises ValueError and its kin if the file is damaged. Not collective."""

    def __init__(self, file: h5py.File) -> None:
        self.contents = json.loads(_dataset(file, "contents")[()].tobytes())
        self._arrays = _member(file, "arrays")

    def length(self, name: str) -> int:
        return len(_dataset(self._arrays, name))

    def rows(self, name: str, wanted: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Some rows of an array, in rising order. Only the blocks that hold them are read."""
        dataset, start = _dataset(self._arrays, name), 0
        if isinstance(wanted, slice):
            wanted = np.arange(*wanted.indices(len(dataset)))
        # Format 1 has HDF5's own checksums instead.
        plain = [(_ROWS_IN_A_BLOCK, None)] * (1 + len(dataset) // _ROWS_IN_A_BLOCK)
        found = [dataset[:0]]
        for count, checksum in (
            self.contents["blocks"][name] if "blocks" in self.contents else plain
        ):
            low, high = np.searchsorted(wanted, [start, start + count])
            if low < high:
                block = dataset[start : start + count]
                if checksum not in (None, _checksum(block)):
                    raise ValueError(f"the checksum of the array {name} is wrong")
                found.append(block[wanted[low:high] - start])
            start += count
        if sum(map(len, found)) < len(wanted):
            raise ValueError("an index is out of range")
        return np.concatenate(found)


def _member(group: h5py.Group, name: str) -> Any:
    if "/" in name or not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is missing, or is a link")
    return group[name]


def _dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    dataset = _member(group, name)
    # Other filters would load plug-ins, and other layouts would read other files.
    filters = dataset.id.get_create_plist().get_nfilters()
    if dataset.is_virtual or dataset.external or filters > dataset.fletcher32:
        raise ValueError(f"{name} is stored in a way that gpfem never uses")
    if dataset.dtype.kind not in "iufc" or dataset.nbytes > dataset.id.get_storage_size():
        raise ValueError(f"{name} does not hold the numbers that it declares")
    return dataset
