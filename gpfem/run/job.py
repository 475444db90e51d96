"""One solve, from a checked problem to its folder. Collective."""

import gc
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from gpfem.analysis.vortices.census import vortices_of_each
from gpfem.energy.symmetries import symmetries_of
from gpfem.errors import NoGroundState
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_root
from gpfem.methods.journal import Hooks, Journal, Monitor
from gpfem.output import folder as folders
from gpfem.output.result_files import write_checkpoint, write_views
from gpfem.output.state_file import FrozenPotentials, StoredState, read_state
from gpfem.problem.compare import differences
from gpfem.problem.spec import Problem, Target
from gpfem.run.destination import Destination
from gpfem.run.ground_state import Outcome, ground_state
from gpfem.run.inputs import Inputs, are_unchanged, has_python_potential, samples_of
from gpfem.run.no_state import placeholder_state
from gpfem.run.summary import summarise, summarise_checkpoint, summarise_without_state
from gpfem.spaces.state import State


class Job:
    """One solve. With a destination it saves checkpoints and its result."""

    def __init__(
        self, problem: Problem, inputs: Inputs, destination: Destination | None, comm: MPI.Comm
    ) -> None:
        """Claims the folder, and takes up the journal of a run that is to be resumed."""
        self._problem = problem
        self._inputs = inputs
        self._destination = destination
        self._comm = comm
        self._journal = Journal()
        if destination:
            earlier = destination.claim(
                comm,
                subject="problem",
                resume_file=folders.STATE,
                read=partial(read_state, comm=comm),
                differences=self._differences_from,
            )
            if earlier:
                self._journal = earlier.journal
        self._rows_saved = len(self._journal.history)

    def run(self, hooks: Hooks, started: float) -> StoredState:
        """Solve, write the files, and return the result.

        `started` is `time.perf_counter` when the run began.
        """
        try:
            return self._solve(hooks, started)
        except NoGroundState as cause:
            # With built-in terms alone that is bad input, as scripts have come to rely on.
            if not self._problem.equation.has_users_terms:
                raise
            summary = summarise_without_state(self._problem, cause, time.perf_counter() - started)
        stored = self._stored(
            placeholder_state(self._problem, self._comm), self._comm.bcast(summary)
        )
        if self._destination:
            self._save(self._destination, stored)
        return stored

    def _solve(self, hooks: Hooks, started: float) -> StoredState:
        problem, journal, destination = self._problem, self._journal, self._destination
        monitor = Monitor(self._comm, journal, hooks, self._checkpoint, problem.checkpoint_seconds)
        # The total includes the runs that were resumed.
        started -= monitor.seconds
        with heartbeat.listening(monitor.listen):
            with _solver_for(problem)(problem, self._inputs, monitor) as outcome:
                heartbeat.beat("vortices")
                vortices = vortices_of_each(outcome.state)
                heartbeat.beat("observables")
                summary = summarise(problem, self._inputs, outcome, vortices, journal)
                stored = replace(
                    self._stored(outcome.state, summary),
                    frozen=self._frozen_potentials(outcome),
                    exact_quadrature=outcome.energy.space.exact,
                )
            # Free the solver's memory before the files take theirs.
            del outcome
            gc.collect()
            summary["seconds"]["total"] = time.perf_counter() - started
            if destination:
                self._save(destination, stored)
                summary["warnings"] += write_views(
                    destination.folder, problem, stored, destination.plots, vortices
                )
                summary["seconds"]["total"] = time.perf_counter() - started
                on_root(self._comm, lambda: _write_summary(destination.folder, summary))
        return replace(stored, summary=self._comm.bcast(summary))

    def _differences_from(self, earlier: StoredState) -> list[str]:
        """The reasons why this solve cannot resume the earlier run; empty if it can."""
        changes = differences(earlier.tables, self._problem.tables)
        if earlier.moment:
            changes.append("it holds an evolution")
        if changes:
            return changes
        if not are_unchanged(self._problem, self._inputs, earlier.inputs, self._comm):
            return ["the mesh, or the values of the potential, are not those of the stored run"]
        return []

    def _checkpoint(self) -> None:
        """Save the latest state, if the history has grown since the last save."""
        # A resumed run that is still replaying its stages knows less than the file does.
        if self._destination and len(self._journal.history) > self._rows_saved:
            summary = summarise_checkpoint(self._problem, self._journal)
            self._save(self._destination, self._stored(self._journal.latest, summary))

    def _save(self, destination: Destination, stored: StoredState) -> None:
        write_checkpoint(destination.folder, stored, self._comm)
        self._rows_saved = len(self._journal.history)

    def _stored(self, state: State, summary: dict[str, Any]) -> StoredState:
        """What state.h5 is to hold for this state of the solve."""
        return StoredState(
            dict(self._problem.tables),
            state,
            self._journal,
            summary,
            samples=samples_of(self._problem),
            inputs=self._inputs.digest,
        )

    def _frozen_potentials(self, outcome: Outcome) -> FrozenPotentials | None:
        """The values and symmetries of a potential that is a Python function; else None."""
        if not has_python_potential(self._problem):
            return None
        found = [symmetry.motion for symmetry in symmetries_of(outcome.energy, outcome.point)]
        motions = [[*motion.shift, *motion.spin] for motion in found if motion.is_spatial]
        return FrozenPotentials(outcome.energy.potentials, motions)


def _solver_for(problem: Problem) -> Callable[..., AbstractContextManager[Outcome]]:
    if problem.solver.target is Target.MINIMUM:
        return ground_state
    from gpfem.run.stationary_state import stationary_state  # SciPy is slow to import.

    return stationary_state


def _write_summary(folder: Path, summary: dict[str, Any]) -> None:
    with folders.drafting(folder) as draft:
        folders.write_json(draft / "summary.json", summary)
