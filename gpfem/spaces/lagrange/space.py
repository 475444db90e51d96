"""Lagrange elements on any mesh."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from gpfem.errors import InputError
from gpfem.linalg import options
from gpfem.linalg.linear_solver import Preconditioner, checked_inverse, new_ksp
from gpfem.linalg.mpi import anywhere
from gpfem.linalg.mumps import use_mumps
from gpfem.linalg.vectors import Map, Vectors
from gpfem.meshing.elements import lagrange
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.fields import SampledField
from gpfem.spaces.lagrange import preconditioners
from gpfem.spaces.lagrange.compiled import CompiledAssembler, refill
from gpfem.spaces.lagrange.nodes import Nodes
from gpfem.spaces.lagrange.tabulated import TabulatedAssembler
from gpfem.spaces.quadrature import lumping_factor, quadrature_degree
from gpfem.spaces.space import Operator, Space, Workload
from gpfem.spaces.state import State

# Above this degree, products with the tabulated basis are faster than FFCx's kernels.
_HIGHEST_COMPILED_DEGREE = 2


class LagrangeSpace(Space):
    """Continuous Lagrange elements on any mesh, whose nodes DOLFINx numbers and shares out."""

    def __init__(self, mesh: Mesh, degree: int, components: int = 1) -> None:
        if mesh.count < mesh.comm.size:
            raise InputError(
                f"discretization.cells: {mesh.count} cells cannot be shared by {mesh.comm.size} "
                "ranks; use more cells or fewer ranks"
            )
        if anywhere(mesh.comm, len(mesh) == 0):
            raise InputError("domain: the mesh leaves some rank without a cell")
        self._nodes = nodes = Nodes(mesh, degree, 2 * components)
        super().__init__(mesh.comm, nodes.size, nodes.unknowns)
        self.mesh = mesh
        self.degree = degree
        self.components = components
        self.points = nodes.points
        self.x = ufl.SpatialCoordinate(nodes.dolfinx_mesh)
        self.trial = ufl.TrialFunction(nodes.functions)
        self.test = ufl.TestFunction(nodes.functions)
        self._assembler: preconditioners.Assembler
        if degree <= _HIGHEST_COMPILED_DEGREE:
            self._assembler = CompiledAssembler(nodes)
        else:
            self._assembler = TabulatedAssembler(nodes)

    def symbol(self) -> dolfinx.fem.Function:
        return dolfinx.fem.Function(self._nodes.functions)

    def constant(self, value: ArrayLike) -> Expr:
        return dolfinx.fem.Constant(self._nodes.dolfinx_mesh, np.array(value, dtype=float))

    def quadrature_degree(self, factors: int) -> int:
        return quadrature_degree(self.mesh, self.degree, factors)

    def measure(self, factors: int) -> ufl.Measure:
        metadata = {"quadrature_degree": self.quadrature_degree(factors)}
        return ufl.Measure("dx", self._nodes.dolfinx_mesh, metadata=metadata)

    def sampled(self, field: SampledField, factors: int) -> Expr:
        degree = self.quadrature_degree(factors)
        return self._assembler.at_quadrature_points(field.values, degree)

    def resample(self, symbol: Expr, field: SampledField, factors: int) -> None:
        self._assembler.set_values(symbol, field.values)

    def assembler(self, forms: Sequence[ufl.Form], *inputs: Expr) -> Callable[..., list[Any]]:
        return self._with_inputs(inputs, self._assembler.forms(forms))

    def operator(self, form: ufl.Form, *inputs: Expr) -> Callable[..., Operator]:
        return self._with_inputs(inputs, self._assembler.operator(form, self._nodes, self))

    def preconditioner(
        self, form: ufl.Form, inputs: Sequence[Expr], use: Workload, pc: PETSc.PC, scope: Vectors
    ) -> Preconditioner:
        """Make `pc` a factorisation or a multigrid cycle, whichever suits the size and `use`."""
        load = partial(_load, self._nodes, inputs)
        make = preconditioners.choose(self._nodes, use, pc.getOptionsPrefix())
        return make(self._nodes, self._assembler, form, load, pc, scope)

    def lu_inverse(
        self, form: ufl.Form, values: Mapping[Expr, Any], prefix: str, tolerance: float
    ) -> Map | None:
        """The inverse of a form by MUMPS's LU, or None if the space is too large for that."""
        if not preconditioners.can_factorise(self._nodes):
            return None
        fill = self._assembler.filler(form, self._nodes)
        # A preconditioner of the user's choice need not be exact, as the factorisation is.
        kind = "preonly" if options.only_watch(prefix) else "gmres"
        matrix = self._nodes.new_matrix("aij", self)
        ksp = new_ksp(self, prefix, kind)
        ksp.setTolerances(rtol=tolerance, atol=0)
        _load(self._nodes, list(values), *values.values())
        ksp.setOperators(refill(matrix, fill))
        return checked_inverse(self, ksp, use_mumps(ksp.getPC(), self.mesh.dimension, "lu"))

    def _with_inputs[T](
        self, inputs: Sequence[Expr], assemble: Callable[[], T]
    ) -> Callable[..., T]:
        """A function that gives its arguments to the symbols `inputs`, and then assembles."""
        load = partial(_load, self._nodes, inputs)

        def with_values(*values: Any) -> T:
            load(*values)
            return assemble()

        return with_values

    def lumped(self, mass_diagonal: np.ndarray) -> np.ndarray:
        return mass_diagonal * lumping_factor(self.mesh.cell, self.degree)

    def function(self, vector: np.ndarray) -> dolfinx.fem.Function:
        function = self.symbol()
        self._nodes.spread(vector, function.x)
        return function

    def state(self, vector: np.ndarray) -> State:
        values = self.values(self.function(vector).x.array).copy()
        return State(self.mesh, self.degree, self._nodes.of_cells, values)

    def receive(self, state: State) -> np.ndarray:
        """The vector that interpolates a state. On the same mesh, no points need be located."""
        if not state.mesh.same_as(self.mesh):
            return super().receive(state)
        cells, places = self._nodes.places_in_cells
        if state.degree == self.degree:
            return self.from_values(state.values[..., state.dofs[cells, places]])
        on_cells = state.on_cells(lagrange(self.mesh.cell, self.degree).points)
        return self.from_values(on_cells[..., cells, places])


def _load(nodes: Nodes, symbols: Sequence[Expr], *values: Any) -> None:
    """Give each DOLFINx constant its number or array, and each function its vector."""
    for symbol, value in zip(symbols, values, strict=True):
        if isinstance(symbol, dolfinx.fem.Constant):
            symbol.value[...] = value
        else:
            nodes.spread(value, symbol.x)
