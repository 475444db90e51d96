"""The frames of an evolution: a file for ParaView, and a density for the animation. Collective."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from gpfem.dynamics.runs import Lattice
from gpfem.linalg.mpi import on_root
from gpfem.meshing.elements import CUBE
from gpfem.meshing.grid import grid
from gpfem.output import folder as folders
from gpfem.output.paraview.arrays import point_arrays, users_potentials
from gpfem.output.paraview.vtk_files import write_grid
from gpfem.problem.equation import Equation
from gpfem.spaces.state import State

# About the most points in a frame of finite elements. More show more, and each output has a frame.
_FRAME_POINTS = 100_000
# By dimension, the pixels across such a frame in the animation. Each is a point at which the state
# is evaluated, which costs more in more dimensions.
_PIXELS = {1: 600, 2: 128, 3: 96}
# Half the width of a frame in the animation, in rms radii. There a Gaussian density is 0.2% of its
# peak.
_HALF_WIDTH = 3.5


def frame_path(folder: Path, index: int, suffix: str) -> Path:
    return folder / folders.FRAMES / f"frame-{index:05}{suffix}"


def write_frame(
    folder: Path,
    index: int,
    view: State | Lattice,
    equation: Equation,
    row: Mapping[str, Any],
    comm: MPI.Comm,
) -> None:
    """Write the state at an output time, whose `row` of the series tells where the cloud is."""
    frames = folder / folders.FRAMES
    on_root(comm, folders.storing(folder)(partial(frames.mkdir, exist_ok=True)))
    centre, radii = np.array(row["centre"]), np.array(row["rms_radii"])
    cloud = np.c_[centre - _HALF_WIDTH * radii, centre + _HALF_WIDTH * radii]
    with folders.drafting(frames, comm) as draft:
        piece = draft / frame_path(folder, index, ".vtu").name
        if isinstance(view, Lattice):
            on_root(
                comm,
                folders.storing(folder)(lambda: _write_lattice(piece, view, equation, row["norm"])),
            )
            window, densities = _raster_of_lattice(view, cloud)
        else:
            window, densities = _write_elements(piece, view, equation, cloud)
        raster: dict[str, Any] = {"window": window, "densities": densities.astype(np.float32)}
        on_root(
            comm, folders.storing(folder)(lambda: np.savez(piece.with_suffix(".npz"), **raster))
        )


def _write_lattice(path: Path, lattice: Lattice, equation: Equation, norm: float) -> None:
    """Not collective."""
    dimension = len(lattice.lines)
    mesh = grid(CUBE[dimension], lattice.lines)
    # A viewer integrates by the trapezoidal rule, which is exact unless the lattice is coarse.
    mass = (np.abs(lattice.values) ** 2).sum(axis=0)
    for line in lattice.lines:
        mass = np.trapezoid(mass, line, axis=0)
    scale = float(norm / mass) if mass > 0 else 1.0
    components = [
        (values.ravel(), current.reshape(-1, dimension))
        for values, current in zip(lattice.values, lattice.currents, strict=True)
    ]
    heights = [potential(mesh.points) for potential in users_potentials(equation)]
    arrays = point_arrays(components, heights, scale, bool(equation.spin))
    write_grid(path, mesh.cell, mesh.points, mesh.nodes, arrays, {"density_scale": scale})


def _raster_of_lattice(lattice: Lattice, cloud: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A window round the cloud as [axis, low or high], and each component's density in its pixels.

    In 3D the window lies in the x-y plane through the centre.
    """
    spans, window = [], []
    for line, (low, high) in zip(lattice.lines[:2], cloud, strict=False):
        first = int(np.clip(np.searchsorted(line, low) - 1, 0, len(line) - 2))
        last = int(np.clip(np.searchsorted(line, high), first + 1, len(line) - 1))
        spans.append(slice(first, last + 1))
        window.append(line[[first, last]])
    plane = [np.abs(line - cloud[2].mean()).argmin() for line in lattice.lines[2:]]
    return np.array(window), np.abs(lattice.values[:, *spans, *plane]) ** 2


def _write_elements(
    path: Path, state: State, equation: Equation, cloud: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Write the file for ParaView, and return the same as `_raster_of_lattice`."""
    # Evolutions on a grid need none of this, nor the SciPy that it imports.
    from gpfem.output.paraview.cuts import mass_preserving_cuts
    from gpfem.output.paraview.states import write_piece
    from gpfem.output.samples import sample_state

    mesh = state.mesh
    cuts, scale = mass_preserving_cuts(state, _FRAME_POINTS)
    write_piece(path, state, users_potentials(equation), cuts, scale, is_spinor=bool(equation.spin))
    window = np.clip(cloud, mesh.bounds[:, :1], mesh.bounds[:, 1:])[:2]
    axes = [np.linspace(start, end, _PIXELS[mesh.dimension]) for start, end in window]
    values = sample_state(state, [*axes, *cloud[2:].mean(axis=1)])
    return window, np.abs(values.reshape(len(state.values), *map(len, axes))) ** 2
