"""The MPI idioms that the rest of the package needs. Any rank's array may be empty."""

import os
import weakref
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache, wraps
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from gpfem.errors import GpfemError


def total(comm: MPI.Comm, local: Any, operation: MPI.Op = MPI.SUM) -> Any:
    """The sum, or another `operation`, over the ranks: of a number, or an array entry by entry."""
    if comm.size == 1:
        return local
    combined = np.array(local)
    comm.Allreduce(MPI.IN_PLACE, combined, operation)
    return combined[()]  # A number again, if it was one.


def largest(comm: MPI.Comm, values: ArrayLike, axis: int | None = None) -> Any:
    """The maximum of all ranks' values, or of each column for `axis=0`; −∞ if there are none."""
    return total(comm, np.max(np.asarray(values, float), axis, initial=-np.inf), MPI.MAX)


def smallest(comm: MPI.Comm, values: ArrayLike, axis: int | None = None) -> Any:
    """The minimum of all ranks' values, or of each column for `axis=0`; ∞ if there are none."""
    return total(comm, np.min(np.asarray(values, float), axis, initial=np.inf), MPI.MIN)


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Whether any flag is true on any rank."""
    return bool(total(comm, np.any(flags), MPI.LOR))


def quantile(comm: MPI.Comm, values: np.ndarray, share: float, weights: ArrayLike = 1.0) -> float:
    """The least of all ranks' values up to which that `share` of the weights lies.

    No value may be negative. It is found by bisection, so that no rank needs the others' values.
    """
    order = np.argsort(values)
    weight_of_first = np.append(0, np.cumsum(np.broadcast_to(weights, values.shape)[order]))
    wanted = share * total(comm, weight_of_first[-1])
    # Positive floats are ordered like their bits, so 63 bisections of those find the exact value.
    bits = values[order].view(np.int64)
    all_finite = range(np.float64(np.inf).view(np.int64))

    def weight_up_to(bound: int) -> float:
        return total(comm, weight_of_first[np.searchsorted(bits, bound, "right")])

    found = bisect_left(all_finite, wanted, key=weight_up_to)
    return float(np.int64(found).view(float))


def joined(comm: MPI.Comm, part: np.ndarray) -> np.ndarray:
    """Every rank's rows, on every rank. For small arrays only."""
    return part if comm.size == 1 else np.concatenate(comm.allgather(part))


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of the counts of the ranks before this one."""
    return sum(comm.allgather(int(count))[: comm.rank])


@lru_cache
def even_shares(ranks: int, count: int) -> tuple[slice, ...]:
    """Each rank's slice of `count` items that are shared evenly and in order. Not collective.

    The bounds are rounded up, so rank 0 has an item if there is any.
    """
    bounds = [(count * rank + ranks - 1) // ranks for rank in range(ranks + 1)]
    return tuple(slice(start, stop) for start, stop in pairwise(bounds))


def even_share(comm: MPI.Comm, count: int) -> slice:
    """This rank's slice of `count` items that are shared evenly and in order. Not collective."""
    return even_shares(comm.size, count)[comm.rank]


def on_each[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task with no communication in it; if it fails on any rank, raise on all of them."""
    try:
        outcome = task()
    except Exception as error:
        expected = isinstance(error, GpfemError)
        comm.allgather(error if expected else RuntimeError(f"rank {comm.rank} raised {error!r}"))
        raise
    # This meets the `allgather` above on the ranks that failed.
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure
    return outcome


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and hand its outcome or its failure to every rank."""
    outcome = on_each(comm, lambda: task() if comm.rank == 0 else None)
    shared = comm.bcast(outcome) if comm.size > 1 else outcome
    return outcome if comm.rank == 0 else shared  # type: ignore[return-value]


def private_copy(comm: MPI.Comm) -> MPI.Comm:
    """A communicator that lives as long as it is used, whatever the caller does with its own."""
    if comm.size == 1:
        return MPI.COMM_SELF
    copy = comm.Dup()
    # Freed through a second handle, since a finalizer that held the copy would keep it alive.
    finalizer = weakref.finalize(copy, MPI.Comm.fromhandle(copy.handle).free)
    finalizer.atexit = False
    return copy


def same_ranks(one: MPI.Comm, other: MPI.Comm) -> bool:
    """Whether two communicators hold the same processes in the same order. Not collective."""
    return MPI.Comm.Compare(one, other) in (MPI.IDENT, MPI.CONGRUENT)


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
