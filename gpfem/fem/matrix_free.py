"""A bilinear form held as its factors at the quadrature points."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from gpfem.fem.integrands import Slot, Terms
from gpfem.fem.quadrature import Quadrature
from gpfem.fem.space import Space

_ENTRIES_PER_BATCH = 30_000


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
                values = {
                    t: basis.evaluate(local[t.component, batch], t.derivative) for t in trials
                }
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
        pairs = next(iter(self._factors)).basis(self._space.degree).pair_places
        # One gather puts all in PETSc's order: [function, component, function, component].
        components = pairs.size * np.arange(4).reshape(2, 1, 2)
        places = (pairs[:, None, :, None] + components).ravel()
        step = max(1, _ENTRIES_PER_BATCH // pairs.size)
        for first in range(0, len(nodes), step):
            batch = slice(first, first + step)
            blocks = np.zeros((len(nodes[batch]), 2, 2, pairs.size))
            for rule, terms in self._factors.items():
                basis = rule.basis(self._space.degree)
                for (test, trial), factor in terms.items():
                    products = basis.products(factor[batch], test.derivative, trial.derivative)
                    blocks[:, test.component, trial.component] += products
            entries = blocks.reshape(len(blocks), -1).take(places, axis=1)
            matrix.setValuesBlockedLocalRCV(nodes[batch], nodes[batch], entries, addv=True)
