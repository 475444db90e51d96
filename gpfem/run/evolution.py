"""Real time from a stored state. Collective.

Two lanes run side by side, and the finer one is reported. Their distance is the estimate of the
error. If it grows too large, both begin again at a higher level.
"""

import math
import time as clock
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.analysis.stability import Stability, Verdict
from gpfem.dynamics.on_a_grid import GridLane
from gpfem.dynamics.on_elements import ElementLane
from gpfem.dynamics.potential_checks import calm_pieces
from gpfem.dynamics.runs import Lane
from gpfem.errors import InputError
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_root
from gpfem.methods.journal import Hooks, Journal, Monitor, Stage
from gpfem.methods.stopping import Stop
from gpfem.output import evolution_files as files
from gpfem.output import folder as folders
from gpfem.output.state_file import StoredState, read_state
from gpfem.problem.compare import differences
from gpfem.problem.spec import Problem
from gpfem.run.destination import Destination
from gpfem.run.evolution_setup import Edit, plan_course, suits_a_grid
from gpfem.run.inputs import samples_of
from gpfem.run.series import about_lane, about_source, equation_at, observe
from gpfem.run.summary import FORMAT_VERSION, describe_stability, versions
from gpfem.spaces.state import State

_LANES = ("coarse", "fine")
# The lanes meet at least so often, to be compared and to leave a state for a checkpoint.
_FEWEST_MEETINGS = 24
_MOST_ATTEMPTS = 3
# A level divides the error by about this.
_GAIN = 5
# What a lane misses of V shifts the phase, and moves the density by about as much.
_ON_MISSED = 3
# The error of the view at the outputs; and at the end, over the accuracy.
_FRAME_ERROR, _FINAL_ERROR = 1e-2, 0.1


@dataclass
class _Progress:
    """With the lanes' states, all that a checkpoint holds."""

    attempt: int = 1
    level: int = 0
    meetings: int = 0
    error: float = 0.0
    seconds: float = 0.0
    series: files.Series = field(default_factory=dict)
    notes: list[dict[str, Any]] = field(default_factory=list)


class EvolutionJob:
    def __init__(
        self,
        source: Problem,
        stored: StoredState,
        edit: Edit,
        destination: Destination | None,
        **asked: Any,
    ) -> None:
        course, evolution, self._moment = plan_course(source, stored, edit, **asked)
        self._course, self._destination = course, destination
        self.problem = replace(
            course.problem, equation=equation_at(course.problem.equation, course.until)
        )
        """As it is at the end."""
        # Its energy tells the source from any other.
        self._record = {**evolution.record, "source_energy": stored.summary["energy"]}
        self._comm, self._inherited = course.source.mesh.comm, about_source(stored.summary)
        self._outputs, self._meetings = set(evolution.times), [0.0]
        for start, end in pairwise(evolution.times):
            parts = math.ceil(_FEWEST_MEETINGS * (end - start) / course.until - 1e-9)
            self._meetings += np.linspace(start, end, parts + 1)[1:].tolist()
        self._progress, self._states = _Progress(), list[State]()
        self._earlier = self._open(destination) if destination else None

    def run(self, hooks: Hooks) -> StoredState:
        self._began = clock.perf_counter() - self._progress.seconds
        if self._earlier and self._earlier.summary["stop_reason"] != Stop.INTERRUPTED:
            return self._drawn(self._earlier)
        monitor = Monitor(
            self._comm, Journal(), hooks, self._checkpoint, self._course.problem.checkpoint_seconds
        )
        with heartbeat.listening(monitor.listen):
            while (stored := self._attempt(monitor)) is None:
                self._states = []
        if self._destination:
            files.write_record(self._destination.folder, stored, self._comm)
        return self._drawn(stored)

    def _attempt(self, monitor: Monitor) -> StoredState | None:
        """None if it has to begin again."""
        course, progress = self._course, self._progress
        with ExitStack() as stack:
            coarse, fine = lanes = self._lanes()
            for lane in lanes:
                stack.callback(lane.close)
            since, set_out = clock.perf_counter(), self._time
            if not self._states:
                self._meet(coarse, fine, 0)
            for number in range(progress.meetings + 1, len(self._meetings)):
                start, end = self._time, self._meetings[number]
                pieces = calm_pieces(fine.energy, fine.u, start, end, course.until, course.accuracy)
                for lane in lanes:
                    missed = lane.resolve_potential(start) * (end - start)
                    lane.notes["missed"] = lane.notes.get("missed", 0) + _ON_MISSED * missed
                    for piece in pieces:
                        lane.advance(*piece)
                self._meet(coarse, fine, number)
                if (
                    progress.error > course.accuracy
                    and fine.can_be_finer
                    and progress.attempt < _MOST_ATTEMPTS
                ):
                    excess = progress.error / course.accuracy * course.until / self._time
                    level = progress.level + int(np.clip(round(math.log(excess, _GAIN)), 1, 2))
                    self._progress = _Progress(progress.attempt + 1, level)
                    return None
                left = (
                    (clock.perf_counter() - since)
                    * (course.until - self._time)
                    / (self._time - set_out)
                )
                monitor.hooks.advance(
                    clock.perf_counter() - self._began,
                    f"t = {self._time:<8.5g} of {course.until:.5g}  error {progress.error:.0e}  "
                    f"{fine.space.unknowns:,} unknowns  about {left:.0f} s left",
                )
                monitor.checkpoint()
            stop = "tolerance" if progress.error <= course.accuracy else "accuracy"
            stored = self._stored(fine.view(_FINAL_ERROR * course.accuracy), stop)
            point = fine.energy.point(fine.u)
            stored.summary["chemical_potential"] = (
                course.problem.equation.to_user * point.eigenvalue
            )
            stored.summary["unknowns"] = fine.space.unknowns
            return stored

    @property
    def _time(self) -> float:
        return self._meetings[self._progress.meetings]

    def _lanes(self) -> tuple[Lane, Lane]:
        kind: Any = GridLane if suits_a_grid(self._course) else ElementLane
        course, progress = self._course, self._progress
        if not self._states:
            return kind.first_pair(course, progress.level)
        coarse, fine = (
            kind(course, progress.level + k, self._states[k], dict(progress.notes[k]))
            for k in (0, 1)
        )
        return coarse, fine

    def _meet(self, coarse: Lane, fine: Lane, number: int) -> None:
        """Compare the lanes, record the finer one if it is time to, and keep both."""
        course, progress, time = self._course, self._progress, self._meetings[number]
        difference = coarse.on(fine.space) - fine.u
        distance = np.sqrt(fine.space.dot(fine.energy.manifold.mass(difference), difference))
        error, row = max(progress.error, float(distance) + fine.notes.get("missed", 0)), {}
        if time in self._outputs:
            view = fine.view(_FRAME_ERROR)
            row = observe(course.problem, fine, view, time, error)
            if self._destination:
                if number == 0:
                    on_root(self._comm, partial(folders.clear, self._destination.folder))
                index, equation = (
                    len(progress.series.get("time", ())),
                    equation_at(course.problem.equation, time),
                )
                files.write_frame(self._destination.folder, index, view, equation, row)
        # Nothing from here on beats, so a checkpoint never holds half a meeting.
        for name, value in row.items():
            progress.series.setdefault(name, []).append(value)
        self._states = [lane.space.state(lane.u) for lane in (coarse, fine)]
        progress.meetings, progress.error, progress.notes = (
            number,
            error,
            [dict(coarse.notes), dict(fine.notes)],
        )

    def _checkpoint(self) -> None:
        if self._destination and self._states:
            stored = self._stored(self._states[1], Stop.INTERRUPTED)
            stored.summary["progress"] = {
                k: v for k, v in vars(self._progress).items() if k != "series"
            }
            stages = {
                name: Stage(0.0, 0, state) for name, state in zip(_LANES, self._states, strict=True)
            }
            files.write_record(
                self._destination.folder, replace(stored, journal=Journal([], stages)), self._comm
            )

    def _stored(self, state: State, stop: str) -> StoredState:
        problem, progress = self._course.problem, self._progress
        progress.seconds = clock.perf_counter() - self._began
        summary = {
            "format_version": FORMAT_VERSION,
            "converged": stop == Stop.TOLERANCE,
            "stop_reason": str(stop),
            "time": self._time,
            "error_estimate": progress.error,
            "energy": progress.series["energy"][-1],
            "chemical_potential": None,
            "steps": progress.notes[1]["steps"],
            "stability": describe_stability(Stability(Verdict.UNCHECKED), 1),
            "series": progress.series,
            "warnings": self._inherited
            + about_lane(problem, progress.notes[1], progress.error, self._course.accuracy),
            "seconds": {"total": progress.seconds},
            "evolution": self._record,
            "problem": dict(problem.tables),
            "versions": versions(),
        }
        moment = replace(self._moment, time=self._moment.time + self._time)
        return StoredState(
            dict(problem.tables), state, Journal(), summary, samples_of(problem), moment=moment
        )

    def _open(self, destination: Destination) -> StoredState | None:
        earlier = destination.claim(
            self._comm,
            subject="evolution",
            resume_file=folders.STATE,
            read=partial(read_state, comm=self._comm),
            differences=self._differences_from,
        )
        if earlier is None:
            return None
        if progress := earlier.summary.get("progress"):
            self._progress = _Progress(**progress, series=earlier.summary["series"])
            self._states = [
                state for name in _LANES if (state := earlier.journal.stages[name].state)
            ]
        return earlier

    def _differences_from(self, earlier: StoredState) -> list[str]:
        then = {**earlier.tables, "evolve": earlier.summary.get("evolution", {})}
        now = {**self._course.problem.tables, "evolve": self._record}
        return differences(then, now)

    def _drawn(self, stored: StoredState) -> StoredState:
        if (destination := self._destination) and destination.plots:
            problem, series = self._course.problem, stored.summary["series"]
            on_root(self._comm, lambda: files.draw_evolution(destination.folder, problem, series))
        return replace(stored, summary=self._comm.bcast(stored.summary))


def require_apart(source: Path, destination: Destination | None) -> None:
    source = source.parent if source.is_file() else source
    if destination and destination.folder.resolve() == source.resolve():
        raise InputError(
            f"{source}: an evolution would replace its own source. Name another folder."
        )
