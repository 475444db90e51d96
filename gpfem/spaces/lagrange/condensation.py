"""A factorisation for high degrees that first eliminates each cell's inner nodes, densely.

What is left for MUMPS, the Schur complement on the cells' sides, has a sixth of the entries at
degree 8. The form is definite if that and every inner block are.
"""

from collections.abc import Callable
from typing import Any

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


class Condensation:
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
    ) -> None:
        self._nodes, self._load, self._store = nodes, load, assembler.stored(form, nodes)
        self._sides = sides = SideNodes(nodes.mesh, nodes.degree, nodes.width)
        self._on_sides = np.repeat(np.isin(nodes.free, sides.free), nodes.width)
        cells, count = nodes.of_cells.shape
        outer, inner = nodes.width * sides.per_cell, nodes.width * (count - sides.per_cell)
        self._inverses = np.empty((cells, inner, inner))
        self._responses = np.empty((cells, inner, outer))
        self._operator: list[MatrixFreeOperator] = []
        self._matrix = scope.shell(lambda v: self._operator[0].apply(v))

        vectors = scope.keep(Vectors(scope.comm, sides.size, sides.unknowns))
        self._schur = sides.new_matrix("sbaij", vectors)
        self._mumps = vectors.keep(PETSc.PC().create(scope.comm))
        self._mumps.setOptionsPrefix(pc.getOptionsPrefix())
        self._mumps.setOperators(self._schur)
        self.options = use_mumps(self._mumps, nodes.mesh.dimension)
        self._solve_on_sides = vectors.as_map(self._mumps.apply)
        set_preconditioner(pc, self._apply)

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        self._load(*inputs)
        self._operator.clear()
        self._operator.append(self._store())
        self._matrix.stateIncrease()
        refill(self._schur, self._eliminate).setOption(PETSc.Mat.Option.SPD, True)
        return self._matrix

    def _eliminate(self, schur: PETSc.Mat) -> None:
        outer, self._is_indefinite_inside = self._responses.shape[2], False
        for batch, blocks in self._operator[0].cell_matrices():
            try:
                np.linalg.cholesky(blocks[:, outer:, outer:])
                self._inverses[batch] = np.linalg.inv(blocks[:, outer:, outer:])
            except np.linalg.LinAlgError:
                # The other cells are still added, so that the matrix keeps its pattern.
                self._inverses[batch], self._is_indefinite_inside = 0, True
            np.matmul(self._inverses[batch], blocks[:, outer:, :outer], out=self._responses[batch])
            left = blocks[:, :outer, :outer] - blocks[:, :outer, outer:] @ self._responses[batch]
            nodes = np.ascontiguousarray(self._sides.of_cells[batch, : self._sides.per_cell])
            schur.setValuesBlockedLocalRCV(nodes, nodes, left.reshape(len(left), -1), addv=True)

    def set_up(self) -> Definite:
        heartbeat.beat("preconditioner")
        if anywhere(self._nodes.mesh.comm, self._is_indefinite_inside):
            return Definite.NO
        return count_pivots(self._mumps)

    def _apply(self, form: np.ndarray) -> np.ndarray:
        nodes, sides, outer = self._nodes, self._sides, self._sides.per_cell
        # As [cell, node, real component], the order of the blocks.
        local = nodes.on_cells(form).transpose(1, 2, 0)
        inside, cells = local[:, outer:].reshape(len(local), -1, 1), len(local)
        local[:, :outer] = (self._responses.mT @ inside).reshape(cells, outer, -1)
        on_sides = self._solve_on_sides(
            form[self._on_sides] - sides.sum_cells(local.transpose(2, 0, 1))
        )
        around = sides.on_cells(on_sides)[..., :outer].transpose(1, 2, 0).reshape(cells, -1, 1)
        inside = self._inverses @ inside - self._responses @ around
        local[:, outer:] = inside.reshape(cells, -1, nodes.width)
        solution = nodes.sum_cells(local.transpose(2, 0, 1))
        solution[self._on_sides] = on_sides
        return solution
