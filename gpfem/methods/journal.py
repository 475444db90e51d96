"""What a solve has done so far. It is all that a checkpoint needs to hold.

A solve is a fixed sequence of named stages. Resuming runs that sequence again, and each stage
starts from the state that the journal has for it, so a finished stage takes no step.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mpi4py import MPI

from gpfem.errors import Interrupted
from gpfem.linalg.mpi import on_each
from gpfem.spaces.state import State


@dataclass(frozen=True)
class Record:
    """One iterate, in the user's convention."""

    iteration: int
    energy: float
    chemical_potential: float
    residual: float
    step: float
    unknowns: int
    seconds: float
    stage: str
    distance: float = float("nan")
    """From `solver.reference`, in the H¹ norm and at the best phase."""


@dataclass(frozen=True)
class Stage:
    energy: float
    iterations: int
    state: State | None
    """None for a start that has been ruled out."""


@dataclass
class Journal:
    history: list[Record] = field(default_factory=list)
    stages: dict[str, Stage] = field(default_factory=dict)
    """The most recent last."""

    def put(self, name: str, stage: Stage) -> None:
        self.stages.pop(name, None)
        self.stages[name] = stage

    @property
    def latest(self) -> State:
        return next(stage.state for stage in reversed(self.stages.values()) if stage.state)


@dataclass(frozen=True)
class Hooks:
    """How a caller follows a run, and stops it."""

    report: Callable[[Record], None] = lambda record: None
    """Given each row of the history, on every rank."""
    preview: Callable[[Record], None] = lambda record: None
    """Shown the iterates of a stage that this rank runs alone, before they are reported."""
    busy: Callable[[float, str], None] = lambda seconds, activity: None
    """Told between iterates what the run is doing."""
    advance: Callable[[float, str], None] = lambda seconds, status: None
    """Told how far an evolution has come."""
    signal: Callable[[], int] = lambda: 0
    """The number of a signal that this rank has received, or 0."""


@dataclass
class Monitor:
    """Keeps the journal, reports each iterate, and saves or stops when it is time to."""

    comm: MPI.Comm
    journal: Journal = field(default_factory=Journal)
    hooks: Hooks = field(default_factory=Hooks)
    save: Callable[[], None] = lambda: None
    """Writes a checkpoint; collective."""
    checkpoint_seconds: float = float("inf")

    def __post_init__(self) -> None:
        self._saved = time.perf_counter()
        history = self.journal.history
        self._origin = self._saved - (history[-1].seconds if history else 0)

    @property
    def seconds(self) -> float:
        """Since the solve began, earlier runs of it included."""
        return time.perf_counter() - self._origin

    def append(self, record: Record) -> None:
        """The record gets its number here."""
        history = self.journal.history
        seconds = max(record.seconds, history[-1].seconds if history else 0)
        history.append(replace(record, iteration=len(history), seconds=seconds))
        on_each(self.comm, lambda: self.hooks.report(history[-1]))

    def listen(self, activity: str, update_journal: Callable[[], None] = lambda: None) -> None:
        """To the heartbeat of a long computation."""
        self.hooks.busy(self.seconds, activity)
        self.checkpoint(update_journal)

    def checkpoint(self, update_journal: Callable[[], None] = lambda: None) -> None:
        """Save if a checkpoint is due on any rank, and stop if any has had a signal."""
        due = time.perf_counter() - self._saved >= self.checkpoint_seconds
        urgency = self.comm.allreduce(2 * self.hooks.signal() or int(due), MPI.MAX)
        if urgency:
            update_journal()
            self.save()
            self._saved = time.perf_counter()
        if urgency > 1:
            raise Interrupted(urgency // 2)
