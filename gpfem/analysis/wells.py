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

# A cell is empty below this part of the peak amplitude: at 1e-8 of the density it pulls on nothing.
_EMPTY = 1e-4
# The points at which a barrier is sought between a cell and the cloud. A thinner one may be missed.
_PATH_POINTS = 64
# Relative to V, a smaller rise may be round-off.
_LEAST_RISE = 1e-9


def empty_wells(energy: Energy, point: Point) -> State:
    """A function that says how far V dips below λ in each cell of an empty well. Collective.

    It is constant in each cell, and 0 outside such wells.
    """
    state = energy.space.state(point.u)
    is_empty = state.amplitudes[state.dofs].max(axis=1) < _EMPTY * state.peak
    lowest, places = _lowest_in_cells(energy)
    depths = np.where(is_empty, np.maximum(point.multipliers[:, None] - lowest, 0), 0)
    peak = _densest_place(state)
    reference = Quadrature(state.mesh, energy.space.quadrature_degree(energy.factors)).reference
    for j in range(len(depths)):
        cells = np.flatnonzero(depths[j])
        bottoms, _ = state.mesh.map_each(cells, reference[places[j, cells]])
        is_cut_off = _are_cut_off(energy, j, bottoms, lowest[j, cells], peak)
        # Elsewhere the cloud's own tail would fill the cell if that paid, as at a cigar's tips.
        depths[j, cells[~is_cut_off]] = 0
    # Every node of a cell points to that cell's one value.
    own_cell = np.broadcast_to(np.arange(len(is_empty))[:, None], state.dofs.shape)
    return replace(state, dofs=own_cell, values=depths)


def _lowest_in_cells(energy: Energy) -> tuple[np.ndarray, np.ndarray]:
    """The least potential, and the quadrature point that has it, each as [component, cell]."""
    lowest = []
    places = []
    for batch in energy.single_particles():
        lowest.append(batch.potential.min(axis=2))
        places.append(batch.potential.argmin(axis=2))
    return np.hstack(lowest), np.hstack(places)


def _densest_place(state: State) -> np.ndarray:
    """The centre of the cell that has the greatest amplitude on any rank. Collective."""
    mesh = state.mesh
    amplitudes = state.amplitudes[state.dofs].max(axis=1)
    densest = amplitudes.argmax()
    place = mesh.positions(centre(mesh.cell)[None], densest[None])[0, 0]
    _, *coordinates = max(mesh.comm.allgather((amplitudes[densest], *place)))
    return np.array(coordinates)


def _are_cut_off(
    energy: Energy, component: int, bottoms: np.ndarray, lowest: np.ndarray, peak: np.ndarray
) -> np.ndarray:
    """For each of the `bottoms`, whether a rise of V or a wall lies between it and the `peak`.

    The `bottoms` are points, at which the space samples that component's V as `lowest`. Collective.
    """
    mesh = energy.space.mesh
    paths = np.linspace(bottoms, peak, _PATH_POINTS).reshape(-1, mesh.dimension)
    inside = contains(mesh, paths)
    heights = np.full(len(paths), np.inf)
    heights[inside] = on_each(
        mesh.comm, lambda: energy.equation.single_particle(paths[inside]).potential[component]
    )
    by_path = heights.reshape(_PATH_POINTS, len(bottoms))
    # A rough V is sampled by its projection, so the two values at a bottom may differ.
    at_bottom = np.maximum(lowest, by_path[0])
    return by_path.max(axis=0) > at_bottom + _LEAST_RISE * np.abs(by_path[0])
