import resource
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from support.problems import COMM

import gpfem
from gpfem.linalg.mpi import on_root
from gpfem.output import shared_file
from gpfem.output.shared_file import write_shared

pytestmark = pytest.mark.parallel

CONTENT = np.random.default_rng(0).integers(1, 256, 70_000, dtype=np.uint8)


def write_in_turns(path, **options):
    """The ranks take turns of 999 bytes, so that they share every page."""
    starts = range(7, len(CONTENT), 999)[COMM.rank :: COMM.size]
    own = [(start, CONTENT[start : start + 999]) for start in starts]
    write_shared(COMM, path, len(CONTENT), [(0, CONTENT[:7].tobytes())], own, **options)


@pytest.mark.parametrize("name", ["plain", "nfs:1", "é at 08:00"])
@pytest.mark.parametrize("durable", [False, True])
def test_each_byte_lands_in_its_place(folder, monkeypatch, name, durable):
    on_root(COMM, folder.mkdir)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(shared_file, "_MOST_BYTES_AT_ONCE", 400)
    write_in_turns(Path(name), durable=durable)
    assert (folder / name).read_bytes() == CONTENT.tobytes()
    assert [path.name for path in folder.iterdir()] == [name]


def test_several_ranks_write_through_mpi_alone(folder, monkeypatch):
    class Dropping(MPI.File):
        def Write_at(self, place, buffer, status):
            status.Set_elements(MPI.BYTE, len(buffer[0]))

    on_root(COMM, folder.mkdir)
    monkeypatch.setattr(MPI, "File", Dropping)
    write_in_turns(folder / "file")
    assert any((folder / "file").read_bytes()[7:]) == (COMM.size == 1)


def test_a_write_that_fails_on_one_rank_is_an_error_on_all(folder):
    on_root(COMM, folder.mkdir)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == COMM.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(CONTENT) // 2, limits[1]))
    try:
        with pytest.raises(gpfem.StorageError, match="writing failed"):
            write_in_turns(folder / "file", durable=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
