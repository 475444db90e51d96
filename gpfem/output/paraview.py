"""States, modes and sweeps for ParaView, on straight cells cut from the finite elements.

Nothing here is collective: one rank writes a whole field, so there are no ghost cells or seams.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from gpfem.analysis.vortices import Vortices
from gpfem.meshing.elements import tabulate
from gpfem.meshing.field import Field
from gpfem.meshing.subdivision import Subdivision, subdivide
from gpfem.output.resolution import mass_preserving_cuts, smooth_cuts
from gpfem.output.vtk_files import write_collection, write_grid


def write_solution(
    folder: Path,
    field: Field,
    potential: Callable[[np.ndarray], np.ndarray] | None,
    vortices: Vortices,
) -> list[Path]:
    """Write solution.pvd, its piece solution.vtu, and vortices.vtu if there are vortex lines.

    `density` is |u|² times the file's constant `density_scale`, which is 1 unless the cap on points
    would leave the integral wrong.
    """
    cuts, density_scale = mass_preserving_cuts(field)
    fine = subdivide(field.mesh, cuts)
    values = fine.values(field)
    arrays = {
        "density": density_scale * np.abs(values) ** 2,
        "phase": np.angle(values),
        "real": values.real,
        "imag": values.imag,
        "current": _current(field, fine),
    }
    if potential is not None:
        arrays["potential"] = np.full(fine.size, potential(fine.points), dtype=float)
    piece = folder / "solution.vtu"
    write_grid(piece, fine.cell, fine.points, fine.cells, arrays, {"density_scale": density_scale})
    written = [write_collection(folder / "solution.pvd", [(0, piece)]), piece]
    if vortices.lines:
        written.append(write_lines(folder / "vortices.vtu", vortices))
    else:
        (folder / "vortices.vtu").unlink(missing_ok=True)
    return written


def write_lines(path: Path, vortices: Vortices) -> Path:
    """Write the vortex lines as joined segments, with the arrays `charge` and `line`."""
    line = np.repeat(np.arange(vortices.count), [len(points) for points in vortices.lines])
    segments = np.flatnonzero(np.diff(line) == 0)[:, None] + [0, 1]
    arrays = {"charge": vortices.charges[line], "line": line}
    return write_grid(path, "interval", np.vstack(vortices.lines), segments, arrays)


def write_modes(path: Path, fields: Sequence[Mapping[str, Field]]) -> list[Path]:
    """Write a .pvd whose time k shows mode k, from 1. All fields share one mesh and one degree.

    The field named u gives the arrays `u_magnitude`, `u_real` and `u_imag`. The pieces go into a
    folder named like the .pvd, and those of an earlier, longer list are removed.
    """
    folder = path.with_suffix("")
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("mode_*.vtu"):
        stale.unlink()
    pieces = [folder / f"mode_{number + 1}.vtu" for number in range(len(fields))]
    if fields:
        first = next(iter(fields[0].values()))
        fine = subdivide(first.mesh, smooth_cuts(first))
        for piece, mode in zip(pieces, fields, strict=True):
            write_grid(piece, fine.cell, fine.points, fine.cells, _mode_arrays(mode, fine))
    return [write_collection(path, list(enumerate(pieces, start=1))), *pieces]


def write_series(path: Path, steps: Sequence[tuple[float, Path]]) -> Path:
    """Write a .pvd that plays existing .vtu files, each at its time."""
    return write_collection(path, steps)


def _current(field: Field, fine: Subdivision) -> np.ndarray:
    """Im(ū ∇u), averaged where the gradient jumps between cells."""
    mesh = field.mesh
    basis, *slopes = tabulate(mesh.cell, field.degree, fine.reference, 1)

    def on_cells(cells: slice) -> np.ndarray:
        # Mapping the real current costs half as much as mapping the complex gradient.
        local = field.values[field.dofs[cells]]
        conjugate = local.conj() @ basis.T
        along = np.stack([(conjugate * (local @ slope.T)).imag for slope in slopes], axis=-1)
        if mesh.affine:
            return along @ np.linalg.inv(mesh.jacobians(fine.reference[:1], cells)[:, 0])
        return (along[:, :, None] @ np.linalg.inv(mesh.jacobians(fine.reference, cells)))[:, :, 0]

    return fine.average(on_cells)


def _mode_arrays(mode: Mapping[str, Field], fine: Subdivision) -> dict[str, np.ndarray]:
    arrays = {}
    for name, field in mode.items():
        values = fine.values(field)
        arrays[f"{name}_magnitude"] = np.abs(values)
        arrays[f"{name}_real"] = values.real
        arrays[f"{name}_imag"] = values.imag
    return arrays
