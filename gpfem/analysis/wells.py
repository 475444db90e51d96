"""Wells of V that a state leaves empty, and from which no descent would feel a pull."""

from dataclasses import replace

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg.mpi import on_each
from gpfem.meshing.elements import centre
from gpfem.meshing.location import contains
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.state import State

# A cell is empty below this part of the peak amplitude.
_EMPTY = 1e-4
_PATH_POINTS = 64


def empty_wells(energy: Energy, point: Point) -> State:
    """Constant in each cell: how far V dips below λ in a well with no density, and else 0."""
    state = energy.space.state(point.u)
    empty = state.amplitudes[state.dofs].max(axis=1) < _EMPTY * state.peak
    lowest, places = _lowest_in_cells(energy)
    depths = np.where(empty, np.maximum(point.multipliers[:, None] - lowest, 0), 0)
    for j, own in enumerate(depths):
        cells = np.flatnonzero(own)
        is_cut_off = _are_cut_off(energy, state, j, cells, lowest[j, cells], places[j, cells])
        own[cells[~is_cut_off]] = 0
    own_cell = np.broadcast_to(np.arange(len(empty))[:, None], state.dofs.shape)
    return replace(state, dofs=own_cell, values=depths)


def _lowest_in_cells(energy: Energy) -> tuple[np.ndarray, np.ndarray]:
    """The least potential, and the quadrature point that has it, each as [component, cell]."""
    lowest, places = [], []
    for batch in energy.single_particles():
        lowest.append(batch.potential.min(axis=2))
        places.append(batch.potential.argmin(axis=2))
    return np.hstack(lowest), np.hstack(places)


def _are_cut_off(
    energy: Energy,
    state: State,
    component: int,
    cells: np.ndarray,
    least: np.ndarray,
    places: np.ndarray,
) -> np.ndarray:
    """Whether a rise of V or a wall lies between each cell's lowest point and the cloud's peak.

    If not, the cloud's own tail would fill the cell if that paid, as at the tips of a tight cigar.
    `least` and `places` are those of `_lowest_in_cells`, for these cells.
    """
    mesh = state.mesh
    densest = state.amplitudes[state.dofs].max(axis=1).argmax()
    here = mesh.positions(centre(mesh.cell)[None], densest[None])[0, 0]
    peak = max(mesh.comm.allgather((state.amplitudes[state.dofs[densest]].max(), *here)))[1:]
    reference = Quadrature(mesh, energy.space.quadrature_degree(energy.factors)).reference
    lowest = mesh.map_each(cells, reference[places])[0]
    path = np.linspace(lowest, peak, _PATH_POINTS).reshape(-1, mesh.dimension)
    inside, heights = contains(mesh, path), np.full(len(path), np.inf)
    heights[inside] = on_each(
        mesh.comm, lambda: energy.equation.single_particle(path[inside]).potential[component]
    )
    along = heights.reshape(_PATH_POINTS, len(cells))
    return along.max(axis=0) > np.maximum(least, along[0]) + 1e-9 * np.abs(along[0])
