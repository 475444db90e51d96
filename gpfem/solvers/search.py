"""Looking for the lowest of many minima, on a coarse space.

Every start takes a few steps, which is enough to tell the promising ones. Later rounds try vortex
counts near those that did best. The best few then go all the way to a checked minimum.

On a small space each rank takes whole starts by itself. That needs no communication, and gives the
same candidates, to the last digit, on any number of ranks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from gpfem.analysis.vortices import find_vortices
from gpfem.errors import Interrupted
from gpfem.fem import pulse
from gpfem.fem.functional import Functional, Point
from gpfem.fem.parallel import on_each, on_root
from gpfem.meshing.field import Field
from gpfem.problem.spec import SolverSettings
from gpfem.solvers.descent import Descent
from gpfem.solvers.journal import Journal, Monitor, Record
from gpfem.solvers.minimiser import SETTLED, Minimiser, Start
from gpfem.solvers.starts import Starts
from gpfem.solvers.trials import Trial, first_trials, next_trials
from gpfem.solvers.vortex_patterns import alike, fingerprint

_FIRST_LOOK = 20
_ROUND = 4
_MOST_WANDERING = 300
_MOST_CARRIED = 3

type Task = Callable[[Minimiser, str], None]
"""Runs the stage of that name."""


class Search:
    def __init__(
        self,
        make_functional: Callable[[MPI.Comm], Functional],
        alone: bool,
        settings: SolverSettings,
        monitor: Monitor,
    ) -> None:
        """With `alone`, each rank has the whole space to itself."""
        self._make_functional, self._settings, self._monitor = make_functional, settings, monitor
        self._alone, self._stages = alone, monitor.journal.stages
        self._private = Monitor(
            MPI.COMM_SELF,
            report=self._glimpse,
            signal=monitor.signal,
            busy=lambda _, activity: monitor.busy(monitor.seconds, activity),
        )

    def run(self, given: Mapping[str, Start], starts: Starts, more: int) -> list[Field]:
        """Try the given starts and `more` lattices. Return the best few minima, lowest first."""
        self._share({name: partial(_look, start) for name, start in given.items()})
        trials: dict[str, Trial] = {}
        while (left := more - len(trials)) > 0:
            if trials:
                energies = {trial: self._stages[name].energy for name, trial in trials.items()}
                new = next_trials(energies, min(left, _ROUND))
            else:
                new = first_trials(starts.expected_count, starts.solid_body_count, left)
            named = {f"start {len(trials) + k}": trial for k, trial in enumerate(new, 2)}
            self._share(
                {name: partial(_look, starts.lattice(trial)) for name, trial in named.items()}
            )
            trials |= named

        names = [*given, *trials]
        # A given start may be far from its minimum yet, so it is never ruled out early.
        promising = sorted(names, key=lambda name: self._stages[name].energy)
        unlike = self._unlike(
            [name for name in promising if self._stages[name].field], starts, 2 + more // 8
        )
        survivors = [name for name in promising if name in unlike or name in given]
        for name in set(names) - set(survivors):
            self._stages[name] = replace(self._stages[name], field=None)
        tasks = {f"{name} settles": partial(_settle, self._field(name)) for name in survivors}
        self._share(tasks)
        settled = sorted(tasks, key=lambda name: self._stages[name].energy)
        return [self._field(name) for name in self._unlike(settled, starts, _MOST_CARRIED)]

    def _unlike(self, best_first: Sequence[str], starts: Starts, number: int) -> list[str]:
        """The best stages, less those that repeat an earlier pattern turned or mirrored."""
        if len(best_first) == 1:
            return list(best_first)

        def choose() -> list[str]:
            patterns: dict[str, np.ndarray] = {}
            for name in best_first:
                pattern = fingerprint(
                    find_vortices(self._field(name)), starts.cloud.centre, starts.equation.omega
                )
                if not any(alike(pattern, other) for other in patterns.values()):
                    patterns[name] = pattern
                if len(patterns) == number:
                    break
            return list(patterns)

        return on_root(self._monitor.comm, choose)

    def _glimpse(self, record: Record) -> None:
        iteration = len(self._monitor.journal.history) + record.iteration
        self._monitor.glimpse(replace(record, iteration=iteration, seconds=self._monitor.seconds))

    def _field(self, name: str) -> Field:
        field = self._stages[name].field
        assert field is not None
        return field

    @cached_property
    def _minimiser(self) -> Minimiser:
        monitor = self._private if self._alone else self._monitor
        return Minimiser(self._make_functional(monitor.comm), self._settings, monitor)

    def _share(self, tasks: Mapping[str, Task]) -> None:
        monitor, comm = self._monitor, self._monitor.comm
        if not self._alone:
            for name, task in tasks.items():
                if name not in self._stages or self._stages[name].field is not None:
                    task(self._minimiser, name)
            return
        waiting = [(name, task) for name, task in tasks.items() if name not in self._stages]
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
        journal = self._private.journal = Journal()
        for name, task in tasks:
            try:
                with pulse.listening(self._private.pulse):
                    task(self._minimiser, name)
            except Interrupted:
                # Half a stage would resume on another path. Its state is kept only to look at.
                journal.stages = {f"{name}, unfinished": journal.stages[name]}
        offset = self._monitor.seconds - self._private.seconds
        history = [replace(row, seconds=row.seconds + offset) for row in journal.history]
        return Journal(history, journal.stages)


def _look(start: Start, minimiser: Minimiser, name: str) -> None:
    point = minimiser.begin(name, start)
    tolerance = SETTLED * minimiser.functional.scale(point)
    minimiser.run(name, point, minimiser.wander, tolerance, _FIRST_LOOK)


def _settle(start: Field, minimiser: Minimiser, name: str) -> None:
    point = minimiser.begin(name, start)
    tolerance = SETTLED * minimiser.functional.scale(point)

    def converge(name: str, point: Point) -> Descent:
        limit = max(minimiser.steps_taken(name), 0) + _MOST_WANDERING
        return minimiser.run(name, point, minimiser.wander, tolerance, limit)

    minimiser.leave_saddles(name, point, converge)
