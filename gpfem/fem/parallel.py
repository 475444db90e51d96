"""The MPI idioms that the rest of the package needs."""

import gc
import os
from collections.abc import Callable
from functools import wraps
from weakref import WeakSet

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from gpfem.errors import GpfemError, Interrupted


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """The sum of an array over the ranks."""
    if comm.size == 1:
        return local
    summed = np.array(local, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def on_each[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task with no communication in it; if it fails on any rank, raise on all of them."""
    failure: Exception | None = None
    notice: Exception | None = None
    try:
        outcome = task()
    except GpfemError as error:
        failure = notice = error
    except Exception as error:
        failure, notice = error, RuntimeError(f"rank {comm.rank} raised {error!r}")
    for first in filter(None, comm.allgather(notice)):
        raise failure or first
    return outcome


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and hand its outcome or its failure to every rank."""
    outcome = on_each(comm, lambda: task() if comm.rank == 0 else None)
    shared = comm.bcast(outcome) if comm.size > 1 else outcome
    return outcome if comm.rank == 0 else shared  # type: ignore[return-value]


shell_contexts: WeakSet[object] = WeakSet()
"""The Python objects that PETSc objects hold."""


def release(comm: MPI.Comm) -> None:
    """Free the PETSc objects that are no longer used, which all ranks must do together.

    PETSc loses an object whose last reference goes during its clean-up, as when a shell's context
    holds a matrix. So the contexts outlive each round, and what they then let go needs another.
    """
    gc.collect()
    while comm.size > 1:
        held = list(shell_contexts)
        PETSc.garbage_cleanup(comm)
        count = len(held)
        del held
        if not comm.allreduce(len(shell_contexts) < count, MPI.LOR):
            break


def releasing[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task whose outcome holds no PETSc object, and free all that it made."""
    try:
        outcome = task()
    except (GpfemError, Interrupted) as error:
        # Its frames hold what is to be freed.
        error.__traceback__ = None
        release(comm)
        raise
    release(comm)
    return outcome


def single_threaded[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Keep BLAS to one thread in a call, unless OMP_NUM_THREADS says otherwise.

    The products here are small, so threads only slow them down and fight the other ranks.
    """

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        if "OMP_NUM_THREADS" in os.environ:
            return function(*args, **kwargs)
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1):
            return function(*args, **kwargs)

    return limited
