"""The process among others: its rank before MPI is up, signals, stdout, and failing as one job."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TextIO

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


def _launcher_rank() -> str | None:
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), None)


def is_parallel() -> bool:
    """Whether an MPI launcher started this process."""
    return _launcher_rank() is not None


def is_first_rank() -> bool:
    if mpi := sys.modules.get("mpi4py.MPI"):
        return mpi.COMM_WORLD.rank == 0
    return _launcher_rank() in (None, "0")


class Signals:
    """Notes a request to stop, for the solver to honour at its next step."""

    def __init__(self) -> None:
        self.received, self._since = 0, 0.0
        self.listen(defer=True)

    def listen(self, defer: bool) -> None:
        """Without `defer` there is nothing to save, and a signal ends the process at once."""
        for number in _STOPPING:
            signal.signal(number, self._note if defer else signal.SIG_DFL)
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        if self.received and not defer:
            signal.raise_signal(self.received)

    def _note(self, number: int, _: FrameType | None) -> None:
        # A second Ctrl-C insists, but a launcher may pass on the first one twice.
        if number == self.received == signal.SIGINT and time.monotonic() > self._since + 1:
            os._exit(128 + number)
        if not self.received:
            self.received, self._since = number, time.monotonic()


@contextmanager
def reserve_stdout() -> Iterator[TextIO]:
    """Yields the true stdout. Meanwhile whatever a library prints there goes to stderr."""
    sys.stdout.flush()
    with os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace") as true:
        os.dup2(2, 1)
        yield true


def abort_job(error: Exception) -> int:
    """After a failure that the other ranks may not know of: they would wait for ever."""
    mpi = sys.modules.get("mpi4py.MPI")
    rank, size = (mpi.COMM_WORLD.rank, mpi.COMM_WORLD.size) if mpi else (0, 1)
    if rank:
        # If rank 0 has failed too, its message and its abort come first.
        time.sleep(1 + min(rank, 20) / 10)
    if os.environ.get("GPFEM_TRACEBACK"):
        traceback.print_exception(error)
    where = f" on rank {rank}" if size > 1 else ""
    cause = (
        "out of memory" if isinstance(error, MemoryError) else f"{type(error).__name__}: {error}"
    )
    advice = "`gpfem info` checks the installation, and GPFEM_TRACEBACK=1 shows where it happened"
    print(f"gpfem: failed{where}: {cause}\n{advice}", file=sys.stderr, flush=True)
    if mpi and size > 1:
        # Give the launcher time to pass the message on.
        time.sleep(0.2)
        mpi.COMM_WORLD.Abort(1)
    return 1
