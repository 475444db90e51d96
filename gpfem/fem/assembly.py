"""Turning UFL forms into numbers, with kernels that FFCx compiles."""

from collections.abc import Callable, Sequence

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from gpfem.fem.form_cache import compile_form
from gpfem.fem.parallel import total
from gpfem.fem.partition import Partition
from gpfem.fem.space import Space


class CompiledAssembler:
    """Each method prepares a form, and returns a function that assembles it as it then stands."""

    def __init__(self, partition: Partition) -> None:
        self._partition, self._comm = partition, partition.comm

    def at_quadrature_points(self, values: np.ndarray, degree: int) -> ufl.Coefficient:
        """A coefficient with the values [cell, point] in the quadrature rule of that degree."""
        element = basix.ufl.quadrature_element(self._partition.cells.cell, degree=degree)
        space = dolfinx.fem.functionspace(self._partition.mesh, element)
        function = dolfinx.fem.Function(space)
        function.x.array[space.dofmap.list[: len(values)]] = values
        return function

    def scalars(self, forms: Sequence[ufl.Form]) -> Callable[[], np.ndarray]:
        compiled = [compile_form(form, self._comm) for form in forms]
        return lambda: total(
            self._comm, np.array([dolfinx.fem.assemble_scalar(form) for form in compiled])
        )

    def vector(self, form: ufl.Form, space: Space) -> Callable[[], np.ndarray]:
        compiled, contributions = compile_form(form, self._comm), space.new_contributions()

        def assemble() -> np.ndarray:
            contributions.array[:] = 0
            dolfinx.fem.assemble_vector(contributions.array, compiled)
            return space.collect(contributions)

        return assemble

    def matrix(self, form: ufl.Form, space: Space, kind: str) -> Callable[[], PETSc.Mat]:
        """Every call fills the same matrix anew."""
        compiled, matrix = compile_form(form, self._comm), space.new_matrix(kind)

        def assemble() -> PETSc.Mat:
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, compiled)
            matrix.assemble()
            return matrix

        return assemble

    def operator(self, form: ufl.Form, space: Space) -> Callable[[], PETSc.Mat]:
        """The fastest way to apply a symmetric form, which at low degree is its matrix."""
        return self.matrix(form, space, "sbaij")
