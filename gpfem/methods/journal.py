"""What a solve has done so far. It is all that a checkpoint needs to hold.

A solve is a fixed sequence of named stages. Resuming runs that sequence again, and each stage
starts from the state that the journal has for it, so a finished stage takes no step.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from gpfem.errors import Interrupted
from gpfem.linalg.mpi import on_each, total
from gpfem.methods.stage_names import StageName, read_stage_name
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
    """The distance from `solver.reference`, in the H¹ norm and at the best phase."""


@dataclass(frozen=True)
class Stage:
    """Where a stage stands: its energy, the steps that it has taken, and its state."""

    energy: float
    iterations: int
    state: State | None
    """None for a start that has been ruled out."""


@dataclass
class Journal:
    """Every iterate of a solve, and where each of its stages stands."""

    history: list[Record] = field(default_factory=list)
    stages: dict[str, Stage] = field(default_factory=dict)
    """The stages by their written names, the most recent last."""

    def __contains__(self, name: StageName) -> bool:
        return str(name) in self.stages

    def __getitem__(self, name: StageName) -> Stage:
        return self.stages[str(name)]

    def put(self, name: StageName | str, stage: Stage) -> None:
        """Enter a stage as the most recent one. Its name may be written already."""
        self.stages.pop(str(name), None)
        self.stages[str(name)] = stage

    def names[Kind: StageName](self, kind: type[Kind]) -> list[Kind]:
        """The names of the journal's stages of one kind, such as `StartStage`."""
        return [name for name in map(read_stage_name, self.stages) if isinstance(name, kind)]

    def history_of(self, name: StageName) -> list[Record]:
        written = str(name)
        return [row for row in self.history if row.stage == written]

    def state(self, name: StageName) -> State:
        """The state of a stage that has run, and has not been forgotten."""
        state = self[name].state
        assert state is not None
        return state

    def forget_state(self, name: StageName) -> None:
        """Keep only the energy and the steps of a finished stage, to spare memory and disk."""
        self.stages[str(name)] = replace(self[name], state=None)

    def is_forgotten(self, name: StageName) -> bool:
        """Whether the stage has run, and its state has been dropped since."""
        return name in self and self[name].state is None

    @property
    def latest(self) -> State:
        """The most recent state of any stage."""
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
        self._last_saved = time.perf_counter()
        self._origin = self._last_saved - self._seconds_of_last_row()

    @property
    def seconds(self) -> float:
        """The time since the solve began, earlier runs of it included."""
        return time.perf_counter() - self._origin

    def append(self, *records: Record) -> None:
        """Number the rows, add them to the history, and report them. Collective."""
        history = self.journal.history
        first = len(history)
        for record in records:
            # Stages that ran side by side are appended in turn, and time must not run backwards.
            seconds = max(record.seconds, self._seconds_of_last_row())
            history.append(replace(record, iteration=len(history), seconds=seconds))
        on_each(self.comm, lambda: list(map(self.hooks.report, history[first:])))

    def merge(self, other: Journal) -> None:
        """Add the rows and the stages of another journal to this one's. Collective."""
        self.append(*other.history)
        for name, stage in other.stages.items():
            self.journal.put(name, stage)

    def listen(self, activity: str, update_journal: Callable[[], None] = lambda: None) -> None:
        """Answer a heartbeat of a long computation: show its activity, and `checkpoint`."""
        self.hooks.busy(self.seconds, activity)
        self.checkpoint(update_journal)

    def checkpoint(self, update_journal: Callable[[], None] = lambda: None) -> None:
        """Save if a checkpoint is due on any rank; save and stop if any has had a signal.

        `update_journal` is called before saving, to enter the stage under way. Collective.
        """
        is_due_here = time.perf_counter() - self._last_saved >= self.checkpoint_seconds
        signal, is_due = total(self.comm, np.array([self.hooks.signal(), is_due_here]), MPI.MAX)
        if signal or is_due:
            update_journal()
            self.save()
            self._last_saved = time.perf_counter()
        if signal:
            raise Interrupted(int(signal))

    def _seconds_of_last_row(self) -> float:
        history = self.journal.history
        return history[-1].seconds if history else 0.0
