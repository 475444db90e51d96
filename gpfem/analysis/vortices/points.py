"""Vortices in the plane: the zeros that a closed path through the cloud goes round."""

from dataclasses import dataclass

import numpy as np

from gpfem.analysis.vortices.seams import glued_subdivision
from gpfem.analysis.vortices.voids import find_voids
from gpfem.analysis.vortices.zeros import locate_zeros, windings
from gpfem.linalg.mpi import joined
from gpfem.meshing.subdivision import cuts_for_points
from gpfem.spaces.state import State

# A coarse mesh is cut up into about so many points. More tell closer zeros apart, and take longer.
_SAMPLES = 50_000


@dataclass(frozen=True, eq=False)
class Hole:
    """A giant vortex or the inside of a ring. `radius` is that of a disc of the same area."""

    position: np.ndarray
    winding: int
    radius: float


def find_points(state: State) -> tuple[np.ndarray, np.ndarray, list[Hole]]:
    """The positions and charges of a plane state's single vortices, and its holes with a winding.

    An empty region with winding ±1 and no flat floor is a vortex's core. Any other that the phase
    winds round is a hole. Collective.
    """
    cuts = max(state.degree, cuts_for_points(state.mesh, _SAMPLES))
    fine, seams = glued_subdivision(state.mesh, state.mesh, cuts, triangles=True)
    values = fine.values(state.on_cells)
    voids = find_voids(fine, values, seams)
    charged = (voids.areas > 0) & (voids.windings != 0)
    is_core = charged & (np.abs(voids.windings) == 1) & ~voids.flat
    holes = [
        Hole(voids.centres[k], int(voids.windings[k]), float(np.sqrt(voids.areas[k] / np.pi)))
        for k in np.flatnonzero(charged & ~is_core)
    ]

    charges = windings(np.angle(values)[fine.cells])
    triangles = np.flatnonzero(charges)
    # The empty region that each triangle with a zero touches, or −1.
    regions = voids.of_point[fine.cells[triangles]].max(axis=1)
    # A core that touches none is too narrow to hold an empty point.
    is_vortex = regions < 0
    wide = np.flatnonzero(~is_vortex)
    has_its_winding = charges[triangles[wide]] == voids.windings[regions[wide]]
    is_vortex[wide] = is_core[regions[wide]] & has_its_winding
    triangles, regions = triangles[is_vortex], regions[is_vortex]
    parents, corners = fine.origin(triangles)
    positions, _ = locate_zeros(state, parents, corners, values[fine.cells[triangles]])

    comm = state.mesh.comm
    positions = joined(comm, seams.into_box(positions))
    charges = joined(comm, charges[triangles])
    chosen = _one_for_each_core(positions, joined(comm, regions))
    return positions[chosen], charges[chosen], holes


def _one_for_each_core(positions: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """The indices of the zeros to keep: one in each empty region, and all those of region −1.

    Within a region the choice goes by position, so it does not depend on the number of ranks.
    """
    order = np.lexsort(positions.T)
    _, firsts = np.unique(regions[order], return_index=True)
    return np.union1d(order[firsts], np.flatnonzero(regions < 0))
