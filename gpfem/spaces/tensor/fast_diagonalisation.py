"""An approximate inverse of −Δ/m + c(x) for each component, with no assembly and no factorisation.

It is W(α − Δ/m)⁻¹W, with W² = α/(α + c) and α a typical c in the cloud. The middle factor is exact:
the eigenvectors of the small matrices along each axis diagonalise it. On a coarse grid a product of
one such factor for each axis serves as well, and takes half the work. With a gauge field there,
heat_kernel.py has a better one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from gpfem.linalg.mumps import Definite
from gpfem.linalg.precision import BothPrecisions
from gpfem.linalg.vectors import Map, Vectors, set_preconditioner
from gpfem.spaces.shell import OperatorShell
from gpfem.spaces.tensor.heat_kernel import HeatKernels
from gpfem.spaces.tensor.laplacian import Laplacian
from gpfem.spaces.tensor.layout import TensorLayout
from gpfem.spaces.tensor.operator import TensorOperator
from gpfem.spaces.tensor.products import AxisMatrix, along_all
from gpfem.spaces.tensor.schrodinger import Schrodinger, by_component

# A product over the axes damps the shortest waves too much. Up to this factor it costs no steps,
# since the soft modes are slower still.
_MOST_DAMPING = 60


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
        for_descents: bool,
    ) -> None:
        """Make `pc` the approximate inverse of the form that `assemble` gives from its inputs.

        One `for_descents` may serve the short waves of a coarse grid less well, and be cheaper.
        """
        self._for_descents = for_descents
        self._layout = layout
        self._laplacian = laplacian
        self._assemble = assemble
        self.options: dict[str, object] = {}
        self._matrix = OperatorShell(scope)
        self._heat_kernels = HeatKernels(layout, laplacian)
        self._inverse: Map = np.zeros_like
        self.form: Map = np.zeros_like
        set_preconditioner(pc, self.inverse)

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        """The form for these inputs, of which the first is the state. Renews the inverse too."""
        self._matrix.release()
        self.form = self._inverse = np.zeros_like
        on_arrays = self._assemble(*inputs)
        operator = on_arrays.on_vectors(self._layout)
        parts = by_component(
            self._layout, self._laplacian, on_arrays, operator.diagonal(), inputs[0]
        )
        covariant = self._heat_kernels.inverse(parts) if self._for_descents else None
        self._inverse = covariant or self._scaled_inverse(parts)
        self.form = operator.apply
        return self._matrix.holding(operator)

    def inverse(self, form: np.ndarray) -> np.ndarray:
        return self._inverse(form)

    def set_up(self) -> Definite:
        return Definite.UNKNOWN

    def _scaled_inverse(self, parts: list[Schrodinger]) -> Map:
        """W(α − Δ/m)⁻¹W for each component."""
        layout, roots, middles = self._layout, [], []
        for part in parts:
            alpha = part.size_in_cloud(part.potential) + part.stiffness * self._laplacian.lowest
            roots.append(np.sqrt(alpha / (alpha + np.maximum(part.potential, 0))))
            middles.append(self._middle(alpha, part.stiffness))
        # As [component, 1, x, y, z], so that they scale the real and the imaginary part alike.
        both = BothPrecisions(np.array(roots)[:, None])

        def inverse(form: np.ndarray) -> np.ndarray:
            weights = both.like(form)
            arrays = weights * layout.by_component(form)
            for array, middle, weight in zip(arrays, middles, weights, strict=True):
                np.multiply(weight, middle(array), out=array)
            return layout.as_vector(arrays.reshape(layout.array_shape))

        return inverse

    def _middle(self, alpha: float, stiffness: float) -> Map:
        """(α − stiffness Δ)⁻¹ for the arrays of one component."""
        comm, laplacian = self._layout.comm, self._laplacian
        symbols = [1 + stiffness / alpha * values for values in laplacian.along_axes]
        highest = np.array([symbol[-1] for symbol in symbols])
        if self._for_descents and highest.prod() <= _MOST_DAMPING * (1 + np.sum(highest - 1)):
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
