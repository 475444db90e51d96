"""What all spaces on a tensor grid share: UFL forms evaluated axis by axis."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from math import prod
from typing import Any
from weakref import WeakKeyDictionary

import basix.ufl
import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from gpfem.linalg.linear_solver import Preconditioner
from gpfem.linalg.mpi import even_share, total
from gpfem.linalg.vectors import Vectors
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.integrands import Expansion, Integrands, Leaf, Slot, by_rule
from gpfem.spaces.potential import SampledPotential
from gpfem.spaces.space import Convolution, Operator, Space, Workload
from gpfem.spaces.state import State
from gpfem.spaces.tensor.axes import Axis, lagrange_axes
from gpfem.spaces.tensor.fast_diagonalisation import FastDiagonalisation, Laplacian
from gpfem.spaces.tensor.operator import Matrices, TensorOperator
from gpfem.spaces.tensor.products import AxisMatrix, along_all
from gpfem.spaces.tensor.rules import AtNodes, AtPoints, TensorRule
from gpfem.spaces.tensor.slabs import cells_from_nodes, nodes_from_cells

type _Prepared = list[tuple[int, list[int], Integrands]]


class TensorSpace(Space):
    """Its nodes are those of Lagrange elements of that degree on a mesh from `grid`."""

    def __init__(self, mesh: Mesh, degree: int, components: int, axes: Sequence[Axis]) -> None:
        self.mesh, self.degree, self.components, self.axes = mesh, degree, components, axes
        counts = [len(axis.nodes) for axis in axes]
        self.planes = even_share(mesh.comm, counts[0])
        self._shape = (2 * components, self.planes.stop - self.planes.start, *counts[1:])
        super().__init__(mesh.comm, prod(self._shape), 2 * components * prod(counts))
        own = np.meshgrid(axes[0].nodes[self.planes], *(a.nodes for a in axes[1:]), indexing="ij")
        self.points = np.stack([x.ravel() for x in own], axis=1)
        # The forms need of an element only its shape.
        self._domain = ufl.Mesh(basix.ufl.element("P", mesh.cell, 1, shape=(len(axes),)))
        self._functions = self._function_space((2 * components,))
        self.x = ufl.SpatialCoordinate(self._domain)
        self.trial, self.test = (
            ufl.TrialFunction(self._functions),
            ufl.TestFunction(self._functions),
        )
        self._constants: dict[Expr, np.ndarray] = {}
        self._at_points = WeakKeyDictionary[Expr, np.ndarray]()
        self._rules: dict[int, TensorRule] = {}
        self._matrices = Matrices()

    def _function_space(self, shape: tuple[int, ...] | None) -> ufl.FunctionSpace:
        return ufl.FunctionSpace(
            self._domain, basix.ufl.element("P", self.mesh.cell, 1, shape=shape)
        )

    def as_array(self, vector: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(vector.reshape(-1, self._shape[0]).T).reshape(self._shape)

    def as_vector(self, array: np.ndarray) -> np.ndarray:
        vector = np.empty(self.size)
        for k, part in enumerate(array):
            vector[k :: len(array)] = part.ravel()
        return vector

    def rule(self, degree: int) -> TensorRule:
        if degree not in self._rules:
            self._rules[degree] = TensorRule(self.comm, [axis.rule(degree) for axis in self.axes])
        return self._rules[degree]

    @cached_property
    def laplacian(self) -> Laplacian:
        return Laplacian(self.rule(self.quadrature_degree(2)).axes, self.planes)

    def symbol(self) -> Expr:
        return ufl.Coefficient(self._functions)

    def constant(self, value: ArrayLike) -> Expr:
        constant = ufl.Constant(self._domain, np.shape(value))
        self._constants[constant] = np.array(value, dtype=float)
        return constant

    def sampled(self, potential: SampledPotential, factors: int) -> Expr:
        coefficient = ufl.Coefficient(self._function_space(None))
        self.resample(coefficient, potential, factors)
        return coefficient

    def measure(self, factors: int) -> ufl.Measure:
        return ufl.Measure(
            "dx", self._domain, metadata={"quadrature_degree": self.quadrature_degree(factors)}
        )

    def assembler(self, forms: Sequence[ufl.Form], *inputs: Expr) -> Callable[..., list[Any]]:
        prepared, is_linear = by_rule(forms), [bool(form.arguments()) for form in forms]

        def assemble(*values: Any) -> list[Any]:
            numbers, sums = np.zeros(len(forms)), dict[tuple[int, TensorRule], AtNodes]()
            for rule, batch, k, expansion in self._evaluate(prepared, inputs, values):
                if not is_linear[k]:
                    numbers[k] += rule.integral(expansion.get((), 0.0), batch)
                    continue
                weights, fluxes = rule.weights(batch), {}
                for (test,), factor in expansion.items():
                    if test.derivative not in fluxes:
                        fluxes[test.derivative] = np.zeros((self._shape[0], *weights.shape))
                    np.multiply(factor, weights, out=fluxes[test.derivative][test.component])
                for derivative, flux in fluxes.items():
                    sums.setdefault((k, rule), AtNodes(rule)).add(derivative, flux)
            results = list(total(self.comm, numbers))
            for k in np.flatnonzero(is_linear).tolist():
                parts = [part for (j, _), some in sums.items() if j == k for part in some.parts()]
                results[k] = self.as_vector(reduce(np.add, parts))
            return results

        return assemble

    def stored(self, form: ufl.Form, *inputs: Expr) -> Callable[..., TensorOperator]:
        prepared = by_rule([form])

        def assemble(*values: Any) -> TensorOperator:
            factors: dict[TensorRule, dict] = defaultdict(lambda: defaultdict(list))
            for rule, _, _, expansion in self._evaluate(prepared, inputs, values):
                for slots, factor in expansion.items():
                    factors[rule][slots].append(factor)
            return TensorOperator(self.comm, self._shape[0], factors, self._matrices)

        return assemble

    def on_vectors(self, stored: TensorOperator) -> Operator:
        return Operator(
            lambda v: self.as_vector(stored.apply(self.as_array(v))),
            lambda: self.as_vector(stored.diagonal(self._shape)),
        )

    def operator(self, form: ufl.Form, *inputs: Expr) -> Callable[..., Operator]:
        store = self.stored(form, *inputs)
        return lambda *values: self.on_vectors(store(*values))

    def dipolar_convolution(self, axis: Sequence[float], factors: int) -> Convolution:
        from gpfem.spaces.tensor.convolution import DipolarConvolution  # SciPy is slow to import.

        return DipolarConvolution(self, axis, self.quadrature_degree(factors))

    def preconditioner(
        self, form: ufl.Form, inputs: Sequence[Expr], use: Workload, pc: PETSc.PC, scope: Vectors
    ) -> Preconditioner:
        return FastDiagonalisation(self, self.stored(form, *inputs), pc, scope)

    def _evaluate(
        self, prepared: _Prepared, inputs: Sequence[Expr], values: Sequence[Any]
    ) -> Iterator[tuple[TensorRule, slice, int, Expansion]]:
        arrays = {}
        for symbol, value in zip(inputs, values, strict=True):
            if symbol in self._constants:
                self._constants[symbol][...] = value
            else:
                arrays[symbol] = self.as_array(value)
        for degree, indices, integrands in prepared:
            rule = self.rule(degree)
            functions = {symbol: AtPoints(rule, array) for symbol, array in arrays.items()}
            for batch in rule.batches:
                expansions = integrands.evaluate(partial(self._leaf, rule, batch, functions))
                for index, expansion in zip(indices, expansions, strict=True):
                    yield rule, batch, index, expansion

    def _leaf(
        self, rule: TensorRule, batch: slice, functions: dict[Expr, AtPoints], leaf: Leaf
    ) -> Expansion:
        terminal, component, axis = leaf
        derivative = 0 if axis is None else axis + 1
        if isinstance(terminal, ufl.Constant):
            return {(): float(self._constants[terminal].flat[component])}
        if isinstance(terminal, ufl.SpatialCoordinate):
            return {(): rule.spread(component, rule.axes[component].points, batch)}
        if isinstance(terminal, ufl.Argument):
            return {(Slot(terminal.number(), component, derivative),): 1.0}
        if terminal in functions:
            return {(): functions[terminal](batch, derivative)[component]}
        return {(): self._at_points[terminal][batch]}

    def state(self, vector: np.ndarray) -> State:
        by_plane = vector.view(complex).reshape(*self._shape[1:], self.components)
        return cells_from_nodes(self.mesh, self.degree, by_plane)

    def receive(self, state: State) -> np.ndarray:
        """From another grid of cubes, axis by axis."""
        mesh = state.mesh
        if mesh.lines is None or mesh.cell != self.mesh.cell:
            return super().receive(state)
        array = np.moveaxis(nodes_from_cells(state).view(float), -1, 0)
        return self.from_grid(lagrange_axes(mesh, state.degree), array, mesh.comm)

    def from_grid(self, axes: Sequence[Axis], array: np.ndarray, comm: Any) -> np.ndarray:
        """Interpolate the nodal array of a grid that is shared on `comm`."""
        wanted = [axis.nodes for axis in self.axes]
        if comm.size == 1:
            wanted[0] = wanted[0][self.planes]
        matrices = [AxisMatrix(axis.at(x)) for axis, x in zip(axes, wanted, strict=True)]
        values = along_all(comm, matrices, np.ascontiguousarray(array))
        if comm.size > self.comm.size:
            values = np.concatenate(comm.allgather(values), axis=1)
        return self.as_vector(np.tile(values, (self._shape[0] // len(values), *[1] * len(axes))))
