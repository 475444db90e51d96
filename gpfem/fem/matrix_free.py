"""A bilinear form held as its factors at the quadrature points."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from gpfem.fem.integrands import Slot, Terms
from gpfem.fem.quadrature import Quadrature
from gpfem.fem.space import Space

_ENTRIES_PER_BATCH = 400_000


class MatrixFreeOperator:
    """Σ Bᵀ diag(factor) B over the terms, where each B tabulates a slot. Weights are included."""

    def __init__(self, space: Space, factors: Mapping[Quadrature, Terms]) -> None:
        self._space = space
        self._factors = {
            rule: {slots: factor for slots, factor in terms.items() if factor.any()}
            for rule, terms in factors.items()
        }

    def apply(self, vector: np.ndarray) -> np.ndarray:
        local = self._space.on_cells(vector)
        image = np.zeros_like(local)
        for rule, terms in self._factors.items():
            basis = rule.basis(self._space.degree)
            trials = {trial for _, trial in terms}
            for batch in rule.batches:
                values = {t: basis.evaluate(local[t.component, batch], t.derivative) for t in trials}
                fluxes: dict[Slot, np.ndarray] = {}
                for (test, trial), factor in terms.items():
                    if test in fluxes:
                        fluxes[test] += factor[batch] * values[trial]
                    else:
                        fluxes[test] = factor[batch] * values[trial]
                for test, flux in fluxes.items():
                    image[test.component, batch] += basis.integrate(flux, test.derivative)
        return self._space.sum_cells(image)

    def diagonal(self) -> np.ndarray:
        local = np.zeros((2, *self._space.cell_nodes.shape))
        for rule, terms in self._factors.items():
            table = rule.basis(self._space.degree).table
            for (test, trial), factor in terms.items():
                if test.component == trial.component:
                    products = table[test.derivative] * table[trial.derivative]
                    local[test.component] += factor @ products
        return self._space.sum_cells(local)

    def add_to(self, matrix: PETSc.Mat) -> None:
        """Add the cells' matrices."""
        nodes = self._space.cell_nodes
        count = nodes.shape[1]
        step = max(1, _ENTRIES_PER_BATCH // count**2)
        for first in range(0, len(nodes), step):
            batch = slice(first, first + step)
            blocks = np.zeros((len(nodes[batch]), count, 2, count, 2))
            for (row, column), block in self._cell_blocks(batch).items():
                blocks[:, :, row, :, column] = block
            matrix.setValuesBlockedLocalRCV(
                nodes[batch], nodes[batch], blocks.reshape(len(blocks), -1), addv=True
            )

    def _cell_blocks(self, batch: slice) -> dict[tuple[int, int], np.ndarray]:
        """For each pair of components, the matrices as [cell, test function, trial function]."""
        blocks: dict[tuple[int, int], np.ndarray] = {}
        for rule, terms in self._factors.items():
            basis = rule.basis(self._space.degree)
            for (test, trial), factor in terms.items():
                block = basis.products(factor[batch], test.derivative, trial.derivative)
                place = test.component, trial.component
                blocks[place] = np.add(blocks[place], block, out=block) if place in blocks else block
        return blocks
