"""A bilinear form held as its factors at the quadrature points."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from petsc4py import PETSc

from gpfem.spaces.integrands import Expansion, Slot
from gpfem.spaces.lagrange.nodes import Nodes
from gpfem.spaces.quadrature import Quadrature

# The entries of element matrices that are made together, for each pair of real components. Fewer
# take more calls, and more leave the processor's cache.
_ENTRIES_PER_BATCH = 60_000


class MatrixFreeOperator:
    """A bilinear form Σ Bᵀ diag(factor) B′, where B and B′ tabulate a test and a trial slot.

    Each factor is [cell, point] and includes the weights. Those that are zero are dropped.
    """

    def __init__(self, nodes: Nodes, factors: Mapping[Quadrature, Expansion]) -> None:
        self._nodes = nodes
        self._factors = {
            rule: {slots: factor for slots, factor in expansion.items() if factor.any()}
            for rule, expansion in factors.items()
        }

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """The form's matrix times a vector."""
        local = self._nodes.on_cells(vector)
        image = np.zeros_like(local)
        for rule, expansion in self._factors.items():
            basis = rule.basis(self._nodes.degree)
            trials = {trial for _, trial in expansion}
            for batch in rule.batches:
                values = {
                    t: basis.evaluate(local[t.component, batch], t.derivative) for t in trials
                }
                # What multiplies each slot of the test function.
                fluxes: dict[Slot, np.ndarray] = {}
                for (test, trial), factor in expansion.items():
                    if test in fluxes:
                        fluxes[test] += factor[batch] * values[trial]
                    else:
                        fluxes[test] = factor[batch] * values[trial]
                for test, flux in fluxes.items():
                    image[test.component, batch] += basis.integrate(flux, test.derivative)
        return self._nodes.sum_cells(image)

    def diagonal(self) -> np.ndarray:
        """The diagonal of the form's matrix, as a vector."""
        local = np.zeros((self._nodes.width, *self._nodes.of_cells.shape))
        for rule, expansion in self._factors.items():
            table = rule.basis(self._nodes.degree).table
            for (test, trial), factor in expansion.items():
                if test.component == trial.component:
                    products = table[test.derivative] * table[trial.derivative]
                    local[test.component] += factor @ products
        return self._nodes.sum_cells(local)

    def add_to(self, matrix: PETSc.Mat) -> None:
        """Add this rank's element matrices to a matrix of the nodes."""
        nodes = self._nodes.of_cells
        for batch, blocks in self.cell_matrices():
            entries = blocks.reshape(len(blocks), -1)
            matrix.setValuesBlockedLocalRCV(nodes[batch], nodes[batch], entries, addv=True)

    def cell_matrices(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each batch of cells, with its element matrices as [cell, row, column]. Not collective.

        Rows and columns are in PETSc's order: node by node, and within a node by real component.
        """
        nodes = self._nodes.of_cells
        width = self._nodes.width
        any_rule = next(iter(self._factors))
        pairs = any_rule.basis(self._nodes.degree).pair_places
        # One gather takes [component, component, pair] to [node, component, node, component].
        components = pairs.size * np.arange(width**2).reshape(width, 1, width)
        places = (pairs[:, None, :, None] + components).ravel()
        step = max(1, _ENTRIES_PER_BATCH // pairs.size)
        for first in range(0, len(nodes), step):
            batch = slice(first, first + step)
            blocks = np.zeros((len(nodes[batch]), width, width, pairs.size))
            for (row, column), terms in self._factored(batch).items():
                # One product sums all the terms, and writes the large result only once.
                matrices, stacks = zip(*terms, strict=True)
                summed = np.concatenate(matrices, axis=1) @ np.concatenate(stacks, axis=1)
                blocks[:, row, column] = summed.reshape(len(summed), -1)
            entries = blocks.reshape(len(blocks), -1).take(places, axis=1)
            yield batch, entries.reshape(len(entries), width * len(pairs), -1)

    def _factored(self, batch: slice) -> dict[tuple[int, int], list[tuple[np.ndarray, np.ndarray]]]:
        """By their test and trial components, the terms' element matrices on a batch, factored."""
        terms = defaultdict(list)
        for rule, expansion in self._factors.items():
            basis = rule.basis(self._nodes.degree)
            for (test, trial), factor in expansion.items():
                term = basis.factored(factor[batch], test.derivative, trial.derivative)
                terms[test.component, trial.component].append(term)
        return terms
