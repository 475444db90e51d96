"""The failures that gpfem expects. Under MPI each is raised on every rank."""

from signal import SIGINT, SIGTERM, SIGUSR1

STOPPING_SIGNALS = (SIGINT, SIGTERM, SIGUSR1)
"""Those with which a user or a scheduler asks a command to stop."""


class GpfemError(Exception):
    """A failure whose message is meant for the user."""


class InputError(GpfemError, ValueError):
    """The request cannot be carried out as it stands. The message names the key and the cause."""


class NoGroundState(InputError):
    """The terms of the energy show, before any solve, that it has no minimiser."""


class Collapses(NoGroundState):
    """The energy falls without bound as the cloud shrinks."""


class Unbound(NoGroundState):
    """Neither a trap nor attraction holds the cloud."""


class SolverError(GpfemError, RuntimeError):
    """A linear solver or an eigensolver failed, or a value stopped being finite."""


class StorageError(GpfemError):
    """A result could not be written."""


class Interrupted(BaseException):
    """A signal asked the solve to stop, and what it had reached has been saved."""

    def __init__(self, signal: int) -> None:
        super().__init__(signal)
        self.signal = signal
