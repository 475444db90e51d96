"""An evolution as a job: its attempts, its outputs and its checkpoints. Collective."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

from gpfem.analysis.verdict import Stability, Verdict, describe_stability
from gpfem.dynamics.attempts import next_attempt
from gpfem.dynamics.collapse import collapses
from gpfem.dynamics.progress import UNRELATED, Attempt, Progress
from gpfem.dynamics.runs import Delivered, Pair
from gpfem.dynamics.schemes import make_pair
from gpfem.dynamics.smooth_intervals import smooth_ends
from gpfem.errors import InputError
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_root
from gpfem.methods.journal import Hooks, Journal, Monitor
from gpfem.methods.stopping import Stop
from gpfem.output import evolution_files as files
from gpfem.output import folder as folders
from gpfem.output.frames import write_frame
from gpfem.output.state_file import StoredState, read_state
from gpfem.problem.compare import differences
from gpfem.problem.spec import Problem
from gpfem.run.destination import Destination
from gpfem.run.evolution_setup import Setup
from gpfem.run.inputs import samples_of
from gpfem.run.series import faintness_warnings, for_one_atom, observe, run_warnings
from gpfem.run.versions import SUMMARY_FORMAT, versions

# The stop reason of an evolution that reached its end but not its accuracy.
_ACCURACY_NOT_MET = "accuracy"


class EvolutionJob:
    """Integrates an initial value problem, as often as its accuracy takes."""

    def __init__(self, setup: Setup, destination: Destination | None) -> None:
        """Claims the folder, and reads a run that is to be resumed."""
        self._setup, self._ivp, self._destination = setup, setup.ivp, destination
        self._comm = setup.ivp.comm
        self._attempt = Attempt()
        self._pair: Pair | None = None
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

    def problem_at(self, time: float) -> Problem:
        """The problem with its coefficients as they are at that time of the evolution."""
        return replace(self._ivp.problem, equation=self._ivp.equation.at(time))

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
        now = {**self._ivp.problem.tables, "evolve": self._setup.request}
        return differences(then, now)

    def _make_attempts(self, monitor: Monitor) -> StoredState:
        """Integrate more and more tightly until no other attempt is called for; the last result."""
        self._started = perf_counter()
        snapshots = None
        if self._earlier and (progress := self._earlier.progress):
            self._attempt, snapshots = progress.attempt, progress.snapshots
            self._series = self._earlier.summary["series"]
            self._started -= self._earlier.summary["seconds"]["total"]
        while True:
            with closing(make_pair(self._ivp, self._attempt, snapshots)) as pair:
                self._pair = pair
                outcome = self._integrate(pair, monitor)
                if not isinstance(outcome, Attempt):
                    return self._result(pair, outcome)
                self._pair = None
            self._attempt, snapshots, self._series = outcome, None, {}

    def _integrate(self, pair: Pair, monitor: Monitor) -> Attempt | Stop:
        """Advance from output to output; why that has ended, or the attempt to make instead."""
        ivp, record = self._ivp, pair.record
        until, accuracy = ivp.evolution.until, ivp.evolution.accuracy
        first_time, first_seconds = record.time, self._seconds
        for time in ivp.evolution.times[len(self._series.get("time", ())) :]:
            tolerance = accuracy / self._attempt.tightening
            ends = smooth_ends(ivp, pair, time, tolerance) if time > record.time else []
            for _ in (step for end in ends for step in pair.advance(end)):
                if collapses(ivp, pair):
                    self._output(pair)
                    return Stop.COLLAPSE
                if attempt := next_attempt(self._attempt, record, accuracy, until):
                    return attempt
                pace = (self._seconds - first_seconds) / (record.time - first_time)
                monitor.hooks.advance(self._seconds, self._status(pair, pace))
                monitor.checkpoint()
            self._output(pair)
        return Stop.TOLERANCE

    def _status(self, pair: Pair, pace: float) -> str:
        """The line of progress, for so many seconds in a unit of time."""
        record, until = pair.record, self._ivp.evolution.until
        error = "unbounded" if record.is_lost else f"{record.error:.0e}"
        return (
            f"t = {record.time:<8.5g} of {until:.5g}  error {error}  {pair.unknowns:,} unknowns  "
            f"about {pace * (until - record.time):.0f} s left"
            + (f"  (attempt {self._attempt.number})" if self._attempt.number > 1 else "")
        )

    def _output(self, pair: Pair) -> None:
        """Write the frame of the pair's time, and add its row to the series."""
        row, index = observe(self._ivp, pair), len(self._series.get("time", ()))
        if self._destination:
            folder = self._destination.folder
            if index == 0:
                # What is there belongs to a replaced result, or to an earlier attempt.
                on_root(self._comm, partial(folders.clear, folder))
            equation = self._ivp.equation.at(pair.record.time)
            write_frame(folder, index, pair.view(), equation, row, self._comm)
        for name, value in row.items():
            # The earlier rows of a run that an earlier release began lack some columns.
            self._series.setdefault(name, [None] * index).append(value)

    def _checkpoint(self) -> None:
        """Save the runs as they were when last compared, once they have a first row."""
        pair = self._pair
        if self._destination and pair and self._series:
            stored = self._stored(pair, pair.delivered(), Stop.INTERRUPTED)
            progress = Progress(self._attempt, pair.snapshots())
            files.write_record(
                self._destination.folder, replace(stored, progress=progress), self._comm
            )

    def _result(self, pair: Pair, stop: Stop) -> StoredState:
        """The last state and the summary."""
        equation = self._ivp.equation
        stored = self._stored(pair, pair.delivered(), stop)
        summary, norm = stored.summary, self._series["norm"][-1]
        eigenvalue = pair.samples().energy(equation.terms).eigenvalue
        summary["chemical_potential"] = float(equation.to_user * eigenvalue * for_one_atom(norm))
        summary["unknowns"] = pair.unknowns
        # The last row is that of the state that is handed over.
        self._series["error_estimate"][-1] = summary["error_estimate"]
        summary["warnings"] += faintness_warnings(self._series)
        if stop is Stop.COLLAPSE:
            summary["warnings"].insert(
                0,
                f"the cloud collapses just after t = {pair.record.time:.4g}, where the series ends",
            )
        return stored

    def _stored(self, pair: Pair, delivered: Delivered, stop: Stop) -> StoredState:
        """The state, with the summary that a checkpoint and a result have in common."""
        setup, record, problem = self._setup, pair.record, self._ivp.problem
        error = min(record.error + delivered.error, UNRELATED)
        is_accurate = error <= self._ivp.evolution.accuracy
        summary: dict[str, Any] = {
            "format_version": SUMMARY_FORMAT,
            "converged": stop is Stop.TOLERANCE and is_accurate,
            "stop_reason": _ACCURACY_NOT_MET
            if stop is Stop.TOLERANCE and not is_accurate
            else str(stop),
            "time": record.time,
            "error_estimate": error,
            "accurate_until": record.accurate_until,
            "start_correction": record.correction,
            "energy": self._series["energy"][-1],
            "chemical_potential": None,
            "component_norms": pair.masses().tolist(),
            "steps": record.steps,
            "attempts": self._attempt.number,
            "stability": describe_stability(Stability(Verdict.UNCHECKED), 1),
            "series": self._series,
            "warnings": setup.warnings + run_warnings(self._ivp, record, error),
            "seconds": {"total": self._seconds},
            "evolution": setup.request,
            "problem": dict(problem.tables),
            "versions": versions(),
        }
        return StoredState(
            dict(problem.tables),
            delivered.state,
            Journal(),
            summary,
            samples_of(problem),
            moment=replace(setup.moment, time=setup.moment.time + record.time),
            carrier=delivered.carrier,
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
