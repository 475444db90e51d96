"""Looking for the lowest of many minima, on a coarse space.

Every start takes a few steps, which is enough to tell the promising ones. Later rounds try vortex
counts near those that did best. The best few then go all the way to a checked minimum.

If each rank has the whole space, it takes whole starts by itself. That needs no communication, and
gives the same candidates on any number of ranks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from gpfem.analysis.vortices.census import find_vortices
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.errors import Interrupted
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_each
from gpfem.methods.journal import Hooks, Journal, Monitor, Record
from gpfem.methods.stages import Stages, Start
from gpfem.methods.stopping import Descent
from gpfem.problem.spec import SolverSettings
from gpfem.search.saddles import SETTLED, leave_saddles, settling_steps
from gpfem.search.starts import Starts
from gpfem.search.vortex_counts import Trial, first_trials, next_trials
from gpfem.search.vortex_patterns import alike, fingerprint
from gpfem.spaces.state import State

_FIRST_STEPS = 20
_STARTS_IN_A_ROUND = 4
_STARTS_PER_SURVIVOR = 8
_MOST_SETTLING_STEPS = 300
_MOST_CARRIED = 3

type Task = Callable[[Stages, str], None]
"""Runs the stage of that name."""


class Multistart:
    def __init__(
        self, energy: Energy, alone: bool, settings: SolverSettings, monitor: Monitor
    ) -> None:
        """With `alone`, each rank has the whole space to itself."""
        self._monitor, self._alone, self._done = monitor, alone, monitor.journal.stages
        hooks = Hooks(
            report=self._preview,
            busy=lambda _, activity: monitor.hooks.busy(monitor.seconds, activity),
            signal=monitor.hooks.signal,
        )
        own = Monitor(MPI.COMM_SELF, hooks=hooks) if alone else monitor
        self._stages = Stages(energy, settings, own)

    def run(self, given: Mapping[str, Start], starts: Starts, more: int) -> list[State]:
        """Try the given starts and `more` lattices. Return the best few minima, lowest first."""
        self._share({name: partial(_look, self._at_hand(start)) for name, start in given.items()})
        trials: dict[str, Trial] = {}
        while (left := more - len(trials)) > 0:
            if trials:
                energies = {trial: self._done[name].energy for name, trial in trials.items()}
                new = next_trials(energies, min(left, _STARTS_IN_A_ROUND))
            else:
                new = first_trials(starts.expected_count, starts.solid_body_count, left)
            named = {f"start {len(trials) + k}": trial for k, trial in enumerate(new, 2)}
            self._share({name: partial(_look, starts.lattice(t)) for name, t in named.items()})
            trials |= named

        promising = sorted([*given, *trials], key=lambda name: self._done[name].energy)
        alive = [name for name in promising if self._done[name].state]
        unlike = self._unlike(alive, starts, 2 + more // _STARTS_PER_SURVIVOR)
        # A given start may be far from its minimum yet, so it is never ruled out early.
        survivors = [name for name in promising if name in unlike or name in given]
        for name in set(promising) - set(survivors):
            self._done[name] = replace(self._done[name], state=None)
        tasks = {f"{name} settles": partial(_settle, self._state(name)) for name in survivors}
        self._share(tasks)
        settled = sorted(tasks, key=lambda name: self._done[name].energy)
        return [self._state(name) for name in self._unlike(settled, starts, _MOST_CARRIED)]

    def _unlike(self, best_first: Sequence[str], starts: Starts, number: int) -> list[str]:
        """The best stages, less those that repeat an earlier pattern turned or mirrored."""
        if len(best_first) == 1:
            return list(best_first)
        patterns: dict[str, np.ndarray] = {}
        for name in best_first:
            vortices = find_vortices(self._state(name).component(0))
            pattern = self._monitor.comm.bcast(
                fingerprint(vortices, starts.cloud.centre, starts.equation.omega)
            )
            if not any(alike(pattern, other) for other in patterns.values()):
                patterns[name] = pattern
            if len(patterns) == number:
                break
        return list(patterns)

    def _preview(self, record: Record) -> None:
        monitor = self._monitor
        iteration = len(monitor.journal.history) + record.iteration
        monitor.hooks.preview(replace(record, iteration=iteration, seconds=monitor.seconds))

    def _at_hand(self, start: Start) -> Start:
        """A rank that works alone cannot ask the others for their parts of a state."""
        space = self._stages.space
        return space.state(space.receive(start)) if isinstance(start, State) else start

    def _state(self, name: str) -> State:
        state = self._done[name].state
        assert state is not None
        return state.gathered() if self._alone else state

    def _share(self, tasks: Mapping[str, Task]) -> None:
        monitor, comm = self._monitor, self._monitor.comm
        if not self._alone:
            for name, task in tasks.items():
                if name not in self._done or self._done[name].state is not None:
                    task(self._stages, name)
            return
        waiting = [(name, task) for name, task in tasks.items() if name not in self._done]
        for first in range(0, len(waiting), comm.size):
            mine = waiting[first : first + comm.size][comm.rank :][:1]
            for journal in comm.allgather(on_each(comm, partial(self._work_alone, mine))):
                for record in journal.history:
                    monitor.append(record)
                for name, stage in journal.stages.items():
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


def _look(start: Start, stages: Stages, name: str) -> None:
    point = stages.begin(name, start)
    stages.run(name, point, settling_steps, SETTLED * point.depth, _FIRST_STEPS)


def _settle(start: State, stages: Stages, name: str) -> None:
    point = stages.begin(name, start)
    tolerance = SETTLED * point.depth

    def converge(name: str, point: Point) -> Descent:
        limit = max(stages.steps_taken(name), 0) + _MOST_SETTLING_STEPS
        return stages.run(name, point, settling_steps, tolerance, limit)

    leave_saddles(stages, name, point, converge)
