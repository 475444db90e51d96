"""An approximate inverse of −Δ/m + c(x) for each component, with no assembly and no factorisation.

It is W(α − Δ/m)⁻¹W, with W² = α/(α + c) and α a typical c in the cloud. The middle factor is exact:
the eigenvectors of the small matrices along each axis diagonalise it.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from gpfem.linalg.mpi import smallest, total
from gpfem.linalg.mumps import Definite
from gpfem.linalg.vectors import Vectors, set_preconditioner
from gpfem.spaces.space import Operator
from gpfem.spaces.tensor.axes import AxisRule
from gpfem.spaces.tensor.operator import TensorOperator
from gpfem.spaces.tensor.products import AxisMatrix, along_all

if TYPE_CHECKING:
    from gpfem.spaces.tensor.space import TensorSpace


class Laplacian:
    """−Δ on a grid: its eigenvectors along each axis, and what this rank holds of the rest."""

    def __init__(self, rules: Sequence[AxisRule], planes: slice) -> None:
        self.modes, eigenvalues, ratios, masses = [], [], [], []
        for rule in rules:
            stiffness, mass = rule.matrix(1, 1), rule.matrix(0, 0)
            root = np.linalg.inv(np.linalg.cholesky(mass))
            values, vectors = np.linalg.eigh(root @ stiffness @ root.T)
            self.modes.append(AxisMatrix(root.T @ vectors))
            eigenvalues.append(values)
            masses.append(mass.diagonal())
            ratios.append(stiffness.diagonal() / mass.diagonal())

        def outer(operation: np.ufunc, lines: list[np.ndarray]) -> np.ndarray:
            return reduce(operation.outer, [lines[0][planes], *lines[1:]])

        self.lowest = sum(values[0] for values in eigenvalues)
        self.eigenvalues = outer(np.add, eigenvalues)
        self.mass_diagonal = outer(np.multiply, masses)
        self.diagonal_over_mass = outer(np.add, ratios)


class FastDiagonalisation:
    is_factorisation = False
    sees_soft_modes = False

    def __init__(
        self,
        space: "TensorSpace",
        assemble: Callable[..., TensorOperator],
        pc: PETSc.PC,
        scope: Vectors,
    ) -> None:
        self._space, self._assemble = space, assemble
        self.options: dict[str, object] = {}
        self._operator: list[Operator] = []
        self._matrix = scope.shell(
            lambda v: self._operator[0].apply(v), lambda: self._operator[0].diagonal()
        )
        set_preconditioner(pc, self._apply)

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        """The first input is the state."""
        space, laplacian = self._space, self._space.laplacian
        self._operator.clear()
        stored = self._assemble(*inputs)
        self._operator.append(space.on_vectors(stored))
        self._matrix.stateIncrease()
        self._weights, self._spectrum = np.empty(
            (2, space.components, 1, *laplacian.eigenvalues.shape)
        )
        diagonals, states = map(self._by_component, (self._operator[0].diagonal(), inputs[0]))
        for j, stiffness in enumerate(stored.stiffness[::2]):
            local = diagonals[j].mean(axis=0) / laplacian.mass_diagonal
            local -= stiffness * laplacian.diagonal_over_mass
            masses = laplacian.mass_diagonal * (states[j] ** 2).sum(axis=0)
            weighted, mass = total(
                space.comm, np.array([np.vdot(masses, abs(local)), masses.sum()])
            )
            typical = weighted / mass if mass else abs(smallest(space.comm, local))
            typical += stiffness * laplacian.lowest
            self._weights[j] = np.sqrt(typical / (typical + np.maximum(local, 0)))
            self._spectrum[j] = 1 / (typical + stiffness * laplacian.eigenvalues)
        return self._matrix

    def set_up(self) -> Definite:
        return Definite.UNKNOWN

    def _by_component(self, vector: np.ndarray) -> np.ndarray:
        array = self._space.as_array(vector)
        return array.reshape(self._space.components, 2, *array.shape[1:])

    def _apply(self, form: np.ndarray) -> np.ndarray:
        space, modes = self._space, self._space.laplacian.modes

        def scaled(factors: np.ndarray, array: np.ndarray) -> np.ndarray:
            return (factors * array.reshape(len(factors), 2, *array.shape[1:])).reshape(array.shape)

        array = scaled(self._weights, space.as_array(form))
        array = scaled(self._spectrum, along_all(space.comm, [m.transposed for m in modes], array))
        return space.as_vector(scaled(self._weights, along_all(space.comm, modes, array)))
