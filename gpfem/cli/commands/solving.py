"""`gpfem solve` and `gpfem sweep`."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from gpfem.cli import report
from gpfem.cli.session import NOT_CONVERGED, Session
from gpfem.problem.editing import parse_range
from gpfem.run.inputs import prepare
from gpfem.run.job import Job


def solve(session: Session) -> int:
    destination = session.destination(Path(session.options.problem), ".gpfem")
    problem, inputs = prepare(session.problem_tables(), {}, session.comm)
    job = Job(problem, inputs, destination, session.comm)
    return session.run(problem, destination, lambda: job.run(session.hooks, session.started))


def sweep(session: Session) -> int:
    from gpfem.run.sweep import Sweep  # A solve need not wait for it.

    key, values = parse_range(session.options.vary)
    destination = session.destination(Path(session.options.problem), "-sweep.gpfem")
    sweep = Sweep(session.problem_tables(), {}, key, values, destination, session.comm)
    session.announce(sweep.first)

    def done(point: Mapping[str, Any]) -> None:
        session.progress.line(report.point_text(key, point))
        session.warn(point["warnings"])

    with closing(session.progress):
        record = sweep.run(session.hooks, done)
    session.answer(record, lambda _: "\n".join(report.point_text(key, p) for p in record["points"]))
    session.progress.line(f"results are in {destination.folder}")
    return 0 if all(point["converged"] for point in record["points"]) else NOT_CONVERGED
