"""The process among others: its rank before MPI is up, signals, stdout, and failing as one job."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TextIO

from gpfem.errors import STOPPING_SIGNALS, Interrupted

type _Handler = Callable[[int, FrameType | None], None]

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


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
        self.saves_first = True
        """Whether the command saves its state before it stops."""
        self._handler: _Handler = self._note
        _handle_with(self._handler)

    def end_at_once(self) -> None:
        """For a command that has nothing to save: from now on a signal ends the process."""
        self.saves_first = False
        self._handler = _exit
        _handle_with(self._handler)
        if self.received:
            _exit(self.received, None)

    def note_from_now(self) -> None:
        """Undo `end_at_once`, for a command that has begun to look for signals as it works."""
        self._handler = self._note
        _handle_with(self._handler)

    def take_back(self) -> None:
        """After MPI has started, since MPICH takes SIGUSR1 for itself then."""
        # The system's default acts inside a long factorisation too, where Python's handlers wait.
        # But process 1, as in a container, gets only the signals that it has a handler for.
        by_default = self._handler is _exit and os.getpid() != 1
        _handle_with(signal.SIG_DFL if by_default else self._handler)

    def stop_if_received(self) -> None:
        """Raise `Interrupted` if any rank has had a signal. Collective."""
        from mpi4py import MPI

        if number := MPI.COMM_WORLD.allreduce(self.received, MPI.MAX):
            raise Interrupted(number)

    def ignore(self) -> None:
        """Once the status is settled. Python drops its handlers well before the process ends."""
        _handle_with(signal.SIG_IGN)

    def _note(self, number: int, frame: FrameType | None) -> None:
        # A second Ctrl-C insists, but a launcher may pass on the first one twice.
        if number == self.received == signal.SIGINT and time.monotonic() > self._since + 1:
            _exit(number, frame)
        if not self.received:
            self.received, self._since = number, time.monotonic()


def _handle_with(handler: _Handler | signal.Handlers) -> None:
    for number in STOPPING_SIGNALS:
        signal.signal(number, handler)


def _exit(number: int, _: FrameType | None) -> None:
    os._exit(128 + number)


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
