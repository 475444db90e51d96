"""Pictures of states, solves and sweeps. None needs a display, and none is collective.

Matplotlib takes a second to import, so the modules that use it are imported on demand.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gpfem.analysis.vortices import Vortices
from gpfem.meshing.field import Field
from gpfem.output.isosurface import draw_isosurface
from gpfem.output.view import view_of


def draw_state(
    folder: Path, field: Field, vortices: Vortices, length_unit: tuple[float, str] | None = None
) -> list[str]:
    """Write density.png, phase.png and in 3D isosurface.png; return warnings.

    `length_unit` is the mesh's unit of length, such as (2.41, "µm").
    """
    from gpfem.output.state_pictures import draw_curves, draw_maps, draw_sections

    view = view_of(field, length_unit)
    if field.mesh.dimension == 1:
        draw_curves(folder, field, view)
    elif field.mesh.dimension == 2:
        draw_maps(folder, field, vortices, view)
    else:
        draw_sections(folder, field, vortices, view)
        return draw_isosurface(folder, field, vortices, view)
    return []


def draw_convergence(folder: Path, history: Mapping[str, np.ndarray]) -> None:
    """Write convergence.png from the columns iteration, energy, residual, unknowns and stage."""
    from gpfem.output.charts import chart_history

    chart_history(folder / "convergence.png", history)


def draw_sweep(
    path: Path,
    key: str,
    values: ArrayLike,
    energies: ArrayLike,
    angular_momenta: ArrayLike,
    vortex_counts: ArrayLike,
) -> None:
    """Plot a sweep over the values of a key. NaN marks a point that failed."""
    from gpfem.output.charts import chart_sweep

    columns = (values, energies, angular_momenta, vortex_counts)
    chart_sweep(path, key, *(np.asarray(column, dtype=float) for column in columns))
