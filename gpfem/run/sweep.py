"""Ground states along a parameter.

On the way up, each point gets the starts of an ordinary solve and the state of the point before.
On the way back, each gets the state of the point after, and keeps whichever is lower.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from gpfem.errors import GpfemError, InputError, StorageError
from gpfem.linalg.mpi import on_root
from gpfem.methods.journal import Hooks
from gpfem.output import folder as folders
from gpfem.output import sweep_files as files
from gpfem.output.result_files import write_checkpoint, write_views
from gpfem.output.state_file import StoredState
from gpfem.problem.compare import differences
from gpfem.problem.editing import with_value
from gpfem.problem.spec import Problem, Tables
from gpfem.run.inputs import are_unchanged, load_stored, prepare
from gpfem.run.job import Destination, Job
from gpfem.spaces.state import State

type Summary = dict[str, Any]

_NOTICEABLE = 1e-9


class Sweep:
    def __init__(
        self,
        tables: Tables,
        given: Mapping[str, State],
        key: str,
        values: Sequence[float],
        destination: Destination,
        comm: MPI.Comm,
    ) -> None:
        if not len(values):
            raise InputError(f"{key}: there are no values to sweep over")
        self._key, self._values = key, [float(value) for value in values]
        self._destination, self._folder, self._comm = destination, destination.folder, comm
        self._given = given
        self._tables = [with_value(tables, key, value) for value in self._values]
        # A range that is wrong at either end is refused before any work is done.
        prepare(self._tables[-1], self._given, comm)
        self.first, inputs = prepare(self._tables[0], self._given, comm)
        self._refusals: list[GpfemError] = []
        self._record = on_root(comm, lambda: self._open(inputs.digest))
        if not are_unchanged(self.first, inputs, self._record["inputs"], comm):
            raise InputError(
                f"{self._folder}: cannot resume a different sweep: the mesh, or the values of the "
                "potential, have changed"
            )

    def run(self, hooks: Hooks, done: Callable[[Summary], None] = lambda summary: None) -> Summary:
        """Return what sweep.json holds. `done` hears of each point that is new or improved."""
        record = self._record
        points: list[Summary | None] = record["points"]
        for k in range(len(points)):
            if not _converged(points[k]):
                record["returned_to"] = len(points) - 1
                summary = self._attempt(k, hooks)
                if self.first.solver.method != "auto":
                    # Only `auto` weighs several starts in one solve.
                    summary = self._continue(k, range(k - 1, -1, -1), summary, hooks) or summary
                self._keep(k, summary, done)
        if len(self._refusals) == len(points):
            raise self._refusals[0]
        for k in reversed(range(record["returned_to"])):
            record["returned_to"] = k
            self._keep(k, self._continue(k, range(k + 1, len(points)), points[k], hooks), done)
        if self._destination.plots:
            on_root(self._comm, lambda: files.draw_overview(self._folder, record))
        return {name: record[name] for name in ("format_version", "key", "values", "points")}

    def _open(self, digest: str) -> Summary:
        destination, path = self._destination, self._folder / folders.SWEEP
        folders.claim(
            self._folder, folders.SWEEP if destination.resume else None, destination.force
        )
        fresh = {
            "format_version": files.FORMAT_VERSION,
            "key": self._key,
            "values": self._values,
            "points": [None] * len(self._values),
            "returned_to": len(self._values) - 1,
            "problem": dict(self.first.tables),
            "inputs": digest,
        }
        if not (destination.resume and path.exists()):
            folders.clear(self._folder)
            files.write_record(self._folder, fresh)
            return fresh
        record = files.read_record(self._folder)
        changes = differences(record["problem"], self.first.tables)
        for name in ("key", "values"):
            if record[name] != fresh[name]:
                changes.append(f"the {name} of --vary: stored {record[name]}, now {fresh[name]}")
        if changes:
            raise InputError(
                f"{self._folder}: cannot resume a different sweep: {'; '.join(changes)}"
            )
        return record

    def _state_of(self, indices: range) -> State | None:
        """That of the first of these points that has one."""
        for k in indices:
            if _converged(self._record["points"][k]):
                return load_stored(files.point_folder(self._folder, k), self._comm)[1].state
        return None

    def _solve(
        self, k: int, neighbour: State | None, destination: Destination | None, hooks: Hooks
    ) -> tuple[Problem, StoredState]:
        """With a destination the point gets its own starts too."""
        started = time.perf_counter()
        problem, inputs = prepare(self._tables[k], self._given, self._comm)
        inputs = replace(inputs, neighbour=neighbour, fresh_starts=destination is not None)
        return problem, Job(problem, inputs, destination, self._comm).run(hooks, started)

    def _attempt(self, k: int, hooks: Hooks) -> Summary:
        destination = Destination(
            files.point_folder(self._folder, k), resume=True, force=True, plots=False
        )
        try:
            return self._solve(k, self._state_of(range(k - 1, -1, -1)), destination, hooks)[
                1
            ].summary
        except StorageError:
            raise
        except GpfemError as error:
            if isinstance(error, InputError):
                self._refusals.append(error)
            return {
                "converged": False,
                "stop_reason": "failed",
                "energy": None,
                "warnings": [str(error)],
            }

    def _continue(
        self, k: int, others: range, current: Summary | None, hooks: Hooks
    ) -> Summary | None:
        """Set out from the nearest of the other points, and return the point's new summary.

        That is a lower state's, or the current one with a warning of what went wrong; else None.
        """
        if (neighbour := self._state_of(others)) is None:
            return None
        try:
            problem, stored = self._solve(k, neighbour, None, hooks)
        except GpfemError as error:
            return _with_failure(current, str(error))
        if not _converged(stored.summary):
            return _with_failure(current, f"it ended with {stored.summary['stop_reason']}")
        # Two meshes that both meet the accuracy differ by less than their estimates.
        noise = _NOTICEABLE + (problem.discretization.accuracy or 0) / 2
        if current and _converged(current) and stored.summary["energy"] > current["energy"] - noise:
            return None
        if current and "search" in current:
            # The point's own starts were tried, and none came so low.
            stored.summary["search"]["starts"] = current["search"]["starts"]
        folder = files.point_folder(self._folder, k)
        on_root(self._comm, lambda: folders.claim(folder, None, force=True))
        write_checkpoint(folder, stored, self._comm)
        write_views(folder, problem, stored, plots=False)
        return stored.summary

    def _keep(self, k: int, summary: Summary | None, done: Callable[[Summary], None]) -> None:
        if summary is not None:
            self._record["points"][k] = summary | {"value": self._values[k]}
            done(self._record["points"][k])
        on_root(self._comm, lambda: files.write_record(self._folder, self._record))


def _converged(point: Summary | None) -> bool:
    return point is not None and point["converged"]


def _with_failure(point: Summary | None, cause: str) -> Summary | None:
    """The summary, warning that a neighbour's state was not followed; None if that is no news."""
    warning = (
        f"a lower state may be missed, since the solve from a neighbouring point failed: {cause}"
    )
    if point is None or not _converged(point) or warning in point["warnings"]:
        return None
    return point | {"warnings": [*point["warnings"], warning]}
