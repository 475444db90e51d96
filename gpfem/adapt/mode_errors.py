"""What a mesh does to the modes, from the same modes in a space of higher degree. Collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpfem.adapt.error_estimate import steepness_by_cell
from gpfem.adapt.quadrature_error import missed_by_quadrature
from gpfem.analysis.eigenmodes import Eigenmode
from gpfem.energy.energy import Energy
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import total
from gpfem.meshing.elements import lagrange
from gpfem.spaces.state import State

# The errors of a mode and of its state may cancel by chance. So a change counts as at least this
# part of what the lower degree cannot hold of the mode, which is more than the whole error.
_LEAST_CHANGE = 0.1


@dataclass(frozen=True)
class MeshErrors:
    """By mode, how far the eigenvalue moved from one space to the richer one."""

    changes: np.ndarray
    of_quadrature: np.ndarray
    """What the richer space's own quadrature may still miss."""
    shares: list[np.ndarray]
    """For each mode, the cells' parts of both, which sum to 1, as [cell of this rank, axis]."""


def mesh_errors(
    modes: Sequence[Eigenmode],
    richer_modes: Sequence[Eigenmode],
    richer: Energy,
    state: State,
    degree: int,
) -> MeshErrors:
    """Compare the modes of a space of that `degree` with those at a `state` of a richer one."""
    heartbeat.beat("error estimate")
    comm = richer.space.comm
    changes = _changes(*(np.array([m.value for m in some]) for some in (modes, richer_modes)))
    of_state = _beyond_degree(state, degree)
    missed = _missed(richer, state, richer_modes)
    of_quadrature = abs(total(comm, missed.sum())) + np.sqrt(total(comm, missed @ missed))
    missed = np.abs(missed)[:, None] / state.mesh.dimension
    weights, shares = [], []
    for k, mode in enumerate(richer_modes):
        waves = mode.waves.values()
        own = np.sum([wave.weight * _beyond_degree(wave.state, degree) for wave in waves], axis=0)
        changes[k] = max(changes[k], _LEAST_CHANGE * total(comm, own.sum()))
        weights.append(max(wave.weight for wave in waves))
        by_cell = own + weights[-1] * (of_state + missed) + np.finfo(float).tiny
        shares.append(by_cell / total(comm, by_cell.sum()))
    return MeshErrors(changes, np.array(weights) * of_quadrature, shares)


def _changes(values: np.ndarray, richer_values: np.ndarray) -> np.ndarray:
    """How far each value has moved. Both lists are in the order in which their values count.

    Values that tie in that order may change places. So each is compared with the nearest of the
    other list, and its size with the size of the one that has its place.
    """
    # A frequency and its negative tie even at the end of a list, and change only by way of 0.
    own, others = (np.abs(some.real) + 1j * some.imag for some in (values, richer_values))
    distances = np.abs(own[:, None] - others)
    by_place = np.abs(np.abs(own) - np.abs(others))
    return np.max([by_place, distances.min(axis=0), distances.min(axis=1)], axis=0)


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
