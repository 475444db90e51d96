"""The MPI idioms that the rest of the package needs."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from gpfem.errors import GpfemError


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """The sum of an array over the ranks."""
    if comm.size == 1:
        return local
    summed = np.array(local, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def on_each[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task with no communication in it; if it fails on any rank, raise on all of them."""
    failure = None
    try:
        outcome = task()
    except GpfemError as error:
        failure = error
    for failed in comm.allgather(failure):
        if failed is not None:
            raise failure or failed
    return outcome


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and hand its outcome or its failure to every rank."""
    outcome = on_each(comm, lambda: task() if comm.rank == 0 else None)
    shared = comm.bcast(outcome) if comm.size > 1 else outcome
    return outcome if comm.rank == 0 else shared  # type: ignore[return-value]
