"""Vortices in the plane: the zeros that a closed path through the cloud goes round."""

from dataclasses import dataclass

import numpy as np

from gpfem.analysis.outline import find_voids
from gpfem.analysis.zeros import locate_zeros, windings
from gpfem.meshing.field import Field
from gpfem.meshing.subdivision import cuts_for_points, subdivide

_SAMPLES = 50_000


@dataclass(frozen=True, eq=False)
class Hole:
    """A giant vortex or the inside of a ring. `radius` is that of a disc of the same area."""

    position: np.ndarray
    winding: int
    radius: float


def find_points(field: Field) -> tuple[np.ndarray, np.ndarray, list[Hole]]:
    """The positions and charges of the single vortices, and the holes with a winding."""
    cuts = max(field.degree, cuts_for_points(field.mesh, _SAMPLES))
    fine = subdivide(field.mesh, cuts, triangles=True)
    values = fine.values(field)
    voids = find_voids(fine.points, fine.cells, values)
    charged = (voids.areas > 0) & (voids.windings != 0)
    is_core = charged & (np.abs(voids.windings) == 1) & ~voids.flat
    holes = [
        Hole(voids.centres[k], int(voids.windings[k]), float(np.sqrt(voids.areas[k] / np.pi)))
        for k in np.flatnonzero(charged & ~is_core)
    ]

    charges = windings(np.angle(values)[fine.cells])
    wound = np.flatnonzero(charges)
    regions = voids.of_point[fine.cells[wound]].max(axis=1)
    # A narrow core may hold no empty sample at all. A wider one counts once, whatever it holds.
    narrow, wide, regions = wound[regions < 0], wound[regions >= 0], regions[regions >= 0]
    fitting = is_core[regions] & (charges[wide] == voids.windings[regions])
    _, first = np.unique(regions[fitting], return_index=True)
    chosen = np.concatenate([narrow, wide[fitting][first]])
    positions, _ = locate_zeros(field, *fine.origin(chosen), values[fine.cells[chosen]])
    return positions, charges[chosen], holes
