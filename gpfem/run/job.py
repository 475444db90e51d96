"""One solve, from a checked problem to its folder. Collective."""

import gc
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from gpfem.analysis.vortices.census import vortices_of_each
from gpfem.energy.motions import find_motions
from gpfem.errors import InputError
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_root
from gpfem.methods.journal import Hooks, Journal, Monitor
from gpfem.output import folder as folders
from gpfem.output.result_files import write_checkpoint, write_views
from gpfem.output.state_file import FrozenPotentials, StoredState, read_state
from gpfem.problem.compare import differences
from gpfem.problem.spec import Problem
from gpfem.run.ground_state import Outcome, ground_state
from gpfem.run.inputs import Inputs, are_unchanged, has_python_potential, samples_of
from gpfem.run.summary import summarise, summarise_checkpoint
from gpfem.spaces.state import State


@dataclass(frozen=True)
class Destination:
    """Where and how results are written. One that is replaced stays until there is a new one."""

    folder: Path
    resume: bool = False
    force: bool = False
    plots: bool = True


class Job:
    def __init__(
        self, problem: Problem, inputs: Inputs, destination: Destination | None, comm: MPI.Comm
    ) -> None:
        """Claims the folder, and takes up what a run to be resumed has left there."""
        self._problem, self._inputs, self._destination, self._comm = (
            problem,
            inputs,
            destination,
            comm,
        )
        self._journal = self._open(destination) if destination else Journal()
        self._rows_saved = len(self._journal.history)

    def run(self, hooks: Hooks, started: float) -> StoredState:
        """`started` is `time.perf_counter` when the run began."""
        problem, journal, destination = self._problem, self._journal, self._destination
        monitor = Monitor(self._comm, journal, hooks, self._checkpoint, problem.checkpoint_seconds)
        started -= monitor.seconds
        with heartbeat.listening(monitor.listen):
            with ground_state(problem, self._inputs, monitor) as outcome:
                heartbeat.beat("vortices")
                vortices = vortices_of_each(outcome.state)
                heartbeat.beat("observables")
                summary = summarise(problem, self._inputs, outcome, vortices, journal)
                stored = replace(
                    self._stored(outcome.state, summary),
                    frozen=self._frozen(outcome),
                    exact_quadrature=outcome.energy.space.exact,
                )
            del outcome
            gc.collect()
            summary["seconds"]["total"] = time.perf_counter() - started
            if destination:
                self._save(destination, stored)
                plots = destination.plots
                summary["warnings"] += write_views(
                    destination.folder, problem, stored, plots, vortices
                )
                summary["seconds"]["total"] = time.perf_counter() - started
                on_root(self._comm, lambda: _write_summary(destination.folder, summary))
        return replace(stored, summary=self._comm.bcast(summary))

    def _open(self, destination: Destination) -> Journal:
        folder, path = destination.folder, destination.folder / folders.STATE
        keeps = folders.STATE if destination.resume else None
        on_root(self._comm, lambda: folders.claim(folder, keeps, destination.force))
        if not on_root(self._comm, lambda: destination.resume and path.exists()):
            return Journal()
        earlier = read_state(path, self._comm)
        changes = differences(earlier.tables, self._problem.tables)
        changes += ["it holds an evolution"] if earlier.moment else []
        if not changes and not are_unchanged(
            self._problem, self._inputs, earlier.inputs, self._comm
        ):
            changes = ["the mesh, or the values of the potential, are not those of the stored run"]
        if changes:
            raise InputError(f"{folder}: cannot resume a different problem: {'; '.join(changes)}")
        return earlier.journal

    def _checkpoint(self) -> None:
        # A resumed run that has only retraced its steps has nothing new, and less.
        if self._destination and len(self._journal.history) > self._rows_saved:
            summary = summarise_checkpoint(self._problem, self._journal)
            self._save(self._destination, self._stored(self._journal.latest, summary))

    def _save(self, destination: Destination, stored: StoredState) -> None:
        write_checkpoint(destination.folder, stored, self._comm)
        self._rows_saved = len(self._journal.history)

    def _stored(self, state: State, summary: dict[str, Any]) -> StoredState:
        tables, samples = dict(self._problem.tables), samples_of(self._problem)
        return StoredState(
            tables, state, self._journal, summary, samples, None, self._inputs.digest
        )

    def _frozen(self, outcome: Outcome) -> FrozenPotentials | None:
        if not has_python_potential(self._problem):
            return None
        motions = [
            [*motion.shift, *motion.spin] for motion in find_motions(outcome.energy, outcome.point)
        ]
        return FrozenPotentials(outcome.energy.potentials, motions)


def _write_summary(folder: Path, summary: dict[str, Any]) -> None:
    with folders.drafting(folder) as draft:
        folders.write_json(draft / "summary.json", summary)
