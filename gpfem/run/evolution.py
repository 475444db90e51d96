"""Real time from a stored state. Collective.

A coarse run and a fine run go side by side, and the fine one is reported. Their distance at the
comparison times is the estimate of the error. If it grows too large, both begin again at a higher
level of refinement. The output times that the user asked for are among the comparison times.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from gpfem.analysis.stability import Stability, Verdict
from gpfem.dynamics.on_a_grid import GridRun
from gpfem.dynamics.on_elements import ElementRun
from gpfem.dynamics.potential_checks import smooth_intervals
from gpfem.dynamics.progress import ElementRecord, GridRecord, Progress, Snapshot
from gpfem.dynamics.runs import InitialValueProblem, Run
from gpfem.errors import InputError
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_each, on_root
from gpfem.methods.journal import Hooks, Journal, Monitor
from gpfem.methods.stopping import Stop
from gpfem.output import evolution_files as files
from gpfem.output import folder as folders
from gpfem.output.state_file import StoredState, read_state
from gpfem.problem.compare import differences
from gpfem.problem.evolution import read_evolution
from gpfem.problem.spec import Problem
from gpfem.run.destination import Destination
from gpfem.run.evolution_setup import Edit, changed_problem, initial_value_problem, suits_a_grid
from gpfem.run.inputs import samples_of
from gpfem.run.series import observe, run_warnings, source_warnings
from gpfem.run.summary import FORMAT_VERSION, describe_stability, versions
from gpfem.spaces.state import State

# The runs are compared at least so often. With fewer, a failed attempt is seen later and a
# checkpoint is older; each comparison costs a transfer and a check of V.
_FEWEST_COMPARISONS = 24
# Each attempt is dearer than the last, and a chaotic flow misses the accuracy at any level.
_MOST_ATTEMPTS = 3
# A level divides the error by about this, as it does the tolerance of a grid.
_GAIN_PER_LEVEL = 5
# The error at the end is only extrapolated, so a new attempt rises by at most so many levels.
_MOST_LEVELS_AT_ONCE = 2
# What a run misses of V shifts the phase, and moves the density by about as much. This factor on
# the shift covers both.
_POTENTIAL_ERROR_FACTOR = 3
# The L² error of the finite elements in a frame. They serve only pictures and counting vortices.
_FRAME_ERROR = 1e-2
# The error of the last state's elements, over the accuracy. The estimate does not include it.
_LAST_STATE_SHARE = 0.1
# The stop reason of an evolution that reached its end but not its accuracy.
_ACCURACY_NOT_MET = "accuracy"


class EvolutionJob:
    """An evolution of the state `stored` for the problem `source`, as `edit` changes that."""

    def __init__(
        self,
        source: Problem,
        stored: StoredState,
        edit: Edit,
        destination: Destination | None,
        *,
        until: object,
        every: object,
        accuracy: object,
        imprint: object,
    ) -> None:
        """Checks the user's keywords, claims the folder, and reads a run that is to be resumed."""
        self._comm = stored.state.mesh.comm
        self._destination = destination
        problem, self._first_moment = changed_problem(source, stored, edit)
        evolution = on_each(
            self._comm, lambda: read_evolution(problem, until, every, accuracy, imprint)
        )
        self._ivp = initial_value_problem(source, stored, problem, evolution)
        self.problem = replace(problem, equation=problem.equation.at(evolution.until))
        """The problem of the last state, with V as it is at the end."""
        # Its energy tells the source from any other.
        self._request = {**evolution.record, "source_energy": stored.summary["energy"]}
        self._source_warnings = source_warnings(stored.summary)
        self._output_times = set(evolution.times)
        self._comparison_times = _comparison_times(evolution.times)

        self._progress: Progress | None = None
        self._series: files.Series = {}
        self._earlier: StoredState | None = None
        if destination:
            self._earlier = destination.claim(
                self._comm,
                subject="evolution",
                resume_file=folders.STATE,
                read=partial(read_state, comm=self._comm),
                differences=self._differences_from,
            )

    def run(self, hooks: Hooks) -> StoredState:
        """Integrate to the end, write the files, and return the last state with the summary."""
        destination, problem = self._destination, self._ivp.problem
        if self._earlier and self._earlier.summary["stop_reason"] != Stop.INTERRUPTED:
            stored = self._earlier
        else:
            monitor = Monitor(
                self._comm, Journal(), hooks, self._checkpoint, problem.checkpoint_seconds
            )
            with heartbeat.listening(monitor.listen):
                stored = self._make_attempts(monitor)
            if destination:
                files.write_record(destination.folder, stored, self._comm)
        if destination and destination.plots:
            series = stored.summary["series"]
            on_root(self._comm, lambda: files.draw_evolution(destination.folder, problem, series))
        return replace(stored, summary=self._comm.bcast(stored.summary))

    def _differences_from(self, earlier: StoredState) -> list[str]:
        """The reasons why this evolution cannot resume the earlier run; empty if it can."""
        then = {**earlier.tables, "evolve": earlier.summary.get("evolution", {})}
        now = {**self._ivp.problem.tables, "evolve": self._request}
        return differences(then, now)

    def _make_attempts(self, monitor: Monitor) -> StoredState:
        """Integrate at higher and higher levels until an attempt reaches the end; its result."""
        self._started = perf_counter()
        attempt, level = 1, 0
        if self._earlier and self._earlier.progress:
            self._progress = self._earlier.progress
            self._series = self._earlier.summary["series"]
            self._started -= self._earlier.summary["seconds"]["total"]
            attempt, level = self._progress.attempt, self._progress.level
        while True:
            coarse, fine = _make_runs(self._ivp, level, self._progress)
            with closing(coarse), closing(fine):
                progress = self._progress or self._compare(coarse, fine, attempt, level, 0.0)
                progress = self._integrate(coarse, fine, progress, monitor)
                if not self._should_begin_again(progress, fine):
                    return self._result(progress, fine)
            attempt += 1
            level += _levels_to_add(self._ivp, progress)
            self._progress = None
            self._series = {}

    def _integrate(self, coarse: Run, fine: Run, progress: Progress, monitor: Monitor) -> Progress:
        """Advance both runs to the end, or until they should begin again; how far they came."""
        until = self._ivp.until
        first_time, first_seconds = progress.time, self._seconds
        for time in [t for t in self._comparison_times if t > first_time]:
            _advance_both(self._ivp, coarse, fine, progress.time, time)
            progress = self._compare(coarse, fine, progress.attempt, progress.level, time)
            if self._should_begin_again(progress, fine):
                break
            seconds_left = (self._seconds - first_seconds) * (until - time) / (time - first_time)
            monitor.hooks.advance(
                self._seconds,
                f"t = {time:<8.5g} of {until:.5g}  error {progress.error:.0e}  "
                f"{fine.space.unknowns:,} unknowns  about {seconds_left:.0f} s left",
            )
            monitor.checkpoint()
        return progress

    def _should_begin_again(self, progress: Progress, fine: Run) -> bool:
        """Whether the accuracy is missed, and another attempt is allowed and may meet it."""
        return (
            progress.error > self._ivp.accuracy
            and fine.can_be_finer
            and progress.attempt < _MOST_ATTEMPTS
        )

    def _compare(self, coarse: Run, fine: Run, attempt: int, level: int, time: float) -> Progress:
        """Estimate the error of the runs, which are at that time, and write any output.

        Returns the new progress, which from now on is what a checkpoint holds.
        """
        error = _distance(coarse, fine) + fine.record.potential_error
        if self._progress:
            error = max(self._progress.error, error)
        row = self._output(fine, time, error) if time in self._output_times else {}
        # Nothing from here on has a heartbeat, so no checkpoint has a row without its states.
        for name, value in row.items():
            self._series.setdefault(name, []).append(value)
        self._progress = Progress(attempt, level, time, error, _snapshot(coarse), _snapshot(fine))
        return self._progress

    def _output(self, fine: Run, time: float, error: float) -> dict[str, Any]:
        """Write the frame of an output time, and return its row of the series."""
        problem = self._ivp.problem
        state = fine.as_elements(_FRAME_ERROR)
        row = observe(problem, fine, state, time, error)
        if self._destination:
            folder = self._destination.folder
            index = len(self._series.get("time", ()))
            if index == 0:
                # What is there belongs to a replaced result, or to an earlier attempt.
                on_root(self._comm, partial(folders.clear, folder))
            files.write_frame(folder, index, state, problem.equation.at(time), row)
        return row

    def _checkpoint(self) -> None:
        """Save the runs as they were when last compared, if they have been."""
        progress = self._progress
        if self._destination and progress:
            stored = self._stored(progress, progress.fine.state, Stop.INTERRUPTED)
            files.write_record(
                self._destination.folder, replace(stored, progress=progress), self._comm
            )

    def _result(self, progress: Progress, fine: Run) -> StoredState:
        """The last state and the summary, once the fine run has reached the end."""
        ivp = self._ivp
        stop_reason = Stop.TOLERANCE if progress.error <= ivp.accuracy else _ACCURACY_NOT_MET
        state = fine.as_elements(_LAST_STATE_SHARE * ivp.accuracy)
        stored = self._stored(progress, state, stop_reason)
        point = fine.energy.point(fine.u)
        stored.summary["chemical_potential"] = ivp.problem.equation.to_user * point.eigenvalue
        stored.summary["unknowns"] = fine.space.unknowns
        return stored

    def _stored(self, progress: Progress, state: State, stop_reason: str) -> StoredState:
        """`state`, with the summary that a checkpoint and a result have in common."""
        problem, record = self._ivp.problem, progress.fine.record
        warnings = run_warnings(problem, record, progress.error, self._ivp.accuracy)
        summary = {
            "format_version": FORMAT_VERSION,
            "converged": stop_reason == Stop.TOLERANCE,
            "stop_reason": str(stop_reason),
            "time": progress.time,
            "error_estimate": progress.error,
            "energy": self._series["energy"][-1],
            "chemical_potential": None,
            "steps": record.steps,
            "stability": describe_stability(Stability(Verdict.UNCHECKED), 1),
            "series": self._series,
            "warnings": self._source_warnings + warnings,
            "seconds": {"total": self._seconds},
            "evolution": self._request,
            "problem": dict(problem.tables),
            "versions": versions(),
        }
        moment = replace(self._first_moment, time=self._first_moment.time + progress.time)
        return StoredState(
            dict(problem.tables), state, Journal(), summary, samples_of(problem), moment=moment
        )

    @property
    def _seconds(self) -> float:
        """The wall-clock time that the evolution has taken, with the runs that it resumes."""
        return perf_counter() - self._started


def require_apart(source: Path, destination: Destination | None) -> None:
    """Refuse a destination that is the source's folder. `source` is that, or its state file."""
    folder = source.parent if source.is_file() else source
    if destination and destination.folder.resolve() == folder.resolve():
        raise InputError(
            f"{folder}: an evolution would replace its own source. Name another folder."
        )


def _comparison_times(output_times: Sequence[float]) -> list[float]:
    """The output times, with evenly spaced times between any two that lie too far apart."""
    until = output_times[-1]
    times = [0.0]
    for start, end in pairwise(output_times):
        # The small term keeps round-off from adding a part.
        parts = math.ceil(_FEWEST_COMPARISONS * (end - start) / until - 1e-9)
        times += np.linspace(start, end, parts + 1)[1:].tolist()
    return times


def _make_runs(ivp: InitialValueProblem, level: int, progress: Progress | None) -> tuple[Run, Run]:
    """The coarse and the fine run: where the progress has them, or else at t = 0."""
    if progress:
        return _resumed(ivp, level, progress.coarse), _resumed(ivp, level + 1, progress.fine)
    if suits_a_grid(ivp):
        return GridRun.first_pair(ivp, level)
    return ElementRun.first_pair(ivp, level)


def _snapshot(run: Run) -> Snapshot:
    """A copy of the run's state and record, which its later steps do not change."""
    return Snapshot(run.space.state(run.u), deepcopy(run.record))


def _resumed(ivp: InitialValueProblem, level: int, snapshot: Snapshot) -> Run:
    """A run that goes on from a snapshot, by the scheme that made it."""
    record = deepcopy(snapshot.record)
    if isinstance(record, GridRecord):
        return GridRun(ivp, level, snapshot.state, record)
    assert isinstance(record, ElementRecord)
    return ElementRun(ivp, level, snapshot.state, record)


def _advance_both(
    ivp: InitialValueProblem, coarse: Run, fine: Run, start: float, end: float
) -> None:
    """Take both runs from one comparison time to the next, with no step across a jump of V."""
    intervals = smooth_intervals(fine.energy, fine.u, start, end, ivp.until, ivp.accuracy)
    for run in coarse, fine:
        missed = run.resolve_potential(start) * (end - start)
        run.record.potential_error += _POTENTIAL_ERROR_FACTOR * missed
        for interval in intervals:
            run.advance(*interval)


def _distance(coarse: Run, fine: Run) -> float:
    """The L² distance between the states of the runs, on the fine one's space."""
    difference = coarse.vector_for(fine) - fine.u
    return float(np.sqrt(fine.space.dot(fine.energy.manifold.mass(difference), difference)))


def _levels_to_add(ivp: InitialValueProblem, progress: Progress) -> int:
    """How much higher the next attempt must be, if the error grows in proportion to the time."""
    excess_at_end = progress.error / ivp.accuracy * ivp.until / progress.time
    levels = round(math.log(excess_at_end, _GAIN_PER_LEVEL))
    return min(max(levels, 1), _MOST_LEVELS_AT_ONCE)
