"""The verbs of the Python API. All are collective."""

import os
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from gpfem.api.arguments import Source, as_tables
from gpfem.api.result import Folder, Result, load
from gpfem.errors import InputError
from gpfem.linalg.mpi import on_each, private_copy, single_threaded
from gpfem.methods.journal import Hooks, Record
from gpfem.problem.editing import with_keys
from gpfem.problem.evolution import DEFAULT_ACCURACY, Options
from gpfem.problem.file import names_a_problem
from gpfem.problem.keywords import Discretization, Model
from gpfem.problem.spec import Tables
from gpfem.run.destination import Destination
from gpfem.run.evolution import EvolutionJob, require_apart
from gpfem.run.evolution_setup import from_problem, from_result
from gpfem.run.inputs import STATE_KEYS, prepare
from gpfem.run.job import Job
from gpfem.run.sweep import Sweep
from gpfem.spaces.state import State

type _Function = complex | str | Callable[[Any], Any]
"""A number, a formula, or a function of an array x of shape (3, n)."""


@single_threaded
def solve(
    model: Source,
    discretization: Discretization | None = None,
    *,
    comm: MPI.Comm | None = None,
    output: Folder | None = None,
    resume: bool = False,
    force: bool = False,
    plots: bool = True,
    callback: Callable[[Record], None] | None = None,
    **solver: Any,
) -> Result:
    """Find a ground state. Check `converged` and `summary["warnings"]` of the result.

    Other keywords are the keys of `[solver]`, and `checkpoint_seconds`. `initial` and `reference`
    also take a Result. With `output`, the run saves checkpoints and writes a result folder.
    `callback` gets each row of the history, on every rank.
    """
    started, comm = time.perf_counter(), _communicator(model, comm)
    tables, states = _tables(model, discretization, solver, comm)
    if output is None and resume:
        raise InputError("resume: needs the `output` folder to resume from")
    destination = None if output is None else Destination(Path(output), resume, force, plots)
    problem, inputs = prepare(tables, states, comm)
    hooks = Hooks(callback) if callback else Hooks()
    return Result(problem, Job(problem, inputs, destination, comm).run(hooks, started))


@single_threaded
def sweep(
    model: Source,
    discretization: Discretization | None = None,
    *,
    vary: str,
    values: Sequence[float],
    output: Folder,
    comm: MPI.Comm | None = None,
    resume: bool = False,
    force: bool = False,
    plots: bool = True,
    **solver: Any,
) -> list[dict[str, Any]]:
    """Ground states for each value of a key such as "model.omega". Return their summaries."""
    comm = _communicator(model, comm)
    tables, states = _tables(model, discretization, solver, comm)
    destination = Destination(Path(output), resume, force, plots)
    return Sweep(tables, states, vary, values, destination, comm).run(Hooks())["points"]


@single_threaded
def evolve(
    source: Result | Source,
    until: float | str,
    *,
    every: float | str | None = None,
    accuracy: float = DEFAULT_ACCURACY,
    changes: Mapping[str, Any] | None = None,
    start: _Function | Sequence[_Function] | None = None,
    imprint: _Function | Sequence[_Function] | None = None,
    damping: float = 0.0,
    loss: float | str | Sequence[float | str] | None = None,
    observe: Mapping[str, str] | None = None,
    discretization: Discretization | None = None,
    comm: MPI.Comm | None = None,
    output: Folder | None = None,
    resume: bool = False,
    force: bool = False,
    plots: bool = True,
) -> Result:
    """Follow a result, a result's folder or a problem in real time. Return the state at `until`.

    `changes` maps keys such as "model.omega" to their values from t = 0 on, which may be formulas
    in t. A problem begins with `start`, or else with its `solver.initial`, and may be given a
    `discretization`. The result's `summary["series"]` has the observables; check `converged` and
    the warnings too.
    """
    if not isinstance(source, Result | Model | Mapping | str | os.PathLike):
        raise InputError(f"source: expected a Result, its folder or a problem, not {source!r}")
    if output is None and resume:
        raise InputError("resume: needs the `output` folder to resume from")
    destination = None if output is None else Destination(Path(output), resume, force, plots)
    options = Options(
        until=until,
        every=every,
        accuracy=accuracy,
        start=start,
        imprint=imprint,
        damping=damping,
        loss=loss,
        observe=observe,
    )

    def edit(tables: Tables, in_use: Collection[str]) -> Tables:
        return with_keys(tables, changes or {}, in_use)

    if isinstance(source, str | os.PathLike) and not names_a_problem(Path(source)):
        require_apart(Path(source), destination)
        source = load(source, comm)
    if isinstance(source, Result):
        if discretization is not None:
            raise InputError("discretization: a result has its own. It is for a problem.")
        stored = source._stored if comm is None else source._stored_for("source", comm)
        setup = from_result(source._problem, stored, edit, options)
    else:
        comm = _communicator(source, comm)
        tables, states = _tables(source, discretization, {}, comm)
        setup = from_problem(
            on_each(comm, lambda: edit(tables, options.names)), states, options, comm
        )
    job = EvolutionJob(setup, destination)
    stored = job.run(Hooks())
    return Result(job.problem_at(stored.summary["time"]), stored)


def _communicator(model: Source, comm: MPI.Comm | None) -> MPI.Comm:
    """By default that of the model's own mesh, or else the world."""
    if comm is None:
        comm = getattr(getattr(model, "domain", None), "comm", MPI.COMM_WORLD)
    return private_copy(comm)


def _tables(
    model: Source, discretization: Discretization | None, options: Mapping[str, Any], comm: MPI.Comm
) -> tuple[Tables, dict[str, State]]:
    """The Results among them are taken out as states; a placeholder stays for each."""
    tables, states = on_each(comm, lambda: as_tables(model, discretization, options)), {}
    if isinstance(solver := tables.get("solver"), dict):
        for key in STATE_KEYS:
            if isinstance(result := solver.get(key), Result):
                states[key] = result._state_for(f"solver.{key}", comm)
        tables["solver"] = solver | {key: {"result": "<result>"} for key in states}
    return tables, states
