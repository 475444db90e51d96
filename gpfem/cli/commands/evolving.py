"""`gpfem evolve`."""

from collections.abc import Collection, Sequence
from pathlib import Path

from gpfem.cli.session import Session
from gpfem.errors import InputError
from gpfem.linalg.mpi import on_root
from gpfem.problem.editing import override
from gpfem.problem.evolution import Options
from gpfem.problem.file import names_a_problem, read_tables
from gpfem.problem.spec import Tables
from gpfem.problem.text.wording import shown
from gpfem.run.evolution import EvolutionJob, require_apart
from gpfem.run.evolution_setup import from_problem, from_result
from gpfem.run.inputs import load_stored


def evolve(session: Session) -> int:
    flags, comm = session.options, session.comm
    options = Options(
        until=flags.until,
        every=flags.every,
        accuracy=flags.accuracy,
        start=flags.start,
        imprint=flags.imprint,
        damping=flags.damping,
        loss=flags.loss,
        observe=_by_name(flags.observe),
    )

    def edit(tables: Tables, in_use: Collection[str]) -> Tables:
        return override(tables, flags.set, in_use)

    source: Path = flags.folder
    if on_root(comm, lambda: names_a_problem(source)):
        destination = session.destination(source, "-evolution.gpfem")
        tables = on_root(comm, lambda: edit(read_tables(source), options.names))
        setup = from_problem(tables, {}, options, comm)
    else:
        destination = session.destination(session.result_folder().resolve(), "-evolution.gpfem")
        require_apart(source, destination)
        setup = from_result(*load_stored(source, comm), edit, options)
    job = EvolutionJob(setup, destination)
    return session.run(setup.ivp.problem, destination, lambda: job.run(session.hooks))


def _by_name(assignments: Sequence[str]) -> dict[str, str]:
    """The formulas of `--observe NAME=FORMULA`."""
    formulas: dict[str, str] = {}
    for assignment in assignments:
        name, _, formula = (part.strip() for part in assignment.partition("="))
        if not name or not formula:
            raise InputError(f"observe: expected NAME=FORMULA, not {shown(assignment)}.")
        if name in formulas:
            raise InputError(f"observe.{name}: is given twice.")
        formulas[name] = formula
    return formulas
