"""Turning UFL forms into numbers, with kernels that FFCx compiles."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from gpfem.linalg.mpi import total
from gpfem.linalg.vectors import Vectors
from gpfem.spaces.lagrange.form_cache import compile_form
from gpfem.spaces.lagrange.nodes import Nodes
from gpfem.spaces.space import Operator


class CompiledAssembler:
    """Assembles forms through DOLFINx.

    A method compiles its form once. It returns a function that assembles the form with the values
    that its coefficients have at that call.
    """

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._comm = nodes.mesh.comm

    def at_quadrature_points(self, values: np.ndarray, degree: int) -> ufl.Coefficient:
        """A coefficient with the values [cell, point] in the quadrature rule of that degree."""
        mesh = self._nodes.dolfinx_mesh
        element = basix.ufl.quadrature_element(self._nodes.mesh.cell, degree=degree)
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        self.set_values(function, values)
        return function

    def set_values(self, coefficient: ufl.Coefficient, values: np.ndarray) -> None:
        """Give new values [cell, point] to a coefficient from `at_quadrature_points`."""
        dofs = coefficient.function_space.dofmap.list[self._nodes.dolfinx_cells]
        coefficient.x.array[dofs] = values

    def forms(self, forms: Sequence[ufl.Form]) -> Callable[[], list[Any]]:
        """A function that gives a vector for each linear form, and a number for each other."""
        vectors = {k: self._vector(form) for k, form in enumerate(forms) if form.arguments()}
        scalars = self._scalars([form for form in forms if not form.arguments()])

        def assemble() -> list[Any]:
            numbers = iter(scalars())
            return [vectors[k]() if k in vectors else next(numbers) for k in range(len(forms))]

        return assemble

    def _scalars(self, forms: Sequence[ufl.Form]) -> Callable[[], Any]:
        """A function that gives the values of forms without arguments, in one pass over the cells.

        They are the entries of one linear form on a space of constant vectors.
        """
        if not forms:
            return lambda: []
        element = basix.ufl.real_element(self._nodes.mesh.cell, (len(forms),))
        entries = ufl.TestFunction(dolfinx.fem.functionspace(self._nodes.dolfinx_mesh, element))
        integrals = [
            integral.reconstruct(integral.integrand() * entry)
            for form, entry in zip(forms, entries, strict=True)
            for integral in form.integrals()
        ]
        compiled = compile_form(ufl.Form(integrals), self._comm)
        return lambda: total(
            self._comm, dolfinx.fem.assemble_vector(np.zeros(len(forms)), compiled)
        )

    def _vector(self, form: ufl.Form) -> Callable[[], np.ndarray]:
        """A function that assembles a linear form into a new vector."""
        compiled = compile_form(form, self._comm)
        storage = self._nodes.new_storage()

        def assemble() -> np.ndarray:
            storage.array[:] = 0
            dolfinx.fem.assemble_vector(storage.array, compiled)
            return self._nodes.collect(storage)

        return assemble

    def filler(self, form: ufl.Form, nodes: Nodes) -> Callable[[PETSc.Mat], None]:
        """A function that adds a bilinear form to a matrix of the `nodes`.

        Those may be of a lower degree than the form's arguments, as on a level of multigrid.
        """
        from dolfinx.fem.petsc import assemble_matrix  # Slow to import, and not always needed.

        arguments = {a: ufl.Argument(nodes.functions, a.number()) for a in form.arguments()}
        compiled = compile_form(ufl.replace(form, arguments), self._comm)
        return lambda matrix: assemble_matrix(matrix, compiled)

    def operator(self, form: ufl.Form, nodes: Nodes, scope: Vectors) -> Callable[[], Operator]:
        """A function that refills the matrix of a symmetric form, and returns it as an operator.

        At low degree a matrix is the fastest way to apply a form.
        """
        matrix = nodes.new_matrix("sbaij", scope)
        fill = self.filler(form, nodes)
        # `as_map` wants an input vector, which the diagonal ignores.
        diagonal = scope.as_map(lambda _, out: matrix.getDiagonal(out))
        operator = Operator(scope.as_map(matrix.mult), partial(diagonal, np.zeros(1)))

        def assemble() -> Operator:
            refill(matrix, fill)
            return operator

        return assemble


def refill(matrix: PETSc.Mat, fill: Callable[[PETSc.Mat], None]) -> PETSc.Mat:
    """Zero the matrix, assemble what `fill` adds to it, and return it."""
    matrix.zeroEntries()
    fill(matrix)
    matrix.assemble()
    return matrix
