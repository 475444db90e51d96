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
    lowest = np.array([potential.values.min(axis=1) for potential in energy.potentials])
    depths = empty * np.maximum(point.multipliers[:, None] - lowest, 0)
    for j, own in enumerate(depths):
        own[own > 0] *= _are_cut_off(energy, state, j, np.flatnonzero(own))
    own_cell = np.broadcast_to(np.arange(len(empty))[:, None], state.dofs.shape)
    return replace(state, dofs=own_cell, values=depths)


def _are_cut_off(energy: Energy, state: State, component: int, cells: np.ndarray) -> np.ndarray:
    """Whether a rise of V or a wall lies between each cell's lowest point and the cloud's peak.

    If not, the cloud's own tail would fill the cell if that paid, as at the tips of a tight cigar.
    """
    mesh, values = state.mesh, energy.potentials[component].values[cells]
    densest = state.amplitudes[state.dofs].max(axis=1).argmax()
    here = mesh.positions(centre(mesh.cell)[None], densest[None])[0, 0]
    peak = max(mesh.comm.allgather((state.amplitudes[state.dofs[densest]].max(), *here)))[1:]
    reference = Quadrature(mesh, energy.space.quadrature_degree(energy.factors)).reference
    lowest = mesh.map_each(cells, reference[values.argmin(axis=1)])[0]
    path = np.linspace(lowest, peak, _PATH_POINTS).reshape(-1, mesh.dimension)
    inside, heights = contains(mesh, path), np.full(len(path), np.inf)
    heights[inside] = on_each(
        mesh.comm, lambda: energy.equation.potentials[component].evaluate(path[inside])
    )
    along = heights.reshape(_PATH_POINTS, len(cells))
    return along.max(axis=0) > np.maximum(values.min(axis=1), along[0]) + 1e-9 * np.abs(along[0])
