"""Running many stages on one space, side by side where each rank has the whole of it.

That needs no communication, and gives the same results on any number of ranks.
"""

import math
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import batched

from mpi4py import MPI

import numpy as np

from gpfem.energy.collapse import has_collapsed
from gpfem.energy.energy import Energy
from gpfem.errors import Interrupted
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_each
from gpfem.methods.journal import Hooks, Journal, Monitor, Record
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.stage_names import StageName, UnfinishedStage
from gpfem.methods.stages import Stages, Start
from gpfem.problem.spec import SolverSettings
from gpfem.search.saddles import has_curvature_below
from gpfem.spaces.space import Workload
from gpfem.spaces.state import State

type Task = Callable[[Stages, StageName], object]
"""Runs the stage of that name."""

# On a space with more unknowns, a stage is long enough to be worth saving and resuming half way.
_LARGEST_ALL_OR_NOTHING = 500_000
# On several ranks, each runs so many tasks before they share the results, and may save them.
_TASKS_IN_A_BATCH = 4
# Over the depth, a curvature that no error of a settled state explains.
_CLEARLY_NEGATIVE = 1e-3


class StartPool:
    """Runs the stages of many starts on one energy, and keeps their results in the journal.

    If every rank has its own copy of a small space, the stages are dealt out to the ranks.
    Otherwise all ranks run each stage together.
    """

    def __init__(self, energy: Energy, settings: SolverSettings, monitor: Monitor) -> None:
        self.space = energy.space
        self.journal = monitor.journal
        self._energy = energy
        self._settings = settings
        self._monitor = monitor
        self._hessian = ShiftedHessian(energy, Workload.DESCENTS)
        is_private = self.space.comm.size == 1
        self._ranks_work_alone = is_private and self.space.unknowns <= _LARGEST_ALL_OR_NOTHING

    def interpolated(self, start: Start) -> Start:
        """A start that a task may use: a state is moved into the pool's space first. Collective.

        A rank that works alone cannot ask the others for their parts of a state.
        """
        if isinstance(start, State):
            return self.space.state(self.space.receive(start))
        return start

    def state(self, name: StageName) -> State:
        """Where the stage ended, as a state that a task may start from. Collective."""
        state = self.journal.state(name)
        return state.gathered() if self._ranks_work_alone else state

    def ranking_energy(self, name: StageName) -> float:
        """The energy at which the stage ended, or infinity if it collapsed, to rank it last."""
        reached = self.journal[name].energy
        return math.inf if has_collapsed(self._energy, reached) else reached

    def examine[Name: StageName, T](
        self, look: Callable[[State], T], names: Sequence[Name]
    ) -> dict[Name, T]:
        """What `look` finds where the first stage ended. Collective.

        Ranks that would be idle meanwhile look at the next ones.
        """
        if self.space.comm.size > 1:
            return {names[0]: look(self.journal.state(names[0]))}
        comm = self._monitor.comm
        states = {name: self.journal.state(name).gathered() for name in names[: comm.size]}
        own = list(states)[comm.rank :: comm.size]
        # A rank that works alone has no heartbeat for the others.
        with heartbeat.listening(lambda activity: None):
            found = on_each(comm, lambda: {name: look(states[name]) for name in own})
        return dict(ChainMap(*comm.allgather(found)))

    def is_clear_saddle(self, state: State) -> bool:
        """Whether a curvature of the state is far below 0, as a `look` for `examine`.

        That takes few iterations to tell. A milder saddle, or a failure, gives False.
        """
        point = self._energy.point(self.space.receive(state))
        margin = max(_CLEARLY_NEGATIVE * point.depth, point.residual_norm)
        return has_curvature_below(self._energy, self._hessian, point, margin) is True

    def run[Name: StageName](self, tasks: Mapping[Name, Task]) -> None:
        """Run each task as the stage of its name, unless that is finished already. Collective."""
        if self._ranks_work_alone:
            self._run_side_by_side(tasks)
        else:
            self._run_in_turn(tasks)

    def _run_in_turn[Name: StageName](self, tasks: Mapping[Name, Task]) -> None:
        """Run the tasks on all ranks together. One that was interrupted goes on where it was."""
        stages = Stages(self._energy, self._settings, self._monitor, hessian=self._hessian)
        for name, task in tasks.items():
            if not self.journal.is_forgotten(name):
                task(stages, name)

    def _run_side_by_side[Name: StageName](self, tasks: Mapping[Name, Task]) -> None:
        """Deal the tasks out to the ranks, and share the results after each batch of them."""
        comm = self._monitor.comm
        waiting = [name for name in tasks if name not in self.journal]
        # Tasks differ in length, so a rank with several of them waits less for the others.
        tasks_each = _TASKS_IN_A_BATCH if comm.size > 1 else 1
        for batch in batched(waiting, tasks_each * comm.size):
            own = {name: tasks[name] for name in batch[comm.rank :: comm.size]}
            journals = on_each(comm, partial(self._run_each_alone, own))
            if comm.size > 1:
                journals = self._from_all_ranks(journals)
            for name in batch:
                if name in journals:
                    self._monitor.merge(journals[name])
            self._monitor.checkpoint()

    def _from_all_ranks[Name: StageName](
        self, own: Mapping[Name, Journal]
    ) -> Mapping[Name, Journal]:
        """Every rank's journals. Of a state only the values travel, since all have its mesh."""
        packed = {}
        for name, journal in own.items():
            [(key, stage)] = journal.stages.items()
            assert stage.state is not None
            packed[name] = journal.history, key, replace(stage, state=None), stage.state.values
        arrived = ChainMap(*self._monitor.comm.allgather(packed))
        blank = self.space.state(np.zeros(self.space.size))
        return {
            name: Journal(history, {key: replace(stage, state=replace(blank, values=values))})
            for name, (history, key, stage, values) in arrived.items()
        }

    def _run_each_alone[Name: StageName](
        self, tasks: Mapping[Name, Task]
    ) -> Mapping[Name, Journal]:
        """The journal of each task, as far as this rank gets before a signal. Not collective."""
        journals = {}
        for name, task in tasks.items():
            journals[name] = self._run_alone(name, task)
            if name not in journals[name]:
                break
        return journals

    def _run_alone(self, name: StageName, task: Task) -> Journal:
        """Run a task on this rank alone, and return a journal of that stage. Not collective."""
        monitor = Monitor(MPI.COMM_SELF, hooks=self._hooks_for_one_rank())
        stages = Stages(self._energy, self._settings, monitor, hessian=self._hessian)
        result = Journal()
        try:
            with heartbeat.listening(monitor.listen):
                task(stages, name)
            result.put(name, monitor.journal[name])
        except Interrupted:
            # Half a stage would resume on another path. Its state is kept only to look at.
            result.put(UnfinishedStage(name), monitor.journal[name])
        began = self._monitor.seconds - monitor.seconds
        for row in monitor.journal.history:
            result.history.append(replace(row, seconds=began + row.seconds))
        return result

    def _hooks_for_one_rank(self) -> Hooks:
        """Hooks that show a lone rank's iterates as previews, on the whole solve's clock."""
        whole = self._monitor

        def preview(record: Record) -> None:
            iteration = len(whole.journal.history) + record.iteration
            whole.hooks.preview(replace(record, iteration=iteration, seconds=whole.seconds))

        def busy(_: float, activity: str) -> None:
            whole.hooks.busy(whole.seconds, activity)

        return Hooks(report=preview, busy=busy, signal=whole.hooks.signal)
