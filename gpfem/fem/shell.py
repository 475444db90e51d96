"""Functions on vectors as PETSc objects, and PETSc objects as functions on vectors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from gpfem.errors import GpfemError, Interrupted, SolverError
from gpfem.fem.parallel import shell_contexts
from gpfem.fem.space import Space

type Map = Callable[[np.ndarray], np.ndarray]


_failures: list[BaseException] = []


class _Context:
    """Serves as the Python context of a Mat or of a PC."""

    def __init__(self, function: Map, diagonal: Callable[[], np.ndarray] | None = None) -> None:
        self._function, self._diagonal = function, diagonal
        shell_contexts.add(self)

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not _failures:
            try:
                y.array_w[:] = self._function(x.array_r)
                return
            except (GpfemError, Interrupted) as failure:
                _failures.append(failure)
        # Raised through PETSc, an exception would be lost among its error messages.
        y.array_w[:] = np.nan

    apply = mult

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        assert self._diagonal is not None
        diagonal.array_w[:] = self._diagonal()


@contextmanager
def petsc_errors(solver: str) -> Iterator[None]:
    """Round a solve: raises what a shell raised in it, or else PETSc's own error, as gpfem's."""
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        if not _failures:
            cause = str(error.__cause__ or error).splitlines()[-1].split("] ")[-1]
            raise SolverError(f"{solver} failed: {cause}") from error
    if _failures:
        raise _failures.pop() from None


def shell_matrix(
    space: Space, function: Map, diagonal: Callable[[], np.ndarray] | None = None
) -> PETSc.Mat:
    sizes = [(space.size, space.unknowns)] * 2
    return PETSc.Mat().createPython(sizes, _Context(function, diagonal), space.comm).setUp()


def set_preconditioner(ksp: PETSc.KSP, function: Map) -> None:
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Context(function))


def as_petsc(space: Space, vector: np.ndarray) -> PETSc.Vec:
    """A Vec with a copy of the vector."""
    vec = PETSc.Vec().createMPI((space.size, space.unknowns), comm=space.comm)
    vec.array_w[:] = vector
    return vec


def as_function(matrix: PETSc.Mat, action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> Map:
    """`action`, such as the matrix's `mult` or the `solve` of its KSP, on vectors."""
    x, y = matrix.createVecs()

    def function(vector: np.ndarray) -> np.ndarray:
        x.array_w[:] = vector
        with petsc_errors("PETSc"):
            action(x, y)
        return y.array_r.copy()

    return function
