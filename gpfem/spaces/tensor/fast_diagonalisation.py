"""An approximate inverse of −Δ/m + c(x) for each component, with no assembly and no factorisation.

It is W(α − Δ/m)⁻¹W, with W² = α/(α + c) and α a typical c in the cloud. The middle factor is exact:
the eigenvectors of the small matrices along each axis diagonalise it.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from petsc4py import PETSc

from gpfem.linalg.mpi import smallest, total
from gpfem.linalg.mumps import Definite
from gpfem.linalg.vectors import Vectors, set_preconditioner
from gpfem.spaces.shell import OperatorShell
from gpfem.spaces.tensor.axes import AxisRule
from gpfem.spaces.tensor.layout import TensorLayout
from gpfem.spaces.tensor.operator import TensorOperator
from gpfem.spaces.tensor.products import AxisMatrix, along_all


class Laplacian:
    """The eigenpairs of −Δ on a grid, and the diagonals of its matrices. Not collective.

    The arrays are [x, y, z], on this rank's `planes`.
    """

    modes: list[AxisMatrix]
    """For each axis, the M-orthonormal eigenvectors of Kv = λMv in columns, λ rising."""
    lowest: float
    """The least eigenvalue of all ranks."""
    eigenvalues: np.ndarray
    mass_diagonal: np.ndarray
    diagonal_over_mass: np.ndarray
    """The diagonal of the stiffness matrix K, divided by that of the mass matrix M."""

    def __init__(self, rules: Sequence[AxisRule], planes: slice) -> None:
        self.modes = []
        eigenvalues = []
        ratios = []
        masses = []
        for rule in rules:
            stiffness, mass = rule.matrix(1, 1), rule.matrix(0, 0)
            # With M = LLᵀ, the problem becomes the standard one for L⁻¹KL⁻ᵀ.
            inverse_root = np.linalg.inv(np.linalg.cholesky(mass))
            values, vectors = np.linalg.eigh(inverse_root @ stiffness @ inverse_root.T)
            self.modes.append(AxisMatrix(inverse_root.T @ vectors))
            eigenvalues.append(values)
            masses.append(mass.diagonal())
            ratios.append(stiffness.diagonal() / mass.diagonal())

        def outer(operation: np.ufunc, lines: list[np.ndarray]) -> np.ndarray:
            """The outer sum or product of one line for each axis, on this rank's planes."""
            return reduce(operation.outer, [lines[0][planes], *lines[1:]])

        self.lowest = sum(values[0] for values in eigenvalues)
        self.eigenvalues = outer(np.add, eigenvalues)
        self.mass_diagonal = outer(np.multiply, masses)
        self.diagonal_over_mass = outer(np.add, ratios)


class FastDiagonalisation:
    """The preconditioner W(α − Δ/m)⁻¹W on a tensor grid, applied axis by axis."""

    is_factorisation = False
    sees_soft_modes = False

    def __init__(
        self,
        layout: TensorLayout,
        laplacian: Laplacian,
        assemble: Callable[..., TensorOperator],
        pc: PETSc.PC,
        scope: Vectors,
    ) -> None:
        """Make `pc` the approximate inverse of the form that `assemble` gives from its inputs."""
        self._layout = layout
        self._laplacian = laplacian
        self._assemble = assemble
        self.options: dict[str, object] = {}
        self._matrix = OperatorShell(scope)
        # As [component, 1, x, y, z], so that they scale the real and the imaginary part alike.
        shape = (layout.components, 1, *laplacian.eigenvalues.shape)
        self._weights = np.empty(shape)
        self._inverse_eigenvalues = np.empty(shape)
        set_preconditioner(pc, self._apply)

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        """The form for these inputs, of which the first is the state. Renews W and α too."""
        laplacian = self._laplacian
        self._matrix.release()
        on_arrays = self._assemble(*inputs)
        operator = on_arrays.on_vectors(self._layout)
        diagonals = self._by_component(self._layout.as_array(operator.diagonal()))
        states = self._by_component(self._layout.as_array(inputs[0]))
        for j, stiffness in enumerate(on_arrays.stiffness[::2]):
            # c(x) is what the diagonal has beyond that of −Δ/m.
            c = diagonals[j].mean(axis=0) / laplacian.mass_diagonal
            c -= stiffness * laplacian.diagonal_over_mass
            alpha = self._mean_in_cloud(c, states[j]) + stiffness * laplacian.lowest
            self._weights[j] = np.sqrt(alpha / (alpha + np.maximum(c, 0)))
            self._inverse_eigenvalues[j] = 1 / (alpha + stiffness * laplacian.eigenvalues)
        return self._matrix.holding(operator)

    def set_up(self) -> Definite:
        return Definite.UNKNOWN

    def _mean_in_cloud(self, c: np.ndarray, component: np.ndarray) -> float:
        """The mean of |c| weighted by the component's density; |min c| if the component is zero."""
        comm = self._layout.comm
        masses = self._laplacian.mass_diagonal * (component**2).sum(axis=0)
        weighted, mass = total(comm, np.array([np.vdot(masses, abs(c)), masses.sum()]))
        if mass == 0:
            return abs(smallest(comm, c))
        return weighted / mass

    def _by_component(self, array: np.ndarray) -> np.ndarray:
        """An array [real component, x, y, z] as [component, real or imaginary, x, y, z]."""
        return array.reshape(self._layout.components, 2, *array.shape[1:])

    def _apply(self, form: np.ndarray) -> np.ndarray:
        """W(α − Δ/m)⁻¹W times a linear form, with the inverse taken in the eigenvectors of −Δ."""
        layout = self._layout
        modes = self._laplacian.modes

        def scaled(factors: np.ndarray, array: np.ndarray) -> np.ndarray:
            return (factors * self._by_component(array)).reshape(array.shape)

        array = scaled(self._weights, layout.as_array(form))
        array = along_all(layout.comm, [matrix.transposed for matrix in modes], array)
        array = scaled(self._inverse_eigenvalues, array)
        array = along_all(layout.comm, modes, array)
        return layout.as_vector(scaled(self._weights, array))
