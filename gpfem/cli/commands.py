"""The commands that compute. Each returns its exit status."""

import argparse
import gc
import json
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from mpi4py import MPI

from gpfem.analysis.vortices.census import vortices_of_each
from gpfem.api.result import load
from gpfem.cli import report
from gpfem.cli.process import Signals
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_root
from gpfem.methods.journal import Hooks
from gpfem.output import folder as folders
from gpfem.output.evolution_files import draw_evolution
from gpfem.output.export import export_state
from gpfem.output.result_files import write_pictures
from gpfem.output.samples import Quantity
from gpfem.output.state_file import StoredState
from gpfem.output.sweep_files import draw_overview, read_record
from gpfem.problem.describe import equation_lines
from gpfem.problem.editing import override, parse_range
from gpfem.problem.file import read_tables
from gpfem.problem.spec import Problem, Tables
from gpfem.run.destination import Destination
from gpfem.run.evolution import EvolutionJob, require_apart
from gpfem.run.inputs import load_stored, prepare
from gpfem.run.job import Job
from gpfem.run.no_state import require_envelope
from gpfem.run.sweep import Sweep

_NOT_CONVERGED = 3


class Commands:
    def __init__(
        self,
        options: argparse.Namespace,
        tables: Tables | None,
        stdout: TextIO,
        started: float,
        signals: Signals,
    ) -> None:
        self._options, self._tables, self._stdout = options, tables, stdout
        self._started, self._comm = started, MPI.COMM_WORLD
        self._progress = progress = report.Progress(self._comm.rank == 0)
        self._hooks = Hooks(
            progress, progress, progress.busy, progress.advance, lambda: signals.received
        )
        # All that is imported stays, so the garbage collector need not go through it again.
        gc.freeze()

    def solve(self) -> int:
        destination = self._destination(Path(self._options.problem), ".gpfem")
        problem, inputs = prepare(self._problem_tables(), {}, self._comm)
        job = Job(problem, inputs, destination, self._comm)
        return self._run(problem, destination, lambda: job.run(self._hooks, self._started))

    def _run(
        self, problem: Problem, destination: Destination, run: Callable[[], StoredState]
    ) -> int:
        self._announce(problem)
        with closing(self._progress):
            summary = run().summary
        self._warn(summary["warnings"])
        self._answer(summary, report.summary_text)
        self._progress.line(f"results are in {destination.folder}")
        return 0 if summary["converged"] else _NOT_CONVERGED

    def sweep(self) -> int:
        key, values = parse_range(self._options.vary)
        destination = self._destination(Path(self._options.problem), "-sweep.gpfem")
        sweep = Sweep(self._problem_tables(), {}, key, values, destination, self._comm)
        self._announce(sweep.first)

        def done(point: Mapping[str, Any]) -> None:
            self._progress.line(report.point_text(key, point))
            self._warn(point["warnings"])

        with closing(self._progress):
            record = sweep.run(self._hooks, done)
        self._answer(
            record, lambda _: "\n".join(report.point_text(key, p) for p in record["points"])
        )
        self._progress.line(f"results are in {destination.folder}")
        return 0 if all(point["converged"] for point in record["points"]) else _NOT_CONVERGED

    def evolve(self) -> int:
        options = self._options
        destination = self._destination(self._result_folder().resolve(), "-evolution.gpfem")
        require_apart(options.folder, destination)
        asked = {name: getattr(options, name) for name in ("until", "every", "accuracy", "imprint")}
        edit = partial(override, assignments=options.set)
        job = EvolutionJob(*load_stored(options.folder, self._comm), edit, destination, **asked)
        return self._run(job.problem, destination, lambda: job.run(self._hooks))

    def export(self) -> int:
        options = self._options
        problem, stored = load_stored(options.folder, self._comm)
        warnings = export_state(
            require_envelope(stored),
            options.points,
            options.output,
            options.force,
            stored.carrier,
            Quantity(options.momentum, options.column),
            problem.units,
        )
        self._warn(warnings)
        self._progress.line(f"the samples are in {options.output}")
        return 0

    def spectrum(self) -> int:
        def busy(activity: str) -> None:
            self._progress.busy(time.perf_counter() - self._started, activity)

        with heartbeat.listening(busy), closing(self._progress):
            answer = self._spectrum()
        self._warn(answer["warnings"])
        self._answer(answer, report.spectrum_text)
        return 0

    def _spectrum(self) -> dict[str, Any]:
        options = self._options
        result = load(options.folder, self._comm)
        spectrum = result.spectrum(options.operator, options.count)
        answer = {
            "operator": spectrum.operator,
            "eigenvalues": spectrum.eigenvalues.tolist(),
            "chemical_potential": result.chemical_potential,
            "warnings": spectrum.warnings,
        }
        if spectrum.growth_rates is not None:
            answer["growth_rates"] = spectrum.growth_rates.tolist()
        if options.operator == "hessian":
            answer["stability"] = result.summary["stability"]
        if options.rates:
            rates = result.rates()
            derived = {"step_limit": rates.step_limit, "best_step": rates.best_step}
            contractions = {
                "contraction_at_1": rates.contraction(1),
                "contraction_at_best_step": rates.contraction(rates.best_step),
            }
            answer["rates"] = asdict(rates) | derived | contractions
        if options.eigenfunctions:
            spectrum.write(self._result_folder() / f"{options.operator}.pvd")
        return answer

    def plot(self) -> int:
        folder = self._result_folder()
        if (folder / folders.SWEEP).exists():
            on_root(self._comm, lambda: draw_overview(folder, read_record(folder)))
        else:
            problem, stored = load_stored(self._options.folder, self._comm)
            if stored.moment:
                on_root(
                    self._comm, lambda: draw_evolution(folder, problem, stored.summary["series"])
                )
            vortices = vortices_of_each(require_envelope(stored))
            self._warn(write_pictures(folder, problem, stored, vortices))
        self._progress.line(f"pictures are in {folder}")
        return 0

    def _result_folder(self) -> Path:
        given = self._options.folder
        return given.parent if given.is_file() else given

    def _problem_tables(self) -> Tables:
        source, changes = self._options.problem, self._options.set
        return self._tables or on_root(self._comm, lambda: override(read_tables(source), changes))

    def _destination(self, named_after: Path, suffix: str) -> Destination:
        options = self._options
        folder = options.output or Path(named_after.stem + suffix)
        return Destination(folder, options.resume, options.force, not options.no_plots)

    def _announce(self, problem: Problem) -> None:
        self._progress.line("\n".join(equation_lines(problem)))

    def _warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self._progress.line(f"gpfem: warning: {warning}")

    def _answer(
        self, answer: Mapping[str, Any], as_text: Callable[[Mapping[str, Any]], str]
    ) -> None:
        if self._comm.rank == 0:
            text = (
                json.dumps(answer, indent=2, allow_nan=False)
                if self._options.json
                else as_text(answer)
            )
            print(text, file=self._stdout, flush=True)
