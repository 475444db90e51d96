"""One solve, from a checked problem to its folder."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from gpfem.analysis.symmetry import turning_axis
from gpfem.analysis.vortices import Vortices, find_vortices
from gpfem.errors import InputError
from gpfem.fem import pulse
from gpfem.fem.parallel import on_root, releasing
from gpfem.meshing.field import Field
from gpfem.output import folder as folders
from gpfem.output import results
from gpfem.output.state_file import FrozenPotential, StoredState, read_state
from gpfem.output.summary import summarise, summarise_checkpoint
from gpfem.problem.compare import differences
from gpfem.problem.spec import Problem
from gpfem.result import Result
from gpfem.solvers.journal import Journal, Monitor, Record
from gpfem.solvers.strategy import Inputs, Outcome, find_ground_state
from gpfem.sources import digest, has_python_potential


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
    glimpse: Callable[[Record], None] = lambda record: None
    busy: Callable[[float, str], None] = lambda seconds, activity: None


def run_job(
    problem: Problem, inputs: Inputs, destination: Destination | None, hooks: Hooks, comm: MPI.Comm
) -> Result:
    """Collective."""
    return releasing(comm, lambda: _run(problem, inputs, destination, hooks, comm))


def _run(
    problem: Problem, inputs: Inputs, destination: Destination | None, hooks: Hooks, comm: MPI.Comm
) -> Result:
    fingerprint = digest(problem, inputs, comm)
    writer = destination and _Writer(destination, problem, fingerprint)
    journal = on_root(comm, writer.open) if writer else Journal()
    known = len(journal.history)
    hooks.announce(problem)

    def stored(field: Field, summary: dict[str, Any]) -> StoredState:
        samples = problem.equation.potential.samples
        return StoredState(
            dict(problem.tables), field, journal, summary, samples, None, fingerprint
        )

    def save() -> None:
        nonlocal known
        # A resumed run that has only retraced its steps has nothing new, and less.
        if writer and len(journal.history) > known:
            known = len(journal.history)
            state = stored(journal.latest, summarise_checkpoint(problem, journal))
            on_root(comm, lambda: writer.checkpoint(state))

    seconds = problem.checkpoint_seconds if writer else float("inf")
    monitor = Monitor(
        comm, journal, hooks.report, save, seconds, hooks.signal, hooks.glimpse, hooks.busy
    )
    started = hooks.started - monitor.seconds
    with pulse.listening(monitor.pulse):
        outcome = find_ground_state(problem, inputs, monitor)
        pulse.beat("vortices")
        vortices = on_root(comm, lambda: find_vortices(outcome.field))
        pulse.beat("observables")
        summary = summarise(problem, outcome, vortices, journal.history[-1].iteration, inputs.notes)
        summary["seconds"]["total"] = time.perf_counter() - started
        state = replace(stored(outcome.field, summary), frozen=_frozen(problem, outcome))
        pulse.beat("files")
    summary = on_root(comm, lambda: writer.finish(state, vortices, started) if writer else summary)
    mesh = inputs.mesh if outcome.functional.space.partition is inputs.mesh else None
    return Result(problem, replace(state, summary=summary), comm, mesh)


def _frozen(problem: Problem, outcome: Outcome) -> FrozenPotential | None:
    if not has_python_potential(problem):
        return None
    functional = outcome.functional
    return FrozenPotential(
        functional.space.partition.gather(functional.potential.values),
        functional.potential.floor,
        problem.dimension > 1 and (turning_axis(functional, outcome.point) or False),
    )


class _Writer:
    """Rank 0's hold on a folder. A result that is to be replaced stays until there is a new one."""

    def __init__(self, destination: Destination, problem: Problem, fingerprint: str) -> None:
        self._destination, self._folder = destination, destination.folder
        self._problem, self._fingerprint, self._stale = problem, fingerprint, True

    def open(self) -> Journal:
        """Claim the folder, and return the journal to go on from."""
        folder, resume = self._folder, self._destination.resume
        folders.claim(folder, folders.STATE if resume else None, self._destination.force)
        if not (resume and (folder / folders.STATE).exists()):
            return Journal()
        earlier = read_state(folder / folders.STATE)
        changes = differences(earlier.tables, self._problem.tables)
        if not changes and earlier.inputs != self._fingerprint:
            changes = ["the mesh, or the values of the potential, are not those of the stored run"]
        if changes:
            raise InputError(f"{folder}: cannot resume a different problem: {'; '.join(changes)}")
        return earlier.journal

    def checkpoint(self, state: StoredState) -> None:
        results.write_checkpoint(self._folder, state)
        if self._stale:
            folders.clear(self._folder, keep=results.CHECKPOINT_FILES)
            self._stale = False

    def finish(self, state: StoredState, vortices: Vortices, started: float) -> dict[str, Any]:
        """Write everything, the state first. Return the summary, with the time that this took."""
        self.checkpoint(state)
        summary, plots = state.summary, self._destination.plots
        summary["warnings"] += results.write_views(
            self._folder, self._problem, state, plots, vortices
        )
        summary["seconds"]["total"] = time.perf_counter() - started
        with folders.drafting(self._folder) as draft:
            folders.write_json(draft / "summary.json", summary)
        return summary
