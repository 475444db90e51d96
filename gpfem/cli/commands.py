"""The commands that compute. Each returns its exit status."""

import argparse
import json
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO

from mpi4py import MPI

from gpfem.analysis.vortices import find_vortices
from gpfem.cli import report
from gpfem.cli.process import Signals
from gpfem.fem import pulse
from gpfem.fem.parallel import on_root
from gpfem.job import Destination, Hooks, run_job
from gpfem.output import folder as folders
from gpfem.output.results import write_pictures
from gpfem.output.sweep_files import draw_overview, read_record
from gpfem.problem.describe import equation_lines
from gpfem.problem.file import override, parse_range, read_tables
from gpfem.problem.spec import Problem, Tables
from gpfem.result import load
from gpfem.sources import prepare
from gpfem.sweeping import Sweep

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
        self._options, self._tables, self._stdout, self._comm = (
            options,
            tables,
            stdout,
            MPI.COMM_WORLD,
        )
        self._progress = report.Progress(self._comm.rank == 0)
        self._hooks = Hooks(
            started,
            self._announce,
            self._progress,
            lambda: signals.received,
            self._progress,
            self._progress.busy,
        )

    def solve(self) -> int:
        destination = self._destination(".gpfem")
        problem, inputs = prepare(self._problem_tables(), {}, self._comm)
        try:
            summary = run_job(problem, inputs, destination, self._hooks, self._comm).summary
        finally:
            self._progress.close()
        self._warn(summary["warnings"])
        self._answer(summary, report.summary_text)
        self._progress.line(f"results are in {destination.folder}")
        return 0 if summary["converged"] else _NOT_CONVERGED

    def sweep(self) -> int:
        key, values = parse_range(self._options.vary)
        destination = self._destination("-sweep.gpfem")
        sweep = Sweep(self._problem_tables(), key, values, destination, self._comm)

        def done(point: Mapping[str, Any]) -> None:
            self._progress.line(report.point_text(key, point))
            self._warn(point["warnings"])

        try:
            record = sweep.run(self._hooks, done)
        finally:
            self._progress.close()
        self._answer(
            record, lambda _: "\n".join(report.point_text(key, p) for p in record["points"])
        )
        self._progress.line(f"results are in {destination.folder}")
        return 0 if all(point["converged"] for point in record["points"]) else _NOT_CONVERGED

    def spectrum(self) -> int:
        def busy(activity: str) -> None:
            self._progress.busy(time.perf_counter() - self._hooks.started, activity)

        with pulse.listening(busy), closing(self._progress):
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

        def draw() -> list[str]:
            if (folder / folders.SWEEP).exists():
                draw_overview(folder, read_record(folder))
                return []
            result = load(self._options.folder, MPI.COMM_SELF)
            return write_pictures(
                folder, result._problem, result._stored, find_vortices(result._stored.field)
            )

        self._warn(on_root(self._comm, draw))
        self._progress.line(f"pictures are in {folder}")
        return 0

    def _result_folder(self) -> Path:
        given = self._options.folder
        return given.parent if given.is_file() else given

    def _problem_tables(self) -> Tables:
        source, changes = self._options.problem, self._options.set
        return self._tables or on_root(self._comm, lambda: override(read_tables(source), changes))

    def _destination(self, suffix: str) -> Destination:
        options = self._options
        folder = options.output or Path(Path(options.problem).stem + suffix)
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
