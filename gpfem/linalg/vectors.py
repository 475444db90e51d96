"""Distributed vectors, and the PETSc objects that act on them.

A vector is a NumPy array of this rank's unknowns. On several ranks PETSc does not free an object
when Python drops it, and each one pins an MPI communicator. So every PETSc object is kept by a
`Vectors`, which destroys it at the end of its `with` block.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from gpfem.errors import GpfemError, Interrupted, SolverError
from gpfem.linalg.mpi import total

type Map = Callable[[np.ndarray], np.ndarray]

_failures: list[BaseException] = []
"""What a Python function raised while PETSc was calling it, until `petsc_errors` raises it."""


class Vectors:
    """The vectors with `size` entries on this rank and `unknowns` on all, and their PETSc objects.

    It destroys the objects that it keeps, at the end of its `with` block.
    """

    def __init__(self, comm: MPI.Comm, size: int, unknowns: int) -> None:
        self.comm = comm
        self.size = size
        self.unknowns = unknowns
        self._kept: list[Any] = []

    def dot(self, v: np.ndarray, w: np.ndarray) -> float:
        """The Euclidean product; one factor should be an assembled linear form."""
        return float(total(self.comm, v @ w))

    def dots(self, rows: Sequence[np.ndarray] | np.ndarray, w: np.ndarray) -> np.ndarray:
        """The Euclidean product of each row with w, in one reduction over the ranks."""
        return total(self.comm, np.array([row @ w for row in rows], dtype=float))

    def random(self, seed: int) -> np.ndarray:
        """A vector of standard normal entries, which depend on the seed and on the rank."""
        return np.random.default_rng([seed, self.comm.rank]).standard_normal(self.size)

    def keep[T](self, petsc_object: T) -> T:
        """Take over the destruction of an object, and return it."""
        self._kept.append(petsc_object)
        return petsc_object

    def scope(self) -> "Vectors":
        """Another owner for the same vectors, whose objects may be destroyed before this one's."""
        return self.keep(Vectors(self.comm, self.size, self.unknowns))

    def destroy(self) -> None:
        """Destroy the kept objects, the newest first."""
        while self._kept:
            self._kept.pop().destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        # Destroying is collective, and the other ranks may know nothing of an unexpected error.
        is_unexpected = isinstance(error, Exception) and not isinstance(error, GpfemError)
        if error is None:
            self.destroy()
        elif self.comm.size == 1 or not is_unexpected:
            while self._kept:
                # An eigensolver that a signal has cut short in mid-step refuses to be destroyed.
                with suppress(PETSc.Error, SystemError):
                    self.destroy()

    def vec(self, vector: np.ndarray | float = 0.0) -> PETSc.Vec:
        """A Vec with a copy of the vector."""
        vec = self.keep(PETSc.Vec().createMPI((self.size, self.unknowns), comm=self.comm))
        vec.array_w[:] = vector
        return vec

    def shell(self, function: Map, diagonal: Callable[[], np.ndarray] | None = None) -> PETSc.Mat:
        """A Mat without entries, which applies the function and may ask for its `diagonal`."""
        sizes = [(self.size, self.unknowns)] * 2
        matrix = PETSc.Mat().createPython(sizes, _Context(function, diagonal), self.comm)
        return self.keep(matrix).setUp()

    def as_map(self, action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> Map:
        """A function of NumPy vectors for a PETSc `action`, such as `Mat.mult` or `KSP.solve`."""
        x, y = self.vec(), self.vec()

        def function(vector: np.ndarray) -> np.ndarray:
            x.array_w[:] = vector
            with petsc_errors("PETSc"):
                action(x, y)
            return y.array_r.copy()

        return function


class _Context:
    """Serves as the Python context of a Mat or of a PC."""

    def __init__(self, function: Map, diagonal: Callable[[], np.ndarray] | None = None) -> None:
        self._function = function
        self._diagonal = diagonal

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the function of x. After a failure set it to NaN, which stops the solver."""
        if not _failures:
            try:
                y.array_w[:] = self._function(x.array_r)
                return
            except (GpfemError, Interrupted, KeyboardInterrupt) as failure:
                # Its frames would keep PETSc's work vectors beyond their solver.
                _failures.append(failure.with_traceback(None))
        # Raised through PETSc, an exception would be lost among its error messages.
        y.array_w[:] = np.nan

    apply = mult

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        assert self._diagonal is not None
        diagonal.array_w[:] = self._diagonal()


def set_preconditioner(pc: PETSc.PC, function: Map) -> None:
    """Make a PC apply the function."""
    pc.setType("python")
    pc.setPythonContext(_Context(function))


@contextmanager
def petsc_errors(solver: str) -> Iterator[None]:
    """A context for calls of PETSc, which raises what a Python function raised within them.

    An error of PETSc's own becomes a `SolverError` that names the `solver`.
    """
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        if not _failures:
            # Anything else that a shell raised may have hit one rank alone, and is no failed solve.
            origin = _python_cause(error)
            if origin is not None:
                raise origin from None
            # The last line of PETSc's message, without the "[rank] " before it.
            cause = str(error.__cause__ or error).splitlines()[-1].split("] ")[-1]
            raise SolverError(f"{solver} failed: {cause}") from error
    if _failures:
        raise _failures.pop() from None


def _python_cause(error: BaseException | None) -> BaseException | None:
    """The Python exception that PETSc's errors were raised for, or None if PETSc itself failed."""
    while isinstance(error, PETSc.Error | SystemError):
        error = error.__cause__ or error.__context__
    return error
