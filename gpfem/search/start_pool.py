"""Running many stages on one space, side by side where each rank has the whole of it.

That needs no communication, and gives the same results on any number of ranks.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from mpi4py import MPI

from gpfem.energy.energy import Energy
from gpfem.errors import Interrupted
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_each
from gpfem.methods.journal import Hooks, Journal, Monitor, Record
from gpfem.methods.stages import Stages, Start
from gpfem.problem.spec import SolverSettings
from gpfem.spaces.state import State

type Task = Callable[[Stages, str], object]
"""Runs the stage of that name."""

# On a larger space a stage is long enough to be worth saving and resuming half way.
_LARGEST_ALL_OR_NOTHING = 500_000


class Heats:
    def __init__(self, energy: Energy, settings: SolverSettings, monitor: Monitor) -> None:
        self._monitor, self.done, self.space = monitor, monitor.journal.stages, energy.space
        self._alone = self.space.comm.size == 1 and self.space.unknowns <= _LARGEST_ALL_OR_NOTHING
        hooks = Hooks(
            report=self._preview,
            busy=lambda _, activity: monitor.hooks.busy(monitor.seconds, activity),
            signal=monitor.hooks.signal,
        )
        own = Monitor(MPI.COMM_SELF, hooks=hooks) if self._alone else monitor
        self._stages = Stages(energy, settings, own)

    def at_hand(self, start: Start) -> Start:
        """A rank that works alone cannot ask the others for their parts of a state."""
        return self.space.state(self.space.receive(start)) if isinstance(start, State) else start

    def state(self, name: str) -> State:
        state = self.done[name].state
        assert state is not None
        return state.gathered() if self._alone else state

    def energy(self, name: str) -> float:
        """Infinite for a stage that collapsed, so that it ranks last."""
        reached = self.done[name].energy
        return math.inf if self._stages.energy.has_collapsed(reached) else reached

    def forget(self, name: str) -> None:
        """Keep a stage's energy alone."""
        self.done[name] = replace(self.done[name], state=None)

    def run(self, tasks: Mapping[str, Task]) -> None:
        """Those that the journal does not show to be finished."""
        monitor, comm = self._monitor, self._monitor.comm
        if not self._alone:
            for name, task in tasks.items():
                if name not in self.done or self.done[name].state is not None:
                    task(self._stages, name)
            return
        waiting = [(name, task) for name, task in tasks.items() if name not in self.done]
        for first in range(0, len(waiting), comm.size):
            mine = waiting[first : first + comm.size][comm.rank :][:1]
            journal = on_each(comm, partial(self._work_alone, mine))
            for finished in comm.allgather(journal) if comm.size > 1 else [journal]:
                for record in finished.history:
                    monitor.append(record)
                for name, stage in finished.stages.items():
                    monitor.journal.put(name, stage)
            monitor.checkpoint()

    def _work_alone(self, tasks: Sequence[tuple[str, Task]]) -> Journal:
        """In a journal of this rank's own: a stage counts for all only once it is finished."""
        own = self._stages.monitor
        journal = own.journal = Journal()
        for name, task in tasks:
            try:
                with heartbeat.listening(own.listen):
                    task(self._stages, name)
            except Interrupted:
                # Half a stage would resume on another path. Its state is kept only to look at.
                journal.stages = {f"{name}, unfinished": journal.stages[name]}
        delay = self._monitor.seconds - own.seconds
        history = [replace(row, seconds=row.seconds + delay) for row in journal.history]
        return Journal(history, journal.stages)

    def _preview(self, record: Record) -> None:
        monitor = self._monitor
        iteration = len(monitor.journal.history) + record.iteration
        monitor.hooks.preview(replace(record, iteration=iteration, seconds=monitor.seconds))
