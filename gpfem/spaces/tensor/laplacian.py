"""−Δ on a tensor grid, from the small matrices along its axes."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from gpfem.spaces.tensor.axes import AxisRule
from gpfem.spaces.tensor.products import AxisMatrix


class Laplacian:
    """The eigenpairs of −Δ on a grid, and the diagonals of its matrices. Not collective.

    The arrays are [x, y, z], on this rank's `planes`.
    """

    modes: list[AxisMatrix]
    """For each axis, the M-orthonormal eigenvectors of Kv = λMv in columns, λ rising."""
    along_axes: list[np.ndarray]
    """Their λ."""
    lowest: float
    """The least eigenvalue of all ranks."""
    eigenvalues: np.ndarray
    masses: list[np.ndarray]
    """The diagonal of the mass matrix along each axis."""
    mass_diagonal: np.ndarray
    diagonal_over_mass: np.ndarray
    """The diagonal of the stiffness matrix K, divided by that of the mass matrix M."""
    largest_diagonal: float
    """The largest of those on all ranks."""

    def __init__(self, rules: Sequence[AxisRule], planes: slice) -> None:
        # Equal axes are one object, which is worked out once.
        by_axis = map(cache(_along_axis), rules)
        self.modes, eigenvalues, masses, ratios = map(list, zip(*by_axis, strict=True))

        def outer(operation: np.ufunc, lines: list[np.ndarray]) -> np.ndarray:
            """The outer sum or product of one line for each axis, on this rank's planes."""
            return reduce(operation.outer, [lines[0][planes], *lines[1:]])

        self.along_axes = eigenvalues
        self.lowest = sum(values[0] for values in eigenvalues)
        self.eigenvalues = outer(np.add, eigenvalues)
        self.masses = masses
        self.mass_diagonal = outer(np.multiply, masses)
        self.diagonal_over_mass = outer(np.add, ratios)
        self.largest_diagonal = sum(ratio.max() for ratio in ratios)


def _along_axis(rule: AxisRule) -> tuple[AxisMatrix, np.ndarray, np.ndarray, np.ndarray]:
    """One axis's eigenvectors and eigenvalues, the diagonal of M, and that of K over it."""
    stiffness, mass = rule.matrix(1, 1), rule.matrix(0, 0)
    # With M = LLᵀ, the problem becomes the standard one for L⁻¹KL⁻ᵀ.
    inverse_root = np.linalg.inv(np.linalg.cholesky(mass))
    values, vectors = np.linalg.eigh(inverse_root @ stiffness @ inverse_root.T)
    modes = AxisMatrix(inverse_root.T @ vectors)
    return modes, values, mass.diagonal(), stiffness.diagonal() / mass.diagonal()
