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
"""The names of the pictures that are drawn for each component."""
_DRAFT_PREFIX = ".gpfem-draft-"

# Glob patterns of the files that gpfem writes. It never removes any other from a folder.
_FILES_OF_A_SPECTRUM = ("mode_*.vtu", "mode_*.png", "spectrum.png")
_FILES_OF_A_SOLVE = (
    STATE,
    "summary.json",
    "history.csv",
    "solution.pvd",
    "solution.vtu",
    "vortices.vtu",
    "convergence.png",
    "spin.png",
    *(f"{name}{end}.png" for name in OF_A_COMPONENT for end in ("", "_[1-9]", "_1[0-9]")),
    *(f"{name}.pvd" for name in OPERATORS),
    *(f"{name}/{file}" for name in OPERATORS for file in _FILES_OF_A_SPECTRUM),
)
_FILES_OF_A_SWEEP = (SWEEP, "sweep.csv", "sweep.png", "sweep.pvd")
_FILES_OF_AN_EVOLUTION = (
    "series.csv",
    "series.png",
    "density.gif",
    "evolution.pvd",
    f"{FRAMES}/frame-[0-9]*.vtu",
    f"{FRAMES}/frame-[0-9]*.npz",
)
_POINT_FOLDERS = "point-[0-9][0-9][0-9]*"
_OWN_FILES = (
    *_FILES_OF_A_SOLVE,
    *_FILES_OF_A_SWEEP,
    *_FILES_OF_AN_EVOLUTION,
    *(f"{_POINT_FOLDERS}/{name}" for name in _FILES_OF_A_SOLVE),
)


def claim(folder: Path, resume_file: str | None, force: bool) -> None:
    """Make sure that the folder can be written and that no result in it will be lost unasked.

    `resume_file` is STATE or SWEEP for a run that is to go on from that file, and else None.
    """
    _require_writable(folder)
    existing = _own_files(folder)
    if existing and not force and not _can_resume(folder, resume_file):
        advice = "It cannot be resumed; use" if resume_file else "Use --resume to go on with it,"
        raise InputError(
            f"{folder}: holds a result already ({existing[0].relative_to(folder)}). "
            f"{advice} --force to replace it, or another folder."
        )
    _remove_drafts(folder)


def _require_writable(folder: Path) -> None:
    """Make the folder if need be, and try to write a byte there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"\0")
            probe.flush()
    except OSError as error:
        raise InputError(
            f"{folder}: the output folder cannot be written: {error.strerror}"
        ) from None


def _can_resume(folder: Path, resume_file: str | None) -> bool:
    """Whether the folder's result is of the kind that goes on from that file."""
    has_state = (folder / STATE).exists()
    if resume_file == SWEEP:
        # A state file beside sweep.json is a solve's or an evolution's.
        return (folder / SWEEP).exists() and not has_state
    return resume_file == STATE and has_state


def _remove_drafts(folder: Path) -> None:
    """Remove the draft folders that a killed run has left."""
    for inner in ("", f"{_POINT_FOLDERS}/", f"{FRAMES}/"):
        for draft in list(folder.glob(f"{inner}{_DRAFT_PREFIX}*")):
            shutil.rmtree(draft, ignore_errors=True)


def clear(folder: Path, keep: Sequence[str] = ()) -> None:
    """Remove gpfem's own files but those to `keep`, and the folders that this leaves empty."""
    with storing(folder):
        files = [path for path in _own_files(folder) if str(path.relative_to(folder)) not in keep]
        for path in files:
            path.unlink()
        for inner in sorted({path.parent for path in files} - {folder}, reverse=True):
            # This fails, as it should, where the user has files of their own.
            with suppress(OSError):
                inner.rmdir()


def _own_files(folder: Path) -> list[Path]:
    """The files in the folder that have the names of gpfem's."""
    matches = [path for pattern in _OWN_FILES for path in sorted(folder.glob(pattern))]
    return [path for path in matches if not path.is_dir()]


@contextmanager
def storing(folder: Path) -> Iterator[None]:
    """Turns a failure of the disk into a StorageError. It also serves as a decorator."""
    try:
        yield
    except OSError as error:
        if folder.name.startswith(_DRAFT_PREFIX):
            # Name the folder that the user knows.
            folder = folder.parent
        raise StorageError(f"{folder}: writing failed: {error.strerror or error}") from None


@contextmanager
def drafting(folder: Path, comm: MPI.Comm = MPI.COMM_SELF) -> Iterator[Path]:
    """Yields a private folder. Its files replace those of `folder` once all are on the disk."""

    @storing(folder)
    def make_draft() -> Path:
        return Path(tempfile.mkdtemp(prefix=_DRAFT_PREFIX, dir=folder))

    draft = on_root(comm, make_draft)
    try:
        with storing(folder):
            yield draft
        on_root(comm, lambda: _publish(draft, folder))
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


def _publish(draft: Path, folder: Path) -> None:
    """Move the draft's files into the folder, each replacing the old one in a single step."""
    with storing(folder):
        paths = list(draft.iterdir())
        # The file to resume from goes first, so that no summary ever stands without it.
        first = [path for path in paths if path.name in (STATE, SWEEP)]
        rest = [path for path in paths if path not in first]
        for path in first + rest:
            # It must be on the disk before the old one goes. The state file's writer sees to that.
            if path.name == SWEEP:
                with path.open("rb") as stream:
                    os.fsync(stream.fileno())
            path.replace(folder / path.name)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def write_table(path: Path, columns: Mapping[str, Sequence[Any]]) -> None:
    """Write a CSV file, with the columns' names in its first row."""
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))
