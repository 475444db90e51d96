"""Ground states along a parameter.

On the way up, each point gets the starts of an ordinary solve and the state of the point before.
On the way back, each gets the state of the point after, and keeps whichever is lower.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from gpfem.errors import GpfemError, InputError, StorageError
from gpfem.fem.parallel import on_root
from gpfem.job import Destination, Hooks, run_job
from gpfem.meshing.field import Field
from gpfem.output import folder as folders
from gpfem.output import results
from gpfem.output import sweep_files as files
from gpfem.problem.compare import differences
from gpfem.problem.file import with_value
from gpfem.problem.spec import Tables
from gpfem.result import Result, load
from gpfem.sources import digest, prepare, split_results

type Summary = dict[str, Any]

_NOTICEABLE = 1e-9


class Sweep:
    def __init__(
        self,
        tables: Tables,
        key: str,
        values: Sequence[float],
        destination: Destination,
        comm: MPI.Comm,
    ) -> None:
        if not len(values):
            raise InputError(f"{key}: there are no values to sweep over")
        self._key, self._values = key, [float(value) for value in values]
        self._destination, self._folder, self._comm = destination, destination.folder, comm
        tables, self._given = split_results(tables)
        self._tables = [with_value(tables, key, value) for value in self._values]
        # A range that is wrong at either end is refused before any work is done.
        prepare(self._tables[-1], self._given, comm)
        self._first, inputs = prepare(self._tables[0], self._given, comm)
        self._refusals: list[GpfemError] = []
        self._digest = digest(self._first, inputs, comm)

    def run(self, hooks: Hooks, done: Callable[[Summary], None] = lambda summary: None) -> Summary:
        """Return what sweep.json holds. `done` hears of each point that is new or improved."""
        self._record = record = on_root(self._comm, self._open)
        points: list[Summary | None] = record["points"]
        hooks.announce(self._first)
        for k in range(len(points)):
            if not _converged(points[k]):
                record["returned_to"] = len(points) - 1
                summary = self._attempt(k, hooks)
                if self._first.solver.method != "auto":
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

    def _open(self) -> Summary:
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
            "problem": dict(self._first.tables),
            "inputs": self._digest,
        }
        if not (destination.resume and path.exists()):
            folders.clear(self._folder)
            files.write_record(self._folder, fresh)
            return fresh
        record = files.read_record(self._folder)
        changes = differences(record["problem"], self._first.tables)
        for name in ("key", "values"):
            if record[name] != fresh[name]:
                changes.append(f"the {name} of --vary: stored {record[name]}, now {fresh[name]}")
        if not changes and record["inputs"] != self._digest:
            changes.append("the mesh, or the values of the potential, have changed")
        if changes:
            raise InputError(
                f"{self._folder}: cannot resume a different sweep: {'; '.join(changes)}"
            )
        return record

    def _state_of(self, indices: range) -> Field | None:
        """That of the first of these points that has one."""
        for k in indices:
            if _converged(self._record["points"][k]):
                return load(files.point_folder(self._folder, k), self._comm)._stored.field
        return None

    def _solve(
        self, k: int, neighbour: Field | None, destination: Destination | None, hooks: Hooks
    ) -> Result:
        """With a destination the point gets its own starts too."""
        problem, inputs = prepare(self._tables[k], self._given, self._comm)
        inputs = replace(inputs, neighbour=neighbour, fresh_starts=destination is not None)
        hooks = replace(hooks, started=time.perf_counter(), announce=lambda problem: None)
        return run_job(problem, inputs, destination, hooks, self._comm)

    def _attempt(self, k: int, hooks: Hooks) -> Summary:
        destination = Destination(
            files.point_folder(self._folder, k), resume=True, force=True, plots=False
        )
        try:
            return self._solve(k, self._state_of(range(k - 1, -1, -1)), destination, hooks).summary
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
        """Set out from the nearest of the other points; return a summary only if that is better."""
        if (neighbour := self._state_of(others)) is None:
            return None
        try:
            result = self._solve(k, neighbour, None, hooks)
        except GpfemError:
            return None
        if not result.converged:
            return None
        # Two meshes that both meet the accuracy differ by less than their estimates.
        noise = _NOTICEABLE + (result._problem.resolution.accuracy or 0) / 2
        if current and _converged(current) and result.energy > current["energy"] - noise:
            return None
        on_root(self._comm, lambda: self._replace(k, result))
        return result.summary

    def _replace(self, k: int, result: Result) -> None:
        folder = files.point_folder(self._folder, k)
        folders.claim(folder, None, force=True)
        results.write_checkpoint(folder, result._stored)
        results.write_views(folder, result._problem, result._stored, plots=False)

    def _keep(self, k: int, summary: Summary | None, done: Callable[[Summary], None]) -> None:
        if summary is not None:
            self._record["points"][k] = summary | {"value": self._values[k]}
            done(self._record["points"][k])
        on_root(self._comm, lambda: files.write_record(self._folder, self._record))


def _converged(point: Summary | None) -> bool:
    return point is not None and point["converged"]
