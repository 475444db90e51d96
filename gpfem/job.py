"""One solve, from its tables to its folder."""

import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from gpfem.analysis.symmetry import is_round
from gpfem.analysis.vortices import find_vortices
from gpfem.errors import InputError
from gpfem.fem.parallel import on_each, on_root
from gpfem.fem.partition import Partition, adopt
from gpfem.meshing.cells import Cells
from gpfem.meshing.field import Field
from gpfem.output import folder as folders
from gpfem.output import results
from gpfem.output.state_file import FrozenPotential, StoredState, read_state
from gpfem.output.summary import summarise, summarise_checkpoint
from gpfem.problem.build import build_problem
from gpfem.problem.compare import differences
from gpfem.problem.domain import extent
from gpfem.problem.functions import PYTHON_FUNCTION
from gpfem.problem.spec import OwnMesh, Problem, Round, Tables
from gpfem.result import Result, load, require_dimension
from gpfem.solvers.journal import Journal, Monitor, Record
from gpfem.solvers.strategy import Inputs, Outcome, find_ground_state

IN_MEMORY = "<result>"
"""Stands in the tables for a Result that the Python API was handed."""


@dataclass(frozen=True)
class Destination:
    folder: Path
    resume: bool = False
    force: bool = False
    plots: bool = True


@dataclass(frozen=True)
class Hooks:
    started: float
    """`time.perf_counter` when the run began."""
    announce: Callable[[Problem], None] = lambda problem: None
    report: Callable[[Record], None] = lambda record: None
    signal: Callable[[], int] = lambda: 0


class Job:
    """Checks a problem and loads what it refers to. Everything here is collective."""

    def __init__(
        self,
        tables: Tables,
        comm: MPI.Comm,
        neighbours: Sequence[Field] = (),
        fresh_starts: bool = True,
    ) -> None:
        self._comm = comm
        solver = tables.get("solver", {})
        given = (
            {key: value for key, value in solver.items() if isinstance(value, Result)}
            if isinstance(solver, dict)
            else {}
        )
        if given:
            tables = tables | {"solver": solver | {key: {"result": IN_MEMORY} for key in given}}
        mesh: Cells | Partition | None = None

        def mesh_dimension(path: Path) -> int:
            # Its SciPy modules would add a third of a second to every start.
            from gpfem.meshing.files import read_mesh

            nonlocal mesh
            mesh = on_root(comm, lambda: read_mesh(path))
            return mesh.dimension

        self.problem = problem = build_problem(tables, mesh_dimension=mesh_dimension)
        if isinstance(problem.domain, OwnMesh):
            if problem.domain.mesh is None:
                raise InputError("domain.mesh: a DOLFINx mesh can only be given from Python")
            mesh = adopt(problem.domain.mesh, comm)
        initial, reference = (self._field(key, given.get(key)) for key in ("initial", "reference"))
        self._inputs = Inputs(mesh, initial, reference, neighbours, fresh_starts)

    def _field(self, key: str, result: Result | None) -> Field | None:
        if not isinstance(path := getattr(self.problem.solver, key), Path):
            return None
        try:
            result = result or load(path, self._comm)
        except InputError as error:
            raise InputError(f"solver.{key}: {error}") from None
        require_dimension(result, f"solver.{key}", self.problem.dimension)
        return result._stored.field

    def run(self, destination: Destination | None, hooks: Hooks) -> Result:
        comm, problem = self._comm, self.problem
        digest, journal, writer = self.digest(), Journal(), None
        if destination is not None:
            writer = _Writer(destination)
            earlier = on_root(comm, lambda: writer.open(problem, digest))
            journal = earlier.journal if earlier else journal
        hooks.announce(problem)

        def stored(field: Field, summary: dict[str, Any]) -> StoredState:
            samples = problem.equation.potential.samples
            return StoredState(dict(problem.tables), field, journal, summary, samples, None, digest)

        def save(journal: Journal) -> None:
            if writer is not None:
                state = stored(journal.latest, summarise_checkpoint(problem, journal))
                on_root(comm, lambda: writer.checkpoint(state))

        seconds = problem.checkpoint_seconds if writer else np.inf
        monitor = Monitor(comm, journal, hooks.report, save, seconds, hooks.signal)
        before = monitor.seconds
        outcome = find_ground_state(problem, self._inputs, monitor)
        vortices = on_root(comm, lambda: find_vortices(outcome.field))
        summary = summarise(problem, outcome, vortices, journal.history[-1].iteration)
        state = replace(stored(outcome.field, summary), frozen=self._frozen(outcome))

        def finish() -> dict[str, Any]:
            summary["seconds"]["total"] = before + time.perf_counter() - hooks.started
            if writer is not None and destination is not None:
                # The state first: a failure among the pictures must not lose it.
                writer.checkpoint(state)
                summary["warnings"] += results.write_views(
                    destination.folder, problem, state, destination.plots, vortices
                )
                summary["seconds"]["total"] = before + time.perf_counter() - hooks.started
                with folders.drafting(destination.folder) as draft:
                    folders.write_json(draft / "summary.json", summary)
            return summary

        return Result(
            problem, replace(state, summary=on_root(comm, finish)), comm, outcome.functional
        )

    def digest(self) -> str:
        """Of what the tables only name: a mesh, samples, or the values of a Python function."""
        mesh, potential = self._inputs.mesh, self.problem.equation.potential
        arrays = [] if potential.samples is None else [potential.samples]
        if isinstance(mesh, Cells):
            arrays += [mesh.points, mesh.nodes]
        elif mesh is not None:
            # The order of a caller's mesh changes with the ranks.
            arrays += [np.sort(mesh.cells.points, axis=0).astype(np.float32)]
        if self._has_python_potential:
            probes = on_each(self._comm, self._probe_potential)
            arrays.append(probes.astype(np.float32))
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()

    def _probe_potential(self) -> np.ndarray:
        mesh = self._inputs.mesh
        cells = mesh.cells if isinstance(mesh, Partition) else mesh
        bounds = (
            np.array(extent(self.problem.domain) or [[-4, 4]] * self.problem.dimension)
            if cells is None
            else cells.bounds
        )
        points = np.random.default_rng(0).uniform(*bounds.T, (500, len(bounds)))
        if cells is not None:
            points = points[cells.locate(points)[0] >= 0]
        elif isinstance(self.problem.domain, Round):
            points *= 0.57
        return self.problem.equation.potential.evaluate(points)

    @property
    def _has_python_potential(self) -> bool:
        return self.problem.tables.get("model", {}).get("potential") == PYTHON_FUNCTION

    def _frozen(self, outcome: Outcome) -> FrozenPotential | None:
        if not self._has_python_potential:
            return None
        functional = outcome.functional
        values = functional.space.partition.gather(functional.potential.values)
        round_ = self.problem.dimension > 1 and is_round(functional, outcome.point)
        return FrozenPotential(values, functional.potential.floor, round_)


class _Writer:
    """Rank 0's hold on a folder. A result that is to be replaced stays until there is a new one."""

    def __init__(self, destination: Destination) -> None:
        self._destination, self._stale = destination, True

    def open(self, problem: Problem, digest: str) -> StoredState | None:
        """Claim the folder, and return the state to resume from, if any."""
        folder, resume = self._destination.folder, self._destination.resume
        folders.claim(folder, folders.STATE if resume else None, self._destination.force)
        if not (resume and (folder / folders.STATE).exists()):
            return None
        earlier = read_state(folder / folders.STATE)
        changes = differences(earlier.tables, problem.tables)
        if not changes and earlier.inputs != digest:
            changes = ["the mesh, or the values of the potential, are not those of the stored run"]
        if changes:
            raise InputError(f"{folder}: cannot resume a different problem: {'; '.join(changes)}")
        return earlier

    def checkpoint(self, state: StoredState) -> None:
        results.write_checkpoint(self._destination.folder, state)
        if self._stale:
            folders.clear(self._destination.folder, keep=results.CHECKPOINT_FILES)
            self._stale = False
