"""States and modes for ParaView, on straight cells cut from the finite elements.

Each rank cuts and writes its own cells, into one file with no ghost cells or seams. Collective.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from gpfem.analysis.vortices.census import Vortices
from gpfem.linalg.mpi import anywhere, on_each, on_root
from gpfem.meshing.subdivision import Subdivision, subdivide
from gpfem.output.folder import storing
from gpfem.output.paraview.arrays import point_arrays
from gpfem.output.paraview.cuts import mass_preserving_cuts, smooth_cuts
from gpfem.output.paraview.vtk_files import write_collection, write_grid
from gpfem.problem.field import PointFunction
from gpfem.spaces.carrier import Carrier
from gpfem.spaces.state import State


def write_solution(
    folder: Path,
    state: State,
    potentials: Sequence[PointFunction],
    vortices: Vortices,
    carrier: Carrier | None = None,
    is_spinor: bool = False,
) -> None:
    """Write solution.pvd, its piece solution.vtu, and vortices.vtu if there are vortex lines."""
    comm, piece = state.mesh.comm, folder / "solution.vtu"
    write_piece(piece, state, potentials, *mass_preserving_cuts(state), carrier, is_spinor)
    on_root(comm, storing(folder)(lambda: write_collection(folder / "solution.pvd", [(0, piece)])))
    if vortices.lines:
        on_root(comm, lambda: write_lines(folder / "vortices.vtu", vortices))


def write_piece(
    path: Path,
    state: State,
    potentials: Sequence[PointFunction],
    cuts: int,
    density_scale: float,
    carrier: Carrier | None = None,
    is_spinor: bool = False,
) -> None:
    """`density` is |u|² times `density_scale`. In a mixture it sums `density_1` and so on.

    With a `carrier` the state is the envelope. The arrays are u's at each point, though the points
    may be too far apart to follow its phase.
    """
    fine, components = subdivide(state.mesh, cuts), []
    for part in named_components(state).values():
        values, current = fine.values(part.on_cells), _current(part, fine)
        if carrier:
            values *= carrier.at(fine.points)
            for axis, x in enumerate(fine.points.T):
                current[:, axis] += np.abs(values) ** 2 * carrier.wavenumber_along(axis, x)
        components.append((values, current))
    heights = on_each(state.mesh.comm, lambda: [v(fine.points) for v in potentials])
    arrays = point_arrays(components, heights, density_scale, is_spinor)
    write_subdivision(path, fine, arrays, {"density_scale": density_scale})


def named_components(state: State) -> dict[str, State]:
    """By what ends the names of their arrays and pictures."""
    count = len(np.atleast_2d(state.values))
    return {f"_{j + 1}" * (count > 1): state.component(j) for j in range(count)}


def write_subdivision(
    path: Path,
    fine: Subdivision,
    arrays: Mapping[str, np.ndarray],
    constants: Mapping[str, float] | None = None,
) -> None:
    comm, points, cells = fine.mesh.comm, fine.points, fine.cells
    if comm.size > 1:
        owned = fine.numbering.owned
        points, cells = points[owned], fine.numbering.numbers[cells]
        arrays = {name: array[owned] for name, array in arrays.items()}
    write_grid(path, fine.cell, points, cells, arrays, constants, comm)


def write_lines(path: Path, vortices: Vortices) -> None:
    """The vortex lines as joined segments, with the arrays `charge` and `line`. Not collective."""
    line = np.repeat(np.arange(vortices.count), [len(points) for points in vortices.lines])
    segments = np.flatnonzero(np.diff(line) == 0)[:, None] + [0, 1]
    arrays = {"charge": vortices.charges[line], "line": line}
    write_grid(path, "interval", np.vstack(vortices.lines), segments, arrays)


def write_modes(path: Path, modes: Sequence[Mapping[str, State]], changes: Sequence[State]) -> None:
    """Write a .pvd whose time k shows mode k, from 1. All states share one mesh and one degree.

    The state named u gives the arrays `u_magnitude`, `u_real` and `u_imag`, and a mode's real
    change `density_change`. The pieces go into a folder named like the .pvd, and those of an
    earlier list are removed, with their pictures.
    """
    folder, first = path.with_suffix(""), next(iter(modes[0].values()))
    pieces = {number: folder / f"mode_{number}.vtu" for number in range(1, len(modes) + 1)}

    @storing(folder)
    def make_room() -> None:
        folder.mkdir(exist_ok=True)
        for stale in [
            *folder.glob("mode_*.vtu"),
            *folder.glob("mode_*.png"),
            *folder.glob("spectrum.png"),
        ]:
            stale.unlink()
        write_collection(path, list(pieces.items()))

    on_root(first.mesh.comm, make_room)
    fine = subdivide(first.mesh, smooth_cuts(first))
    for piece, mode, change in zip(pieces.values(), modes, changes, strict=True):
        arrays = {
            f"density_change{suffix}": fine.values(component.on_cells).real
            for suffix, component in named_components(change).items()
        }
        for name, state in mode.items():
            for suffix, component in named_components(state).items():
                values = fine.values(component.on_cells)
                parts = {"magnitude": np.abs(values), "real": values.real, "imag": values.imag}
                arrays |= {f"{name}_{part}{suffix}": array for part, array in parts.items()}
        write_subdivision(piece, fine, arrays)


def _current(state: State, fine: Subdivision) -> np.ndarray:
    """Im(ū ∇u), averaged where the gradient jumps between cells."""
    mesh, axes = state.mesh, range(state.mesh.dimension)
    if not anywhere(mesh.comm, state.values.imag):
        return np.zeros((fine.size, mesh.dimension))

    def on_cells(cells: slice) -> np.ndarray:
        u, *slopes = state.parts_on_cells(fine.reference, cells, range(mesh.dimension + 1))
        # Mapping the real current costs half as much as mapping the complex gradient. Where the
        # values are real, the first part is also the last, and the current 0.
        along = [u[0] * slope[-1] - u[-1] * slope[0] for slope in slopes]
        inverses = mesh.inverse_jacobians(fine.reference, cells)
        return np.array([sum(along[k] * inverses[..., k, axis] for k in axes) for axis in axes])

    return fine.average(on_cells)
