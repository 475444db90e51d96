"""What all spaces on a tensor grid share: UFL forms evaluated axis by axis."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from gpfem.linalg.linear_solver import Preconditioner
from gpfem.linalg.mpi import total
from gpfem.linalg.precision import LEAST_SINGLE, BothPrecisions, is_single
from gpfem.linalg.vectors import Vectors
from gpfem.meshing.mesh import Mesh
from gpfem.problem.terms.term import Kernel
from gpfem.spaces.fields import SampledField
from gpfem.spaces.integrands import Expansion, Integrands, Leaf, Slot, by_rule
from gpfem.spaces.space import Convolution, Operator, Space, Workload, made_real
from gpfem.spaces.state import State
from gpfem.spaces.tensor.axes import Axis, lagrange_axes
from gpfem.spaces.tensor.convolution import QuadratureConvolution
from gpfem.spaces.tensor.fast_diagonalisation import FastDiagonalisation
from gpfem.spaces.tensor.kronecker import MatrixCache
from gpfem.spaces.tensor.laplacian import Laplacian
from gpfem.spaces.tensor.layout import TensorLayout
from gpfem.spaces.tensor.operator import TensorOperator
from gpfem.spaces.tensor.products import AxisMatrix, along_all
from gpfem.spaces.tensor.rules import AtNodes, AtPoints, TensorRule
from gpfem.spaces.tensor.slabs import cells_from_nodes, nodes_from_cells

type _Prepared = list[tuple[int, list[int], Integrands]]
"""For each quadrature degree, the indices of the forms that use it, and their integrands."""


class TensorSpace(TensorLayout, Space):
    """A space whose basis functions are products of one function of each of the `axes`.

    Its nodes are those of Lagrange elements of that degree on a mesh from `grid`.
    """

    takes_single = True

    def __init__(
        self, mesh: Mesh, degree: int, components: int, axes: Sequence[Axis], is_real: bool
    ) -> None:
        super().__init__(mesh.comm, components, axes, is_real)
        self.mesh = mesh
        self.degree = degree
        own = np.meshgrid(axes[0].nodes[self.planes], *(a.nodes for a in axes[1:]), indexing="ij")
        self.points = np.stack([x.ravel() for x in own], axis=1)
        self._domain = ufl.Mesh(_element(mesh.cell, (len(axes),)))
        self._functions = self._function_space((2 * components,))
        self.x = ufl.SpatialCoordinate(self._domain)
        self.trial = ufl.TrialFunction(self._functions)
        self.test = ufl.TestFunction(self._functions)
        self._matrices = MatrixCache()
        self._constants: dict[Expr, np.ndarray] = {}
        self._at_points = WeakKeyDictionary[Expr, BothPrecisions]()

    def _function_space(self, shape: tuple[int, ...] | None) -> ufl.FunctionSpace:
        """A UFL space for symbols of that shape. Forms never look at its element's degree."""
        return ufl.FunctionSpace(self._domain, _element(self.mesh.cell, shape))

    @cached_property
    def laplacian(self) -> Laplacian:
        return Laplacian(self.rule(self.quadrature_degree(2)).axes, self.planes)

    def symbol(self) -> Expr:
        return ufl.Coefficient(self._functions)

    def constant(self, value: ArrayLike) -> Expr:
        constant = ufl.Constant(self._domain, np.shape(value))
        self._constants[constant] = np.array(value, dtype=float)
        return constant

    def sampled(self, field: SampledField, factors: int) -> Expr:
        coefficient = ufl.Coefficient(self._function_space(None))
        self.resample(coefficient, field, factors)
        return coefficient

    def measure(self, factors: int) -> ufl.Measure:
        return ufl.Measure(
            "dx", self._domain, metadata={"quadrature_degree": self.quadrature_degree(factors)}
        )

    def assembler(self, forms: Sequence[ufl.Form], *inputs: Expr) -> Callable[..., list[Any]]:
        """A function from the inputs' values to a number or a vector for each form."""
        prepared = by_rule(forms)
        linear = [k for k, form in enumerate(forms) if form.arguments()]

        def assemble(*values: Any) -> list[Any]:
            numbers = np.zeros(len(forms))
            like = _first_vector(values)
            sums: dict[int, dict[TensorRule, AtNodes]] = {k: {} for k in linear}
            for rule, batch, k, expansion in self._evaluate(prepared, inputs, values):
                if k not in sums:
                    numbers[k] += rule.integral(expansion.get((), 0.0), batch)
                    continue
                for derivative, flux in self._fluxes(expansion, rule.weights(batch, like)).items():
                    sums[k].setdefault(rule, AtNodes(rule)).add(derivative, flux)
            results = list(total(self.comm, numbers))
            for k in linear:
                parts = [part for at_nodes in sums[k].values() for part in at_nodes.parts()]
                results[k] = self.as_vector(reduce(np.add, parts)) if parts else 0 * like
            return results

        return assemble

    def _fluxes(self, expansion: Expansion, weights: np.ndarray) -> dict[int, np.ndarray]:
        """What multiplies each derivative of the test function in a linear form, times the weights.

        Each array is [real component, x, y, z] on one batch of points.
        """
        fluxes = {}
        for (test,), factor in expansion.items():
            if test.derivative not in fluxes:
                fluxes[test.derivative] = np.zeros((self.width, *weights.shape), weights.dtype)
            np.multiply(factor, weights, out=fluxes[test.derivative][test.component])
        return fluxes

    def tensor_operator(self, form: ufl.Form, *inputs: Expr) -> Callable[..., TensorOperator]:
        """A function from the inputs' values to the bilinear form, as an operator on arrays."""
        prepared = by_rule([form])

        def assemble(*values: Any) -> TensorOperator:
            factors: dict[TensorRule, dict] = defaultdict(lambda: defaultdict(list))
            for rule, _, _, expansion in self._evaluate(prepared, inputs, values):
                for slots, factor in expansion.items():
                    factors[rule][slots].append(factor)
            return TensorOperator(self.comm, self.width, factors, self._matrices)

        return assemble

    def operator(self, form: ufl.Form, *inputs: Expr) -> Callable[..., Operator]:
        assemble = self.tensor_operator(form, *inputs)
        return lambda *values: assemble(*values).on_vectors(self)

    def convolution(self, kernel: Kernel, factors: int) -> Convolution:
        return QuadratureConvolution(self, kernel, self.quadrature_degree(factors))

    def preconditioner(
        self, form: ufl.Form, inputs: Sequence[Expr], use: Workload, pc: PETSc.PC, scope: Vectors
    ) -> Preconditioner:
        """Make `pc` a fast diagonalisation, which is cheap enough to build for any `use`."""
        assemble = self.tensor_operator(form, *inputs)
        return FastDiagonalisation(
            self, self.laplacian, assemble, pc, scope, use is Workload.DESCENTS
        )

    def _evaluate(
        self, prepared: _Prepared, inputs: Sequence[Expr], values: Sequence[Any]
    ) -> Iterator[tuple[TensorRule, slice, int, Expansion]]:
        """The integrands at these values of the inputs: (rule, batch, form's index, expansion)."""
        arrays = {}
        for symbol, value in zip(inputs, values, strict=True):
            if symbol in self._constants:
                self._constants[symbol][...] = value
            else:
                arrays[symbol] = self.as_array(value)
        like = _first_vector(list(arrays.values()))
        for degree, indices, integrands in prepared:
            rule = self.rule(degree)
            functions = {symbol: AtPoints(rule, array) for symbol, array in arrays.items()}
            for batch in rule.batches:
                expansions = integrands.evaluate(partial(self._leaf, rule, batch, functions, like))
                for index, expansion in zip(indices, expansions, strict=True):
                    yield rule, batch, index, expansion

    def _leaf(
        self,
        rule: TensorRule,
        batch: slice,
        functions: dict[Expr, AtPoints],
        like: np.ndarray,
        leaf: Leaf,
    ) -> Expansion:
        """The value of a UFL terminal, or of its derivative, on a batch of the rule's points."""
        terminal, component, axis = leaf
        derivative = 0 if axis is None else axis + 1
        if isinstance(terminal, ufl.Constant):
            number = float(self._constants[terminal].flat[component])
            return {(): max(number, LEAST_SINGLE) if number > 0 and is_single(like) else number}
        if isinstance(terminal, ufl.SpatialCoordinate):
            return {(): rule.spread(component, rule.axes[component].points, batch)}
        if terminal not in functions and not isinstance(terminal, ufl.Argument):
            return {(): self._at_points[terminal].like(like)[batch]}
        if self.is_real:
            component, is_imaginary = divmod(component, 2)
            if is_imaginary:
                # An expansion with no summand, whose products cost nothing.
                return {}
        if isinstance(terminal, ufl.Argument):
            return {(Slot(terminal.number(), component, derivative),): 1.0}
        return {(): functions[terminal](batch, derivative)[component]}

    def state(self, vector: np.ndarray) -> State:
        by_node = self.values(vector).T.astype(complex, copy=False)
        by_plane = by_node.reshape(*self.array_shape[1:], self.components)
        return cells_from_nodes(self.mesh, self.degree, by_plane)

    def receive(self, state: State) -> np.ndarray:
        """The vector that interpolates a state; axis by axis if that is on a grid of cubes too."""
        mesh = state.mesh
        if mesh.lines is None or mesh.cell != self.mesh.cell:
            return super().receive(state)
        nodes = nodes_from_cells(state)
        # From complex [x, y, z, component] to [real component, x, y, z].
        array = np.moveaxis(made_real(nodes) if self.is_real else nodes.view(float), -1, 0)
        return self.from_grid(lagrange_axes(mesh, state.degree), array, mesh.comm)

    def from_grid(self, axes: Sequence[Axis], array: np.ndarray, comm: MPI.Comm) -> np.ndarray:
        """The vector that interpolates the nodal array of a grid with other `axes`.

        That grid is shared on `comm`. Either grid may be whole on each rank while the other is
        shared. An array with one component fills all of this space's.
        """
        wanted = [axis.nodes for axis in self.axes]
        if comm.size == 1:
            wanted[0] = wanted[0][self.planes]
        matrices = [AxisMatrix(axis.at(x)) for axis, x in zip(axes, wanted, strict=True)]
        values = along_all(comm, matrices, np.ascontiguousarray(array))
        if comm.size > self.comm.size:
            values = np.concatenate(comm.allgather(values), axis=1)
        copies = self.width // len(values)
        return self.as_vector(np.tile(values, (copies, *[1] * len(axes))))


@cache
def _element(cell: str, shape: tuple[int, ...] | None) -> basix.ufl._ElementBase:
    return basix.ufl.element("P", cell, 1, shape=shape)


def _first_vector(inputs: Sequence[Any]) -> np.ndarray:
    """The input that sets the precision of an assembly. Without a vector that is double."""
    return np.asarray(inputs[0]) if len(inputs) else np.empty(0)
