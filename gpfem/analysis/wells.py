"""Wells of V that a state leaves empty, and from which no descent would feel a pull."""

from dataclasses import replace

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.linalg.mpi import anywhere, on_each, smallest
from gpfem.meshing.elements import centre
from gpfem.meshing.location import contains
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.state import State

# A well is empty below this part of the peak amplitude: at 1e-8 of the density it pulls on nothing.
_EMPTY = 1e-4
# One that is deeper than the cloud's own may be too narrow for the mesh, and is empty below this.
_EMPTY_IF_DEEPEST = 0.1
# A well is resolved if a wave as short as its depth allows advances at most so many radians a node.
_RESOLVED_RADIANS = 0.3
# The points at which a barrier is sought between a cell and the cloud. A thinner one may be missed.
_PATH_POINTS = 64
# Relative to V, a smaller rise may be round-off.
_LEAST_RISE = 1e-9


def empty_wells(energy: Energy, state: State, levels: np.ndarray) -> State:
    """How far V dips below each component's level, in each cell of an empty well. Collective.

    That function is constant in each cell, and 0 outside such wells.
    """
    rule = Quadrature(state.mesh, energy.space.quadrature_degree(energy.factors))
    lowest, places, amplitudes = _dips_in_cells(energy, state, levels, rule)
    is_faint = amplitudes < _EMPTY_IF_DEEPEST * state.peak
    floors = smallest(state.mesh.comm, np.where(is_faint, np.inf, lowest), axis=1)
    is_empty = (amplitudes < _EMPTY * state.peak) | (is_faint & (lowest < floors[:, None]))
    depths = np.where(is_empty, np.maximum(levels[:, None] - lowest, 0), 0)
    peak = _densest_place(state)
    for j in range(len(depths)):
        cells = np.flatnonzero(depths[j])
        bottoms, _ = state.mesh.map_each(cells, rule.reference[places[j, cells]])
        is_cut_off = _are_cut_off(energy, j, bottoms, lowest[j, cells], peak)
        # Elsewhere the cloud's own tail would fill the cell if that paid, as at a cigar's tips.
        depths[j, cells[~is_cut_off]] = 0
        if energy.kernels and anywhere(state.mesh.comm, depths[j]):
            # Droplets keep atoms out of the trap's centre between them.
            lifted = depths[j, cells] - _kernels_field(energy, state, bottoms).clip(min=0)
            depths[j, cells] = lifted.clip(min=0)
    # Every node of a cell points to that cell's one value.
    own_cell = np.broadcast_to(np.arange(len(state.mesh))[:, None], state.dofs.shape)
    return replace(state, dofs=own_cell, values=depths)


def unresolved_depths(wells: State) -> np.ndarray:
    """For each cell, the depth of one of `empty_wells` that it is too coarse for; else 0."""
    mesh = wells.mesh
    depths = wells.values.max(axis=0)
    node_spacing = np.ptp(mesh.points[mesh.nodes], axis=1).max(axis=1) / wells.degree
    return np.where(node_spacing * np.sqrt(depths) > _RESOLVED_RADIANS, depths, 0)


def _dips_in_cells(
    energy: Energy, state: State, levels: np.ndarray, rule: Quadrature
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The least potential, and the quadrature point that has it, each as [component, cell].

    Also, in that shape, the greatest amplitude in the lower half of the dip below the level. A wide
    cell may hold both a narrow well and a part of the cloud.
    """
    lowest, places, amplitudes = [], [], []
    for cells, atom in zip(rule.batches, energy.single_particles(), strict=True):
        lowest.append(atom.potential.min(axis=2))
        places.append(atom.potential.argmin(axis=2))
        is_low = atom.potential < (lowest[-1] + levels[:, None])[..., None] / 2
        densities = state.density_on_cells(rule.reference, cells)
        amplitudes.append(np.sqrt(np.max(densities * is_low, axis=2)))
    return np.hstack(lowest), np.hstack(places), np.hstack(amplitudes)


def _kernels_field(energy: Energy, state: State, points: np.ndarray) -> np.ndarray:
    """The mean field that the state has through the kernels, at this rank's points. Collective."""
    space = energy.space
    u, ones = space.receive(state), space.from_values(np.ones(len(space.points)))
    integrals = np.sum([kernel.mean_field(u, 1)(ones) for kernel in energy.kernels], axis=0)
    at_nodes = space.values(integrals).real / space.values(energy.manifold.mass(ones)).real
    return space.state(space.from_values(at_nodes)).at(points)[0].real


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
