"""The files of an evolution. Writing them is collective, unless a function says otherwise."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import on_root
from gpfem.meshing.subdivision import cuts_for_points
from gpfem.output import folder as folders
from gpfem.output.export import sample_state
from gpfem.output.paraview.states import write_piece
from gpfem.output.paraview.vtk_files import write_collection
from gpfem.output.result_files import users_potentials
from gpfem.output.state_file import StoredState, write_state
from gpfem.problem.spec import Equation, Problem
from gpfem.spaces.state import State

type Series = dict[str, list[Any]]
"""A list for each observable, with an entry for each time."""

_FRAME_POINTS = 300_000
# Of a frame of the animation: its pixels across, by dimension; and its half-width in rms radii.
_PIXELS, _REACH = {1: 600, 2: 128, 3: 96}, 3.5
_MOST_ANIMATED = 200


def _frame(folder: Path, index: int, suffix: str) -> Path:
    return folder / folders.FRAMES / f"frame-{index:05}{suffix}"


def write_frame(
    folder: Path, index: int, state: State, equation: Equation, row: Mapping[str, Any]
) -> None:
    """The state for ParaView, and its density on a raster; in 3D on a plane through the centre."""
    mesh, frames = state.mesh, folder / folders.FRAMES
    on_root(mesh.comm, folders.storing(folder)(lambda: frames.mkdir(exist_ok=True)))
    centre, radii = np.array(row["centre"]), _REACH * np.array(row["rms_radii"])
    window = np.clip(np.c_[centre - radii, centre + radii], mesh.bounds[:, :1], mesh.bounds[:, 1:])[
        :2
    ]
    axes = [np.linspace(low, high, _PIXELS[mesh.dimension]) for low, high in window]
    values = sample_state(state, [*axes, *centre[2:]]).reshape(len(state.values), *map(len, axes))
    with folders.drafting(frames, mesh.comm) as draft:
        cuts = min(state.degree, cuts_for_points(mesh, _FRAME_POINTS))
        write_piece(
            draft / _frame(folder, index, ".vtu").name, state, users_potentials(equation), cuts, 1.0
        )
        raster = partial(np.savez, draft / _frame(folder, index, ".npz").name)
        on_root(
            mesh.comm,
            folders.storing(folder)(
                lambda: raster(window=window, densities=np.float32(abs(values) ** 2))
            ),
        )


def write_record(folder: Path, stored: StoredState, comm: MPI.Comm) -> None:
    """The state, the summary, the series and the list of frames."""
    series = stored.summary["series"]

    @folders.storing(folder)
    def write_tables(draft: Path) -> None:
        folders.write_json(draft / "summary.json", stored.summary)
        folders.write_table(draft / "series.csv", _columns(series))

    with folders.drafting(folder, comm) as draft:
        write_state(draft / folders.STATE, stored, comm)
        on_root(comm, partial(write_tables, draft))
    frames = [(time, _frame(folder, k, ".vtu")) for k, time in enumerate(series["time"])]
    on_root(
        comm, folders.storing(folder)(lambda: write_collection(folder / "evolution.pvd", frames))
    )


def _columns(series: Series) -> Series:
    """A list of lists becomes a column for each axis, or for each component."""
    columns: Series = {}
    for name, rows in series.items():
        if not rows or not isinstance(rows[0], list):
            columns[name] = rows
            continue
        ends = "xyz" if name in ("centre", "rms_radii") else range(1, len(rows[0]) + 1)
        columns |= {
            f"{name}_{end}": list(column)
            for end, column in zip(ends, zip(*rows, strict=True), strict=False)
        }
    return columns


def draw_evolution(folder: Path, problem: Problem, series: Series) -> None:
    """series.png, and density.gif if the frames are there. Not collective."""
    from gpfem.output.pictures.evolution import draw_animation, draw_series

    label, times = ("t (ms)", series["time_ms"]) if "time_ms" in series else ("t", series["time"])
    shown = range(0, len(times), math.ceil(len(times) / _MOST_ANIMATED))
    frames = [
        (f"{label} = {times[k]:.4g}", path)
        for k in shown
        if (path := _frame(folder, k, ".npz")).exists()
    ]
    unit = (1e6 * problem.units.length, "µm") if problem.units else (1.0, "")
    with folders.drafting(folder) as draft:
        draw_series(draft / "series.png", label, times, series)
        if frames:
            draw_animation(draft / "density.gif", frames, unit)
