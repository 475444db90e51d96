"""The files of an evolution. Writing them is collective, unless a function says otherwise."""

import math
from collections.abc import Mapping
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
from gpfem.problem.equation import Equation
from gpfem.problem.spec import Problem
from gpfem.spaces.state import State

type Series = dict[str, list[Any]]
"""A list for each observable, with an entry for each time."""

# About the most points in a frame for ParaView. More show more detail, and each output has a frame.
_FRAME_POINTS = 300_000
# By dimension, the pixels across a frame of the animation. Each is a point at which the state is
# evaluated, which costs more in more dimensions.
_PIXELS = {1: 600, 2: 128, 3: 96}
# Half the width of such a frame, in rms radii. There a Gaussian density is 0.2% of its peak.
_HALF_WIDTH = 3.5
# A longer series is thinned to so many frames of the animation, which bounds its time and size.
_MOST_ANIMATED = 200


def _frame_path(folder: Path, index: int, suffix: str) -> Path:
    return folder / folders.FRAMES / f"frame-{index:05}{suffix}"


def write_frame(
    folder: Path, index: int, state: State, equation: Equation, row: Mapping[str, Any]
) -> None:
    """Write the state at an output time for ParaView, and its density for the animation.

    `row` is that time's row of the series.
    """
    mesh = state.mesh
    frames = folder / folders.FRAMES

    @folders.storing(folder)
    def make_frames_folder() -> None:
        frames.mkdir(exist_ok=True)

    on_root(mesh.comm, make_frames_folder)
    window, densities = _raster(state, np.array(row["centre"]), np.array(row["rms_radii"]))

    @folders.storing(folder)
    def write_raster(path: Path) -> None:
        np.savez(path, window=window, densities=densities)

    with folders.drafting(frames, mesh.comm) as draft:
        cuts = min(state.degree, cuts_for_points(mesh, _FRAME_POINTS))
        piece = draft / _frame_path(folder, index, ".vtu").name
        write_piece(piece, state, users_potentials(equation), cuts, 1.0)
        on_root(mesh.comm, lambda: write_raster(piece.with_suffix(".npz")))


def _raster(state: State, centre: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A window round the cloud as [axis, low or high], and each component's density in its pixels.

    In 3D the window lies in the x-y plane through the centre.
    """
    mesh = state.mesh
    low = np.clip(centre - _HALF_WIDTH * radii, *mesh.bounds.T)
    high = np.clip(centre + _HALF_WIDTH * radii, *mesh.bounds.T)
    window = np.column_stack([low, high])[:2]
    axes = [np.linspace(start, end, _PIXELS[mesh.dimension]) for start, end in window]
    values = sample_state(state, [*axes, *centre[2:]]).reshape(len(state.values), *map(len, axes))
    return window, (abs(values) ** 2).astype(np.float32)


def write_record(folder: Path, stored: StoredState, comm: MPI.Comm) -> None:
    """Write the state, the summary, the series, and the list of frames for ParaView."""
    series = stored.summary["series"]

    @folders.storing(folder)
    def write_tables(draft: Path) -> None:
        folders.write_json(draft / "summary.json", stored.summary)
        folders.write_table(draft / "series.csv", _columns(series))

    @folders.storing(folder)
    def write_list_of_frames() -> None:
        frames = [(time, _frame_path(folder, k, ".vtu")) for k, time in enumerate(series["time"])]
        write_collection(folder / "evolution.pvd", frames)

    with folders.drafting(folder, comm) as draft:
        write_state(draft / folders.STATE, stored, comm)
        on_root(comm, lambda: write_tables(draft))
    on_root(comm, write_list_of_frames)


def _columns(series: Series) -> Series:
    """The columns of series.csv. A vector gets one for each axis, or for each component."""
    columns: Series = {}
    for name, rows in series.items():
        if not rows or not isinstance(rows[0], list):
            columns[name] = rows
            continue
        for k in range(len(rows[0])):
            suffix = "xyz"[k] if name in ("centre", "rms_radii") else str(k + 1)
            columns[f"{name}_{suffix}"] = [row[k] for row in rows]
    return columns


def draw_evolution(folder: Path, problem: Problem, series: Series) -> None:
    """Draw series.png, and density.gif if the frames are there. Not collective."""
    from gpfem.output.pictures.evolution import draw_animation, draw_series

    label, times = ("t (ms)", series["time_ms"]) if "time_ms" in series else ("t", series["time"])
    frames = []
    for k in range(0, len(times), math.ceil(len(times) / _MOST_ANIMATED)):
        path = _frame_path(folder, k, ".npz")
        if path.exists():
            frames.append((f"{label} = {times[k]:.4g}", path))
    unit = (1e6 * problem.units.length, "µm") if problem.units else (1.0, "")
    with folders.drafting(folder) as draft:
        draw_series(draft / "series.png", label, times, series)
        if frames:
            draw_animation(draft / "density.gif", frames, unit)
