"""A factorisation for high degrees that first eliminates each cell's inner nodes, densely.

What is left for MUMPS, the Schur complement on the cells' sides, has a sixth of the entries at
degree 8. The form is definite if that and every inner block are.

A cell's matrix is [[A, Bᵀ], [B, C]], with the nodes on its sides first and its inner nodes last.
Its part of the Schur complement is A − BᵀC⁻¹B.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from petsc4py import PETSc

from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import anywhere
from gpfem.linalg.mumps import Definite, count_pivots, use_mumps
from gpfem.linalg.vectors import Vectors, set_preconditioner
from gpfem.spaces.lagrange.compiled import refill
from gpfem.spaces.lagrange.matrix_free import MatrixFreeOperator
from gpfem.spaces.lagrange.nodes import Nodes, SideNodes
from gpfem.spaces.lagrange.tabulated import TabulatedAssembler
from gpfem.spaces.shell import OperatorShell
from gpfem.spaces.space import Operator

# LAPACK inverts so many rows well. On larger matrices it takes thrice the time of block products.
_MOST_ROWS_AT_ONCE = 26


class _Interiors(NamedTuple):
    """What is kept of a batch of cells. Such small arrays fit the memory that others have left."""

    batch: slice
    inverses: np.ndarray
    """C⁻¹."""
    responses: np.ndarray
    """C⁻¹B."""


class Condensation:
    """The exact inverse of a symmetric form, by static condensation and MUMPS."""

    is_factorisation = True
    sees_soft_modes = True

    def __init__(
        self,
        nodes: Nodes,
        assembler: TabulatedAssembler,
        form: ufl.Form,
        load: Callable[..., None],
        pc: PETSc.PC,
        scope: Vectors,
        precision: type = float,
    ) -> None:
        """Make `pc` that inverse. `load` gives the form's inputs their values.

        The cells' own matrices are kept in that `precision`. Single halves the memory and the time
        of a solve, which then has seven digits. The Schur complement and its pivots stay exact.
        """
        self._nodes = nodes
        self._load = load
        self._assemble = assembler.matrix_free(form, nodes)
        self._matrix = OperatorShell(scope)
        self._sides = sides = SideNodes(nodes.mesh, nodes.degree, nodes.width)
        self._is_on_side = np.repeat(np.isin(nodes.free, sides.free), nodes.width)

        self._precision = np.dtype(precision)
        self._interiors: list[_Interiors] = []
        self._is_indefinite_inside = False

        vectors = scope.keep(Vectors(scope.comm, sides.size, sides.unknowns))
        self._schur = sides.new_matrix("sbaij", vectors)
        self._mumps = vectors.keep(PETSc.PC().create(scope.comm))
        self._mumps.setOptionsPrefix(pc.getOptionsPrefix())
        self._mumps.setOperators(self._schur)
        self.options = use_mumps(self._mumps, nodes.mesh.dimension)
        self._solve_on_sides = vectors.as_map(self._mumps.apply)
        set_preconditioner(pc, self._apply)

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        """The form for these inputs, as a shell. Renews the Schur complement too."""
        self._load(*inputs)
        self._matrix.release()
        form = self._assemble()
        refill(self._schur, partial(self._eliminate, form))
        self._schur.setOption(PETSc.Mat.Option.SPD, True)
        return self._matrix.holding(Operator(form.apply, form.diagonal))

    def _eliminate(self, form: MatrixFreeOperator, schur: PETSc.Mat) -> None:
        """Add each cell's A − BᵀC⁻¹B to the Schur complement, and keep its C⁻¹ and C⁻¹B."""
        outer = self._nodes.width * self._sides.per_cell
        self._interiors.clear()
        self._is_indefinite_inside = False
        for batch, matrices in form.cell_matrices():
            a, b_transposed = matrices[:, :outer, :outer], matrices[:, :outer, outer:]
            b, c = matrices[:, outer:, :outer], matrices[:, outer:, outer:]
            try:
                inverses = _definite_inverses(c)
            except np.linalg.LinAlgError:
                # The cells are still added, so that the matrix keeps its pattern.
                inverses = np.zeros_like(c)
                self._is_indefinite_inside = True
            responses = inverses @ b
            kept = (part.astype(self._precision, copy=False) for part in (inverses, responses))
            self._interiors.append(_Interiors(batch, *kept))
            entries = (a - b_transposed @ responses).reshape(len(a), -1)
            nodes = np.ascontiguousarray(self._sides.of_cells[batch, : self._sides.per_cell])
            schur.setValuesBlockedLocalRCV(nodes, nodes, entries, addv=True)

    def set_up(self) -> Definite:
        """Factorise the Schur complement, and say whether the whole form is definite."""
        heartbeat.beat("preconditioner")
        if anywhere(self._nodes.mesh.comm, self._is_indefinite_inside):
            return Definite.NO
        # MUMPS factorises here, and the signs of its pivots give the answer.
        return count_pivots(self._mumps)

    def _apply(self, rhs: np.ndarray) -> np.ndarray:
        """The solution for a right-hand side, which is f on the cells' sides and g inside them."""
        nodes = self._nodes
        sides = self._sides
        cells = len(nodes.of_cells)
        outer = sides.per_cell
        # A work array [cell, node, real component], which is the order of the cells' matrices.
        local = nodes.on_cells(rhs).transpose(1, 2, 0)
        g = local[:, outer:].reshape(cells, -1, 1).astype(self._precision, copy=False)

        # On the sides, x solves the Schur complement with f − BᵀC⁻¹g.
        from_inside = [some.responses.mT @ g[some.batch] for some in self._interiors]
        local[:, :outer] = np.concatenate(from_inside).reshape(cells, outer, -1)
        condensed = rhs[self._is_on_side] - sides.sum_cells(local.transpose(2, 0, 1))
        x = self._solve_on_sides(condensed)

        # Inside each cell, the solution is C⁻¹g − C⁻¹Bx.
        x_by_cell = sides.on_cells(x)[..., :outer].transpose(1, 2, 0).reshape(cells, -1, 1)
        x_by_cell = x_by_cell.astype(self._precision, copy=False)
        inside = [
            some.inverses @ g[some.batch] - some.responses @ x_by_cell[some.batch]
            for some in self._interiors
        ]
        local[:, outer:] = np.concatenate(inside).reshape(cells, -1, nodes.width)
        solution = nodes.sum_cells(local.transpose(2, 0, 1))
        solution[self._is_on_side] = x
        return solution


def _definite_inverses(matrices: np.ndarray) -> np.ndarray:
    """The inverses of symmetric matrices, by halves. Raises LinAlgError unless all are definite."""
    if matrices.shape[1] <= _MOST_ROWS_AT_ONCE:
        np.linalg.cholesky(matrices)
        return np.linalg.inv(matrices)
    half = matrices.shape[1] // 2
    first, second = slice(half), slice(half, None)
    of_first = _definite_inverses(matrices[:, first, first])
    responses = of_first @ matrices[:, first, second]
    of_schur = _definite_inverses(
        matrices[:, second, second] - matrices[:, second, first] @ responses
    )
    across = responses @ of_schur
    inverses = np.empty(matrices.shape)
    inverses[:, first, first] = of_first + across @ responses.mT
    inverses[:, first, second] = -across
    inverses[:, second, first] = -across.mT
    inverses[:, second, second] = of_schur
    return inverses
