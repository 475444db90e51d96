"""What a mesh does to the modes, from the same modes in a space of higher degree. Collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpfem.adapt.error_estimate import SAFETY, steepness_by_cell
from gpfem.adapt.quadrature_error import missed_by_quadrature
from gpfem.analysis.eigenmodes import Eigenmode
from gpfem.analysis.wells import empty_wells, unresolved_depths
from gpfem.energy.energy import Energy
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import largest, total
from gpfem.meshing.elements import lagrange
from gpfem.spaces.state import State

# The errors of a mode and of its state may cancel by chance. So a change counts as at least this
# part of what the lower degree cannot hold of the mode, which is more than the whole error.
_LEAST_CHANGE = 0.1


@dataclass(frozen=True)
class MeshErrors:
    """By mode, the errors that a mesh causes."""

    changes: np.ndarray
    """How far the eigenvalue moved from one space to the richer one."""
    of_quadrature: np.ndarray
    """What the richer space's own quadrature may still miss."""
    of_wells: np.ndarray
    """How far below it a mode may lie, in a well that is too narrow for the mesh to show it."""
    shares: list[np.ndarray]
    """For each mode, the cells' parts of all three, which sum to 1, as [own cell, axis]."""

    def total(self, factor: float) -> np.ndarray:
        """By mode, the error with so many times the change from one space to the other."""
        return factor * self.changes + SAFETY * self.of_quadrature + self.of_wells


def mesh_errors(
    modes: Sequence[Eigenmode],
    richer_modes: Sequence[Eigenmode],
    spare_modes: Sequence[Eigenmode],
    richer: Energy,
    state: State,
    degree: int,
) -> MeshErrors:
    """Compare the modes of a space of that `degree` with those at a `state` of a richer one.

    The `spare_modes` are the next ones there. A rough one may belong among the others.
    """
    heartbeat.beat("error estimate")
    comm = richer.space.comm
    changes = changes_of_values(modes, richer_modes)
    of_state = _beyond_degree(state, degree)
    missed = _missed(richer, state, richer_modes)
    of_quadrature = abs(total(comm, missed.sum())) + np.sqrt(total(comm, missed @ missed))
    missed = np.abs(missed)[:, None] / state.mesh.dimension
    hidden = _hidden_depths(richer, state, richer_modes)

    def at_least(mode: Eigenmode) -> tuple[float, np.ndarray]:
        """How near to 0 its roughness may let the mode lie, and that roughness."""
        roughness = _roughness(mode, degree)
        return abs(mode.value) - _LEAST_CHANGE * total(comm, roughness.sum()), roughness

    spares = [at_least(mode) for mode in spare_modes]
    weights, shares = [], []
    for k, mode in enumerate(richer_modes):
        lowest, own = min([at_least(mode), *spares], key=lambda rival: rival[0])
        changes[k] = max(changes[k], abs(mode.value) - lowest)
        weights.append(max(wave.weight for wave in mode.waves.values()))
        by_cell = own + weights[-1] * (of_state + missed + hidden[k, :, None])
        by_cell += np.finfo(float).tiny
        shares.append(by_cell / total(comm, by_cell.sum()))
    of_wells = weights * largest(comm, hidden, axis=1)
    return MeshErrors(changes, np.array(weights) * of_quadrature, of_wells, shares)


def _hidden_depths(energy: Energy, state: State, modes: Sequence[Eigenmode]) -> np.ndarray:
    """As [mode, cell], how far V dips below the mode in unresolved wells that all leave empty."""
    waves = [state, *(wave.state for mode in modes for wave in mode.waves.values())]
    envelope = np.max([np.abs(wave.values) / (wave.peak or 1) for wave in waves], axis=0)
    levels = np.array([mode.levels for mode in modes])
    highest = levels.max(axis=0)
    depths = unresolved_depths(empty_wells(energy, replace(state, values=envelope), highest))
    return np.maximum(depths - np.min(highest - levels, axis=1)[:, None], 0)


def changes_of_values(modes: Sequence[Eigenmode], richer_modes: Sequence[Eigenmode]) -> np.ndarray:
    """How far each value has moved. Both lists are in the order in which their values count.

    Values that tie in that order may change places. So each is compared with the nearest of the
    other list, and its size with the size of the one that has its place.
    """
    values, richer_values = (np.array([m.value for m in some]) for some in (modes, richer_modes))
    # A frequency and its negative tie even at the end of a list, and change only by way of 0.
    own, others = (np.abs(some.real) + 1j * some.imag for some in (values, richer_values))
    distances = np.abs(own[:, None] - others)
    by_place = np.abs(np.abs(own) - np.abs(others))
    return np.max([by_place, distances.min(axis=0), distances.min(axis=1)], axis=0)


def _roughness(mode: Eigenmode, degree: int) -> np.ndarray:
    """As [cell, axis], the kinetic energy that a lower degree cannot hold of the mode."""
    by_wave = [wave.weight * _beyond_degree(wave.state, degree) for wave in mode.waves.values()]
    return np.sum(by_wave, axis=0)


def _beyond_degree(state: State, degree: int) -> np.ndarray:
    """∫ |∂w/∂xₖ|² as [cell, axis k], for the part w of a state that a lower degree cannot hold."""

    def by_cells(values: np.ndarray, of_degree: int) -> State:
        """The function with these values [component, cell, node], and no continuity."""
        dofs = np.arange(values[0].size).reshape(values[0].shape)
        return State(state.mesh, of_degree, dofs, values.reshape(len(values), -1))

    lower_nodes, nodes = (lagrange(state.mesh.cell, p).points for p in (degree, state.degree))
    held = by_cells(state.on_cells(lower_nodes), degree).on_cells(nodes)
    return steepness_by_cell(by_cells(state.values[:, state.dofs] - held, state.degree))


def _missed(energy: Energy, state: State, modes: Sequence[Eigenmode]) -> np.ndarray:
    """For each cell, what the quadrature misses of the fields, in the state and a typical mode."""
    waves = [wave.state for mode in modes for wave in mode.waves.values()]
    density = sum(np.abs(wave.values) ** 2 for wave in waves) / len(modes)
    typical = replace(state, values=np.sqrt(density) + 0j)
    traps = sorted(set(energy.equation.traps))
    of_state = [missed_by_quadrature(energy, name, state) for name in energy.fields]
    of_modes = [missed_by_quadrature(energy, name, typical) for name in traps]
    # The energy has a factor ½ that an eigenvalue has not.
    return 2 * np.sum(of_state + of_modes, axis=0)
