"""The verbs of the Python API. Both are collective."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from gpfem.errors import InputError
from gpfem.fem.parallel import on_each, single_threaded
from gpfem.job import Destination, Hooks, run_job
from gpfem.model import Discretization, Source, as_tables
from gpfem.result import Folder, Result
from gpfem.solvers.journal import Record
from gpfem.sources import prepare, split_results
from gpfem.sweeping import Sweep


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
    hooks = Hooks(time.perf_counter(), report=callback or (lambda record: None))
    comm = _communicator(model, comm)
    tables = on_each(comm, lambda: as_tables(model, discretization, solver))
    if output is None and resume:
        raise InputError("resume: needs the `output` folder to resume from")
    destination = None if output is None else Destination(Path(output), resume, force, plots)
    return run_job(*prepare(*split_results(tables), comm), destination, hooks, comm)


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
    tables = on_each(comm, lambda: as_tables(model, discretization, solver))
    destination = Destination(Path(output), resume, force, plots)
    return Sweep(tables, vary, values, destination, comm).run(Hooks(time.perf_counter()))["points"]


def _communicator(model: Source, comm: MPI.Comm | None) -> MPI.Comm:
    """By default that of the model's own mesh, or else the world."""
    if comm is not None:
        return comm
    return getattr(getattr(model, "domain", None), "comm", MPI.COMM_WORLD)
