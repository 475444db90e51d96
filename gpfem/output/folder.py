"""A result folder: claiming it, and writing files so that a crash leaves the old ones whole.

Only `drafting` is collective, on the communicator that it is given.
"""

import csv
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from gpfem.errors import InputError, StorageError
from gpfem.linalg.mpi import on_root
from gpfem.problem.spec import OPERATORS

STATE = "state.h5"
SWEEP = "sweep.json"
FRAMES = "frames"
OF_A_COMPONENT = ("density", "phase", "isosurface")
"""The pictures that each has."""
_DRAFTS = ".gpfem-draft-"
_OF_A_SOLVE = (
    STATE,
    "summary.json",
    "history.csv",
    "solution.pvd",
    "solution.vtu",
    "vortices.vtu",
    "convergence.png",
    *(f"{name}{end}.png" for name in OF_A_COMPONENT for end in ("", "_[1-9]", "_1[0-9]")),
    *(pattern for name in OPERATORS for pattern in (f"{name}.pvd", f"{name}/mode_*.vtu")),
)
_POINTS = "point-[0-9][0-9][0-9]*"
_OWN = (
    *_OF_A_SOLVE,
    SWEEP,
    "sweep.csv",
    "sweep.png",
    "sweep.pvd",
    *("series.csv", "series.png", "density.gif", "evolution.pvd"),
    *(f"{FRAMES}/frame-[0-9]*.{kind}" for kind in ("vtu", "npz")),
    *(f"{_POINTS}/{name}" for name in _OF_A_SOLVE),
)


def claim(folder: Path, keeps: str | None, force: bool) -> None:
    """Make sure that the folder can be written and that no result in it will be lost unasked.

    `keeps` names the file that a resumed run goes on from.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"\0")
            probe.flush()
    except OSError as error:
        raise InputError(
            f"{folder}: the output folder cannot be written: {error.strerror}"
        ) from None
    existing = _own_files(folder)
    if keeps == SWEEP and not (folder / STATE).exists() and (folder / SWEEP).exists():
        existing = []
    if keeps == STATE and (folder / STATE).exists():
        existing = []
    if existing and not force:
        advice = "It cannot be resumed; use" if keeps else "Use --resume to go on with it,"
        raise InputError(
            f"{folder}: holds a result already ({existing[0].relative_to(folder)}). "
            f"{advice} --force to replace it, or another folder."
        )
    for draft in [
        path
        for inner in ("", f"{_POINTS}/", f"{FRAMES}/")
        for path in folder.glob(f"{inner}{_DRAFTS}*")
    ]:
        shutil.rmtree(draft, ignore_errors=True)


def clear(folder: Path, keep: Sequence[str] = ()) -> None:
    """Remove gpfem's own files, and the folders that this leaves empty."""
    with storing(folder):
        files = [path for path in _own_files(folder) if str(path.relative_to(folder)) not in keep]
        for path in files:
            path.unlink()
        for inner in sorted({path.parent for path in files} - {folder}, reverse=True):
            with suppress(OSError):
                inner.rmdir()


def _own_files(folder: Path) -> list[Path]:
    return [path for pattern in _OWN for path in sorted(folder.glob(pattern)) if not path.is_dir()]


@contextmanager
def storing(folder: Path) -> Iterator[None]:
    """Turns a failure of the disk into a StorageError."""
    try:
        yield
    except OSError as error:
        folder = folder.parent if folder.name.startswith(_DRAFTS) else folder
        raise StorageError(f"{folder}: writing failed: {error.strerror or error}") from None


@contextmanager
def drafting(folder: Path, comm: MPI.Comm = MPI.COMM_SELF) -> Iterator[Path]:
    """Yields a private folder. Its files replace those of `folder` once all are on the disk."""

    @storing(folder)
    def publish() -> None:
        # The state goes first, so that no summary ever stands without it.
        for draft in sorted(scratch.iterdir(), key=lambda draft: draft.name not in (STATE, SWEEP)):
            if draft.name == SWEEP:
                with draft.open("rb") as stream:
                    os.fsync(stream.fileno())
            draft.replace(folder / draft.name)

    scratch = on_root(comm, storing(folder)(lambda: Path(tempfile.mkdtemp("", _DRAFTS, folder))))
    try:
        with storing(folder):
            yield scratch
        on_root(comm, publish)
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def write_table(path: Path, columns: Mapping[str, Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))
