"""Turning UFL forms into numbers by dense matrix products, for elements of high degree.

FFCx's kernels loop over one cell at a time. From degree 3 on it is several times faster to apply
the tabulated basis to a batch of cells through BLAS, and nothing has to be compiled. The forms
are the same, and the tests hold the two assemblers to the same results.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from gpfem.fem.integrands import Integrands, Leaf, Slot, Terms
from gpfem.fem.matrix_free import MatrixFreeOperator
from gpfem.fem.parallel import total
from gpfem.fem.partition import Partition
from gpfem.fem.quadrature import Quadrature
from gpfem.fem.shell import shell_matrix
from gpfem.fem.space import Space

type _Prepared = list[tuple[Quadrature, list[int], Integrands]]


class TabulatedAssembler:
    """Offers what `CompiledAssembler` does, for cell integrals of polynomial integrands."""

    def __init__(self, partition: Partition) -> None:
        self._partition, self._comm = partition, partition.comm
        self._rules: dict[int, Quadrature] = {}
        self._point_values: dict[ufl.Coefficient, np.ndarray] = {}

    def at_quadrature_points(self, values: np.ndarray, degree: int) -> ufl.Coefficient:
        element = basix.ufl.quadrature_element(self._partition.cells.cell, degree=degree)
        coefficient = ufl.Coefficient(ufl.FunctionSpace(self._partition.mesh.ufl_domain(), element))
        self._point_values[coefficient] = values
        return coefficient

    def cell_integrals(self, forms: Sequence[ufl.Form]) -> Callable[[], np.ndarray]:
        """Each form's integral over each of this rank's cells, as [form, cell]."""
        prepared = self._prepare(forms)

        def assemble() -> np.ndarray:
            integrals = np.zeros((len(forms), len(self._partition.rows)))
            for rule, batch, index, terms in self._evaluate(prepared):
                integrals[index, batch] += np.vecdot(terms[()], rule.weights[batch])
            return integrals

        return assemble

    def scalars(self, forms: Sequence[ufl.Form]) -> Callable[[], np.ndarray]:
        per_cell = self.cell_integrals(forms)
        return lambda: total(self._comm, per_cell().sum(axis=1))

    def vector(self, form: ufl.Form, space: Space) -> Callable[[], np.ndarray]:
        prepared = self._prepare([form])

        def assemble() -> np.ndarray:
            local = np.zeros((2, *space.cell_nodes.shape))
            for rule, batch, _, terms in self._evaluate(prepared):
                basis = rule.basis(space.degree)
                for (test,), factor in terms.items():
                    weighted = factor * rule.weights[batch]
                    local[test.component, batch] += basis.integrate(weighted, test.derivative)
            return space.sum_cells(local)

        return assemble

    def matrix(self, form: ufl.Form, space: Space, kind: str) -> Callable[[], PETSc.Mat]:
        prepared, matrix = self._prepare([form]), space.new_matrix(kind)

        def assemble() -> PETSc.Mat:
            matrix.zeroEntries()
            self._store(prepared, space).add_to(matrix)
            matrix.assemble()
            return matrix

        return assemble

    def operator(self, form: ufl.Form, space: Space) -> Callable[[], PETSc.Mat]:
        """Like `matrix`, but the result only applies the form and gives its diagonal."""
        prepared = self._prepare([form])
        current: list[MatrixFreeOperator] = []
        # Always the same Mat: multigrid keeps the one that it first saw for its residuals.
        matrix = shell_matrix(space, lambda v: current[0].apply(v), lambda: current[0].diagonal())

        def assemble() -> PETSc.Mat:
            current.clear()
            current.append(self._store(prepared, space))
            matrix.stateIncrease()
            return matrix

        return assemble

    def _store(self, prepared: _Prepared, space: Space) -> MatrixFreeOperator:
        factors: dict[Quadrature, Terms] = defaultdict(dict)
        for rule, batch, _, terms in self._evaluate(prepared):
            for slots, factor in terms.items():
                if slots not in factors[rule]:
                    factors[rule][slots] = np.empty_like(rule.weights)
                np.multiply(factor, rule.weights[batch], out=factors[rule][slots][batch])
        return MatrixFreeOperator(space, factors)

    def _prepare(self, forms: Sequence[ufl.Form]) -> _Prepared:
        """For each rule, which forms use it, and their integrands."""
        by_degree: dict[int, dict[int, ufl.core.expr.Expr]] = defaultdict(dict)
        for index, form in enumerate(forms):
            for integral in form.integrals():
                integrands = by_degree[integral.metadata()["quadrature_degree"]]
                integrands[index] = integrands.get(index, 0) + integral.integrand()
        for degree in by_degree.keys() - self._rules.keys():
            self._rules[degree] = Quadrature(self._partition, degree)
        return [
            (self._rules[degree], list(integrands), Integrands(list(integrands.values())))
            for degree, integrands in by_degree.items()
        ]

    def _evaluate(self, prepared: _Prepared) -> Iterator[tuple[Quadrature, slice, int, Terms]]:
        for rule, indices, integrands in prepared:
            for batch in rule.batches:
                values = integrands.evaluate(partial(self._leaf, rule, batch))
                for index, terms in zip(indices, values, strict=True):
                    yield rule, batch, index, terms

    def _leaf(self, rule: Quadrature, batch: slice, leaf: Leaf) -> Terms:
        terminal, component, axis = leaf
        if isinstance(terminal, dolfinx.fem.Constant):
            return {(): float(terminal.value.flat[component])}
        if isinstance(terminal, ufl.SpatialCoordinate):
            return {(): rule.coordinate(component, batch)}
        chain: dict[int, Any] = (
            {} if axis is None else {k: f[batch] for k, f in rule.chain_rule[axis].items()}
        )
        if isinstance(terminal, ufl.Argument):
            factors = chain or {0: 1.0}
            return {(Slot(terminal.number(), component, k),): f for k, f in factors.items()}
        if not isinstance(terminal, dolfinx.fem.Function):
            return {(): self._point_values[terminal][batch]}
        nodes = terminal.function_space.dofmap.list[: len(self._partition.rows)]
        local = terminal.x.array[component::2][nodes[batch]]
        basis = rule.basis(terminal.ufl_element().degree)
        if axis is None:
            return {(): basis.evaluate(local, 0)}
        return {(): sum(factor * basis.evaluate(local, k) for k, factor in chain.items())}
