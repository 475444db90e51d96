"""Ground states along a parameter. Collective.

In the forward pass, each point gets the starts of an ordinary solve and the state of the point
before. In the backward pass, each gets the state of the point after, and keeps whichever is lower.

A stationary state is instead followed along its branch, from the first point as far as that leads.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

from gpfem.errors import GpfemError, InputError, StorageError
from gpfem.linalg.mpi import on_each, on_root
from gpfem.methods.journal import Hooks
from gpfem.output import folder as folders
from gpfem.output import sweep_files as files
from gpfem.output.result_files import write_checkpoint, write_views
from gpfem.output.state_file import StoredState
from gpfem.output.sweep_files import Summary, SweepRecord
from gpfem.problem.branch import Branch
from gpfem.problem.build import build_problem
from gpfem.problem.compare import differences
from gpfem.problem.editing import with_value
from gpfem.problem.equation import Equation
from gpfem.problem.spec import Problem, Tables, Target
from gpfem.run.destination import Destination
from gpfem.run.inputs import Inputs, are_unchanged, load_stored, prepare
from gpfem.run.job import Job
from gpfem.spaces.state import State

# A neighbour's state must lower the energy by this much to replace a point's own. With no margin,
# round-off would let a minimum replace itself.
_LEAST_GAIN = 1e-9
# The keys of these tables leave the equation alone, and some take only whole numbers.
_BESIDE_THE_EQUATION = ("domain", "discretization", "solver", "output")


class Sweep:
    """A solve for each of the `values` of one `key` of the problem's tables."""

    def __init__(
        self,
        tables: Tables,
        given: Mapping[str, State],
        key: str,
        values: Sequence[float],
        destination: Destination,
        comm: MPI.Comm,
    ) -> None:
        """Claims the folder. `given` states stand in for the results that the tables name."""
        if not len(values):
            raise InputError(f"{key}: there are no values to sweep over")
        self._key = key
        self._values = [float(value) for value in values]
        self._destination = destination
        self._folder = destination.folder
        self._comm = comm
        self._given = given
        self._tables = [with_value(tables, key, value) for value in self._values]
        # A range that is wrong at either end is refused before any work is done.
        prepare(self._tables[-1], self._given, comm)
        self.first, inputs = prepare(self._tables[0], self._given, comm)
        self._input_errors: list[InputError] = []
        earlier = destination.claim(
            comm,
            subject="sweep",
            resume_file=folders.SWEEP,
            read=lambda path: on_root(comm, lambda: files.read_record(path.parent)),
            differences=partial(self._differences_from, inputs=inputs),
        )
        self._record = earlier or self._begin_anew(inputs)

    def run(
        self, hooks: Hooks, done: Callable[[Summary], None] = lambda summary: None
    ) -> dict[str, Any]:
        """Make both passes, and return sweep.json without the keys that only serve to resume.

        `done` is given the summary of each point that is new or has changed.
        """
        record = self._record
        if self.first.solver.target is Target.STATIONARY:
            self._follow_branch(hooks, done)
        else:
            self._forward_pass(hooks, done)
            if len(self._input_errors) == len(record.points):
                raise self._input_errors[0]
            self._backward_pass(hooks, done)
        if self._destination.plots:
            on_root(self._comm, lambda: files.draw_overview(self._folder, record))
        return {
            "format_version": record.format_version,
            "key": record.key,
            "values": record.values,
            "points": record.points,
        }

    def _differences_from(self, earlier: SweepRecord, inputs: Inputs) -> list[str]:
        """The reasons why this sweep cannot resume the earlier one; empty if it can."""
        changes = differences(earlier.problem, self.first.tables)
        if earlier.key != self._key:
            changes.append(f"the key of --vary: stored {earlier.key}, now {self._key}")
        if earlier.values != self._values:
            changes.append(f"the values of --vary: stored {earlier.values}, now {self._values}")
        if changes:
            return changes
        if not are_unchanged(self.first, inputs, earlier.inputs, self._comm):
            return ["the mesh, or the values of the potential, have changed"]
        return []

    def _begin_anew(self, inputs: Inputs) -> SweepRecord:
        """Clear the folder, and write and return a record in which no point has been tried."""
        record = SweepRecord(
            key=self._key,
            values=self._values,
            points=[None] * len(self._values),
            returned_to=len(self._values) - 1,
            problem=dict(self.first.tables),
            inputs=inputs.digest,
        )
        on_root(self._comm, lambda: folders.clear(self._folder))
        on_root(self._comm, lambda: files.write_record(self._folder, record))
        return record

    def _forward_pass(self, hooks: Hooks, done: Callable[[Summary], None]) -> None:
        """Solve each point that has not converged yet, from the first to the last."""
        record = self._record
        for k in range(len(record.points)):
            if _converged(record.points[k]):
                continue
            # A new state may improve its neighbours, so the backward pass has to begin again.
            record.returned_to = len(record.points) - 1
            summary = self._solve_from_own_starts(k, hooks)
            if self.first.solver.method != "auto":
                # Only `auto` has tried the neighbour's state among its starts.
                summary = self._follow_neighbour(k, reversed(range(k)), summary, hooks) or summary
            self._record_point(k, summary, done)

    def _backward_pass(self, hooks: Hooks, done: Callable[[Summary], None]) -> None:
        """Try each point from the state after it, going down from where this pass last stopped."""
        record = self._record
        for k in reversed(range(record.returned_to)):
            record.returned_to = k
            later = range(k + 1, len(record.points))
            summary = self._follow_neighbour(k, later, record.points[k], hooks)
            self._record_point(k, summary, done)

    def _follow_branch(self, hooks: Hooks, done: Callable[[Summary], None]) -> None:
        """Solve each point from the one before, until one fails. The rest are then not reached."""
        points = self._record.points
        for k in range(len(points)):
            if _converged(points[k]):
                continue
            if k > 0 and not _converged(points[k - 1]):
                self._record_point(k, _without_state("not_reached", []), done)
                continue
            summary = self._solve_from_own_starts(k, hooks)
            if k == 0 and self._input_errors:
                raise self._input_errors[0]
            self._record_point(k, summary, done)

    def _branch_to(self, k: int, problem: Problem) -> Branch:
        """The equations between point k, whose problem this is, and the point before it."""

        def equation_at(value: float) -> Equation:
            if self._key.partition(".")[0] in _BESIDE_THE_EQUATION:
                return problem.equation
            tables = with_value(self._tables[k], self._key, value)
            build = partial(build_problem, tables, mesh_dimension=lambda _: problem.dimension)
            return on_each(self._comm, build).equation

        return Branch(equation_at, self._values[k - 1], self._values[k], self._key)

    def _first_converged_state(self, indices: Iterable[int]) -> State | None:
        """The state of the first of these points that has converged, or None."""
        for k in indices:
            if _converged(self._record.points[k]):
                _, stored = load_stored(files.point_folder(self._folder, k), self._comm)
                return stored.state
        return None

    def _solve(
        self, k: int, neighbour: State | None, destination: Destination | None, hooks: Hooks
    ) -> tuple[Problem, StoredState]:
        """Solve point k from the neighbour's state; with a destination, from its own starts too."""
        started = time.perf_counter()
        problem, inputs = prepare(self._tables[k], self._given, self._comm)
        inputs = replace(inputs, neighbour=neighbour, fresh_starts=destination is not None)
        if neighbour is not None and problem.solver.target is Target.STATIONARY:
            inputs = replace(inputs, branch=self._branch_to(k, problem))
        return problem, Job(problem, inputs, destination, self._comm).run(hooks, started)

    def _solve_from_own_starts(self, k: int, hooks: Hooks) -> Summary:
        """Solve point k into its folder, and return its summary, or one that says it failed."""
        destination = Destination(
            files.point_folder(self._folder, k), resume=True, force=True, plots=False
        )
        try:
            neighbour = self._first_converged_state(reversed(range(k)))
            _, stored = self._solve(k, neighbour, destination, hooks)
        except StorageError:
            # The other points could not be written either.
            raise
        except GpfemError as error:
            if isinstance(error, InputError):
                self._input_errors.append(error)
            return _without_state("failed", [str(error)])
        return stored.summary

    def _follow_neighbour(
        self, k: int, others: Iterable[int], current: Summary | None, hooks: Hooks
    ) -> Summary | None:
        """Solve point k from the first of the `others` that has converged.

        A state below the `current` one replaces it in the point's folder, and its summary is
        returned. If the solve fails, `current` is returned with a warning. None means no change.
        """
        neighbour = self._first_converged_state(others)
        if neighbour is None:
            return None
        try:
            problem, stored = self._solve(k, neighbour, None, hooks)
        except GpfemError as error:
            return _with_failure(current, str(error))
        if not _converged(stored.summary):
            return _with_failure(current, f"it ended with {stored.summary['stop_reason']}")
        margin = _LEAST_GAIN
        if problem.discretization.accuracy is not None:
            # Two meshes that both meet the accuracy differ by less than their estimates.
            margin += problem.discretization.accuracy / 2
        if (
            current
            and _converged(current)
            and stored.summary["energy"] > current["energy"] - margin
        ):
            return None
        if current and "search" in current:
            # The point's own starts were tried, and none came so low.
            stored.summary["search"]["starts"] = current["search"]["starts"]
        folder = files.point_folder(self._folder, k)
        on_root(self._comm, lambda: folders.claim(folder, None, force=True))
        write_checkpoint(folder, stored, self._comm)
        write_views(folder, problem, stored, plots=False)
        return stored.summary

    def _record_point(
        self, k: int, summary: Summary | None, done: Callable[[Summary], None]
    ) -> None:
        """Enter point k's new summary, if it has one, and write sweep.json."""
        if summary is not None:
            point = summary | {"value": self._values[k]}
            self._record.points[k] = point
            done(point)
        on_root(self._comm, lambda: files.write_record(self._folder, self._record))


def _converged(point: Summary | None) -> bool:
    return point is not None and point["converged"]


def _without_state(stop_reason: str, warnings: list[str]) -> Summary:
    return {"converged": False, "stop_reason": stop_reason, "energy": None, "warnings": warnings}


def _with_failure(point: Summary | None, cause: str) -> Summary | None:
    """The point's summary, with a warning that the solve from a neighbour's state failed.

    None if the point has not converged itself, or has that warning already.
    """
    warning = (
        f"a lower state may be missed, since the solve from a neighbouring point failed: {cause}"
    )
    if point is None or not _converged(point) or warning in point["warnings"]:
        return None
    return point | {"warnings": [*point["warnings"], warning]}
