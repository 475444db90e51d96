"""Zeros of a complex state: which polygons hold one, and where."""

import numpy as np

from gpfem.meshing.elements import tabulate
from gpfem.spaces.state import State

_NEWTON_STEPS = 5


def turns(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Signed crossings of the branch cut between two phases; round a loop they sum to its winding.

    Swapping the ends changes the sign exactly, even for opposite phases. So a zero on an edge or
    at a vertex falls to just one of the polygons that meet there.
    """
    return np.rint((start - end) / (2 * np.pi)).astype(int)


def windings(phases: np.ndarray) -> np.ndarray:
    """The windings round polygons, from the phases at their corners along the last axis."""
    return turns(phases, np.roll(phases, -1, axis=-1)).sum(axis=-1)


def locate_zeros(
    state: State, cells: np.ndarray, corners: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The zero of the state nearest to each small polygon, and the gradient there.

    Polygon k lies in `cells[k]`, with reference coordinates `corners[k]` and `values[k]` at them.
    """
    scaled = values / np.abs(values).max(axis=1, keepdims=True)
    conditions = np.stack([scaled.real, scaled.imag, np.ones(values.shape)], axis=1)
    weights = np.linalg.pinv(conditions)[..., 2].clip(min=1e-15)
    guess = np.einsum("pc,pcd->pd", weights / weights.sum(axis=1, keepdims=True), corners)

    local = state.values[state.dofs[cells]]
    reach = np.ptp(corners, axis=1).max(axis=1, keepdims=True)
    reference = guess
    for _ in range(_NEWTON_STEPS):
        table = tabulate(state.mesh.cell, state.degree, reference, 1)
        jet = np.einsum("dpi,pi->pd", table, local)
        parts = np.stack([jet.real, jet.imag], axis=1)
        reference = reference - (np.linalg.pinv(parts[..., 1:], 1e-8) @ parts[..., :1])[..., 0]
        strayed = (np.abs(reference - guess) > reach).any(axis=1, keepdims=True)
        reference = np.where(strayed, guess, reference)
    positions, jacobians = state.mesh.map_each(cells, reference)
    return positions, np.einsum("pd,pda->pa", jet[:, 1:], np.linalg.inv(jacobians))
