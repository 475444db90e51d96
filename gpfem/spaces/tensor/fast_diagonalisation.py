"""An approximate inverse of −Δ/m + c(x) for each component, with no assembly and no factorisation.

It is W(α − Δ/m)⁻¹W, with W² = α/(α + c) and α a typical c in the cloud. The middle factor is exact:
the eigenvectors of the small matrices along each axis diagonalise it. On a coarse grid a product of
one such factor for each axis serves as well, and takes half the work.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from petsc4py import PETSc

from gpfem.linalg.mpi import smallest, total
from gpfem.linalg.mumps import Definite
from gpfem.linalg.precision import BothPrecisions
from gpfem.linalg.vectors import Map, Vectors, set_preconditioner
from gpfem.spaces.shell import OperatorShell
from gpfem.spaces.tensor.axes import AxisRule
from gpfem.spaces.tensor.layout import TensorLayout
from gpfem.spaces.tensor.operator import TensorOperator
from gpfem.spaces.tensor.products import AxisMatrix, along_all

# A product over the axes damps the shortest waves too much. Up to this factor it costs no steps,
# since the soft modes are slower still.
_MOST_DAMPING = 60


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

        self.along_axes = eigenvalues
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
        may_factor: bool,
    ) -> None:
        """Make `pc` the approximate inverse of the form that `assemble` gives from its inputs.

        If it `may_factor`, its middle is a product over the axes wherever that is close enough.
        """
        self._may_factor = may_factor
        self._layout = layout
        self._laplacian = laplacian
        self._assemble = assemble
        self.options: dict[str, object] = {}
        self._matrix = OperatorShell(scope)
        self._weights = BothPrecisions(np.empty(0))
        self._middles: list[Map] = []
        self.form: Map = np.zeros_like
        set_preconditioner(pc, self.inverse)

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        """The form for these inputs, of which the first is the state. Renews W and α too."""
        laplacian = self._laplacian
        self._matrix.release()
        self.form = np.zeros_like
        on_arrays = self._assemble(*inputs)
        operator = on_arrays.on_vectors(self._layout)
        diagonals = self._by_component(self._layout.as_array(operator.diagonal()))
        states = self._by_component(self._layout.as_array(inputs[0]))
        # As [component, 1, x, y, z], so that they scale the real and the imaginary part alike.
        weights = np.empty((len(states), 1, *laplacian.eigenvalues.shape))
        self._middles = []
        for j, stiffness in enumerate(self._by_component(on_arrays.stiffness)[:, 0]):
            # c(x) is what the diagonal has beyond that of −Δ/m.
            c = diagonals[j].mean(axis=0) / laplacian.mass_diagonal
            c -= stiffness * laplacian.diagonal_over_mass
            alpha = self._mean_in_cloud(c, states[j]) + stiffness * laplacian.lowest
            weights[j] = np.sqrt(alpha / (alpha + np.maximum(c, 0)))
            self._middles.append(self._middle(alpha, stiffness))
        self._weights = BothPrecisions(weights)
        self.form = operator.apply
        return self._matrix.holding(operator)

    def _middle(self, alpha: float, stiffness: float) -> Map:
        """(α − stiffness Δ)⁻¹ for the arrays of one component."""
        comm, laplacian = self._layout.comm, self._laplacian
        symbols = [1 + stiffness / alpha * values for values in laplacian.along_axes]
        highest = np.array([symbol[-1] for symbol in symbols])
        if self._may_factor and highest.prod() <= _MOST_DAMPING * (1 + np.sum(highest - 1)):
            factors = [
                AxisMatrix(modes.dense / (alpha ** (1 / len(symbols)) * symbol) @ modes.dense.T)
                for modes, symbol in zip(laplacian.modes, symbols, strict=True)
            ]
            return partial(along_all, comm, factors)
        to_modes = [modes.transposed for modes in laplacian.modes]
        inverses = BothPrecisions(1 / (alpha + stiffness * laplacian.eigenvalues))
        return lambda array: along_all(
            comm, laplacian.modes, inverses.like(array) * along_all(comm, to_modes, array)
        )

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
        components = self._layout.components
        return array.reshape(components, len(array) // components, *array.shape[1:])

    def inverse(self, form: np.ndarray) -> np.ndarray:
        """W(α − Δ/m)⁻¹W times a linear form."""
        layout, weights = self._layout, self._weights.like(form)
        parts = weights * self._by_component(layout.as_array(form))
        for part, middle, weight in zip(parts, self._middles, weights, strict=True):
            np.multiply(weight, middle(part), out=part)
        return layout.as_vector(parts.reshape(layout.array_shape))
