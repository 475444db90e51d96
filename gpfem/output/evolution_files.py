"""The files of an evolution. Writing them is collective, unless a function says otherwise."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from gpfem.linalg.mpi import on_root
from gpfem.output import folder as folders
from gpfem.output.frames import frame_path
from gpfem.output.paraview.vtk_files import write_collection
from gpfem.output.state_file import StoredState, write_state
from gpfem.problem.spec import Problem

type Series = dict[str, list[Any]]
"""A list for each observable, with an entry for each time."""

# A longer series is thinned to so many frames of the animation, which bounds its time and size.
_MOST_ANIMATED = 200


def write_record(folder: Path, stored: StoredState, comm: MPI.Comm) -> None:
    """Write the state, the summary, the series, and the list of frames for ParaView."""
    series = stored.summary["series"]

    @folders.storing(folder)
    def write_tables(draft: Path) -> None:
        folders.write_json(draft / "summary.json", stored.summary)
        folders.write_table(draft / "series.csv", _columns(series))

    @folders.storing(folder)
    def write_list_of_frames() -> None:
        frames = [(time, frame_path(folder, k, ".vtu")) for k, time in enumerate(series["time"])]
        write_collection(folder / "evolution.pvd", frames)

    with folders.drafting(folder, comm) as draft:
        write_state(draft / folders.STATE, stored, comm)
        on_root(comm, lambda: write_tables(draft))
    on_root(comm, write_list_of_frames)


def _columns(series: Series) -> Series:
    """The columns of series.csv. A list gets one for each axis, or for each component."""
    columns: Series = {}
    for name, rows in series.items():
        cells = [dict(_cells(name, row)) for row in rows]
        # An earlier release may have left the first rows of a column empty.
        for column in cells[-1]:
            columns[column] = [row.get(column) for row in cells]
    return columns


def _cells(name: str, entry: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """The numbers in one entry of a series, by the names of their columns."""
    if isinstance(entry, dict):
        for inner, part in entry.items():
            yield from _cells(f"{name}_{inner}", part, inner)
    elif isinstance(entry, list):
        is_by_component = (key or name) in ("fractions", "components")
        for k, part in enumerate(entry):
            yield from _cells(f"{name}_{k + 1 if is_by_component else 'xyz'[k]}", part)
    else:
        yield name, entry


def draw_evolution(folder: Path, problem: Problem, series: Series) -> None:
    """Draw series.png, and density.gif if the frames are there. Not collective."""
    from gpfem.output.pictures.evolution import draw_animation, draw_series

    label, times = ("t (ms)", series["time_ms"]) if "time_ms" in series else ("t", series["time"])
    frames = []
    for k in range(0, len(times), math.ceil(len(times) / _MOST_ANIMATED)):
        path = frame_path(folder, k, ".npz")
        if path.exists():
            frames.append((f"{label} = {times[k]:.4g}", path))
    unit = (1e6 * problem.units.length, "µm") if problem.units else (1.0, "")
    with folders.drafting(folder) as draft:
        draw_series(draft / "series.png", label, times, series)
        if frames:
            draw_animation(draft / "density.gif", frames, unit)
