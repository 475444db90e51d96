"""Turning UFL forms into numbers by dense matrix products, for elements of high degree.

FFCx's kernels loop over one cell at a time. From degree 3 on it is several times faster to apply
the tabulated basis to a batch of cells through BLAS, and nothing has to be compiled. The forms
are the same, and the tests hold the two assemblers to the same results.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from gpfem.linalg.mpi import total
from gpfem.linalg.vectors import Vectors
from gpfem.spaces.integrands import Expansion, Integrands, Leaf, Slot, by_rule
from gpfem.spaces.lagrange.matrix_free import MatrixFreeOperator
from gpfem.spaces.lagrange.nodes import Nodes
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.space import Operator

type _Prepared = list[tuple[int, list[int], Integrands]]
"""For each quadrature degree, the indices of the forms that use it, and their integrands."""


class TabulatedAssembler:
    """Assembles cell integrals with NumPy. It has the methods of `CompiledAssembler`.

    A method prepares its form once. It returns a function that assembles the form with the values
    that its coefficients have at that call.
    """

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._mesh = nodes.mesh
        self._rules: dict[int, Quadrature] = {}
        self._point_values = WeakKeyDictionary[ufl.Coefficient, np.ndarray]()

    def at_quadrature_points(self, values: np.ndarray, degree: int) -> ufl.Coefficient:
        """A coefficient with the values [cell, point] in the quadrature rule of that degree."""
        element = basix.ufl.quadrature_element(self._mesh.cell, degree=degree)
        coefficient = ufl.Coefficient(
            ufl.FunctionSpace(self._nodes.dolfinx_mesh.ufl_domain(), element)
        )
        self.set_values(coefficient, values)
        return coefficient

    def set_values(self, coefficient: ufl.Coefficient, values: np.ndarray) -> None:
        """Give new values [cell, point] to a coefficient from `at_quadrature_points`."""
        self._point_values[coefficient] = values

    def forms(self, forms: Sequence[ufl.Form]) -> Callable[[], list[Any]]:
        """A function that gives a vector for each linear form, and a number for each other."""
        nodes = self._nodes
        prepared = by_rule(forms)
        linear = [k for k, form in enumerate(forms) if form.arguments()]

        def assemble() -> list[Any]:
            numbers = np.zeros(len(forms))
            local = {k: np.zeros((nodes.width, *nodes.of_cells.shape)) for k in linear}
            for rule, batch, k, slots, weighted in self._evaluate(prepared):
                if not slots:
                    numbers[k] += weighted.sum()
                    continue
                [test] = slots
                basis = rule.basis(nodes.degree)
                local[k][test.component, batch] += basis.integrate(weighted, test.derivative)
            numbers = total(self._mesh.comm, numbers)
            return [nodes.sum_cells(local[k]) if k in local else n for k, n in enumerate(numbers)]

        return assemble

    def matrix_free(self, form: ufl.Form, nodes: Nodes) -> Callable[[], MatrixFreeOperator]:
        """A function that evaluates a bilinear form's factors at the quadrature points.

        Its operator acts on the `nodes`, which may be of a lower degree than the form's arguments.
        """
        return partial(self._matrix_free, by_rule([form]), nodes)

    def filler(self, form: ufl.Form, nodes: Nodes) -> Callable[[PETSc.Mat], None]:
        """A function that adds a bilinear form to a matrix of the `nodes`."""
        assemble = self.matrix_free(form, nodes)
        return lambda matrix: assemble().add_to(matrix)

    def operator(self, form: ufl.Form, nodes: Nodes, scope: Vectors) -> Callable[[], Operator]:
        """A function that gives a symmetric form as an operator with no matrix."""
        matrix_free = self.matrix_free(form, nodes)

        def assemble() -> Operator:
            operator = matrix_free()
            return Operator(operator.apply, operator.diagonal)

        return assemble

    def _matrix_free(self, prepared: _Prepared, nodes: Nodes) -> MatrixFreeOperator:
        """A bilinear form's operator, from its weighted factors on all cells."""
        factors: dict[Quadrature, Expansion] = defaultdict(dict)
        for rule, batch, _, slots, weighted in self._evaluate(prepared):
            if slots not in factors[rule]:
                factors[rule][slots] = np.empty((len(self._mesh), len(rule.reference)))
            factors[rule][slots][batch] = weighted
        return MatrixFreeOperator(nodes, factors)

    def _evaluate(
        self, prepared: _Prepared
    ) -> Iterator[tuple[Quadrature, slice, int, tuple[Slot, ...], np.ndarray]]:
        """The forms' terms on each batch: (rule, batch, form's index, slots, factor × weights)."""
        for degree, indices, integrands in prepared:
            if degree not in self._rules:
                self._rules[degree] = Quadrature(self._mesh, degree)
            rule = self._rules[degree]
            for batch in rule.batches:
                expansions = integrands.evaluate(partial(self._leaf, rule, batch))
                weights = rule.weights(batch)
                for index, expansion in zip(indices, expansions, strict=True):
                    for slots, factor in expansion.items():
                        yield rule, batch, index, slots, factor * weights

    def _leaf(self, rule: Quadrature, batch: slice, leaf: Leaf) -> Expansion:
        """The value of a UFL terminal, or of its derivative, on a batch of the rule's cells."""
        terminal, component, axis = leaf
        if isinstance(terminal, dolfinx.fem.Constant):
            return {(): float(terminal.value.flat[component])}
        if isinstance(terminal, ufl.SpatialCoordinate):
            return {(): rule.coordinate(component, batch)}
        # The factor of each derivative on the reference cell, where 0 is the value.
        chain: dict[int, Any] = {0: 1.0}
        if axis is not None:
            chain = {k: factor[batch] for k, factor in rule.chain_rule[axis].items()}
        if isinstance(terminal, ufl.Argument):
            return {(Slot(terminal.number(), component, k),): f for k, f in chain.items()}
        if not isinstance(terminal, dolfinx.fem.Function):
            return {(): self._point_values[terminal][batch]}
        local = terminal.x.array[component :: self._nodes.width][self._nodes.of_cells[batch]]
        basis = rule.basis(self._nodes.degree)
        if axis is None:
            return {(): basis.evaluate(local, 0)}
        return {(): sum(factor * basis.evaluate(local, k) for k, factor in chain.items())}
