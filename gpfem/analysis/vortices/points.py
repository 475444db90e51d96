"""Vortices in the plane: the zeros that a closed path through the cloud goes round."""

from dataclasses import dataclass

import numpy as np

from gpfem.analysis.vortices.voids import find_voids
from gpfem.analysis.vortices.zeros import locate_zeros, windings
from gpfem.linalg.mpi import joined
from gpfem.meshing.subdivision import cuts_for_points, subdivide
from gpfem.spaces.state import State

_SAMPLES = 50_000


@dataclass(frozen=True, eq=False)
class Hole:
    """A giant vortex or the inside of a ring. `radius` is that of a disc of the same area."""

    position: np.ndarray
    winding: int
    radius: float


def find_points(state: State) -> tuple[np.ndarray, np.ndarray, list[Hole]]:
    """The positions and charges of the single vortices, and the holes with a winding."""
    cuts = max(state.degree, cuts_for_points(state.mesh, _SAMPLES))
    fine = subdivide(state.mesh, cuts, triangles=True)
    values = fine.values(state.on_cells)
    voids = find_voids(fine, values)
    charged = (voids.areas > 0) & (voids.windings != 0)
    is_core = charged & (np.abs(voids.windings) == 1) & ~voids.flat
    holes = [
        Hole(voids.centres[k], int(voids.windings[k]), float(np.sqrt(voids.areas[k] / np.pi)))
        for k in np.flatnonzero(charged & ~is_core)
    ]

    charges = windings(np.angle(values)[fine.cells])
    wound = np.flatnonzero(charges)
    regions = voids.of_point[fine.cells[wound]].max(axis=1)
    # A narrow core may hold no empty sample at all.
    counts = (regions < 0) | (is_core[regions] & (charges[wound] == voids.windings[regions]))
    wound = wound[counts]
    found = locate_zeros(state, *fine.origin(wound), values[fine.cells[wound]])[0]
    local = found, charges[wound], regions[counts]
    positions, charges, regions = (joined(state.mesh.comm, part) for part in local)
    # A wider core counts once, whatever it holds.
    order = np.lexsort(positions.T)
    first = order[np.unique(regions[order], return_index=True)[1]]
    chosen = np.union1d(first, np.flatnonzero(regions < 0))
    return positions[chosen], charges[chosen], holes
