"""Zeros of a complex state: which polygons hold one, and where."""

import numpy as np

from gpfem.meshing.elements import tabulate
from gpfem.spaces.state import State

# Near a simple zero Newton's method doubles its digits each step, so these reach round-off.
_NEWTON_STEPS = 5
# Singular values of the Jacobian below this part of the largest count as zero, as at a double zero.
_SINGULAR = 1e-8
# The least weight of a corner in a first guess. It keeps the guess inside, and the sum positive.
_LEAST_WEIGHT = 1e-15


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
    """The position of the state's zero nearest to each small polygon, and the gradient there.

    Polygon k lies in `cells[k]`, with reference coordinates `corners[k]` and `values[k]` at them.
    """
    guess = _zero_of_interpolant(corners, values)
    coefficients = state.values[state.dofs[cells]]
    polygon_size = np.ptp(corners, axis=1).max(axis=1, keepdims=True)
    reference = guess
    for _ in range(_NEWTON_STEPS):
        table = tabulate(state.mesh.cell, state.degree, reference, 1)
        # The value and then the derivatives, as [polygon, derivative].
        u = np.einsum("dpi,pi->pd", table, coefficients)
        parts = np.stack([u.real, u.imag], axis=1)
        residual, jacobian = parts[..., :1], parts[..., 1:]
        # In 3D the zeros form a line, and the pseudo-inverse steps straight towards it.
        reference = reference - (np.linalg.pinv(jacobian, _SINGULAR) @ residual)[..., 0]
        strayed = (np.abs(reference - guess) > polygon_size).any(axis=1, keepdims=True)
        reference = np.where(strayed, guess, reference)
    positions, cell_jacobians = state.mesh.map_each(cells, reference)
    return positions, np.einsum("pd,pda->pa", u[:, 1:], np.linalg.inv(cell_jacobians))


def _zero_of_interpolant(corners: np.ndarray, values: np.ndarray) -> np.ndarray:
    """In each polygon, the weighted mean of its corners whose weights make the values cancel."""
    scaled = values / np.abs(values).max(axis=1, keepdims=True)
    # Solve Σ w Re u = 0, Σ w Im u = 0, Σ w = 1, whose right-hand side picks the last column.
    conditions = np.stack([scaled.real, scaled.imag, np.ones(values.shape)], axis=1)
    weights = np.linalg.pinv(conditions)[..., 2].clip(min=_LEAST_WEIGHT)
    return np.einsum("pc,pcd->pd", weights / weights.sum(axis=1, keepdims=True), corners)
