"""What the commands that compute share: their options, their progress and their answers."""

import argparse
import gc
import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, TextIO

from mpi4py import MPI

from gpfem.cli import report
from gpfem.cli.process import Signals
from gpfem.linalg.mpi import on_root
from gpfem.methods.journal import Hooks
from gpfem.output.state_file import StoredState
from gpfem.problem.describe import equation_lines
from gpfem.problem.editing import override
from gpfem.problem.file import read_tables
from gpfem.problem.spec import Problem, Tables
from gpfem.run.destination import Destination

NOT_CONVERGED = 3
"""The exit status of a run that ended without meeting its accuracy."""


class Session:
    """One run of a command."""

    def __init__(
        self,
        options: argparse.Namespace,
        tables: Tables | None,
        stdout: TextIO,
        started: float,
        signals: Signals,
    ) -> None:
        self.options, self._tables, self._stdout = options, tables, stdout
        self.started, self.comm, self.signals = started, MPI.COMM_WORLD, signals
        self.progress = progress = report.Progress(self.comm.rank == 0)
        self.hooks = Hooks(
            progress, progress, progress.busy, progress.advance, lambda: signals.received
        )
        # All that is imported stays, so the garbage collector need not go through it again.
        gc.freeze()
        gc.enable()

    def run(
        self, problem: Problem, destination: Destination, run: Callable[[], StoredState]
    ) -> int:
        self.announce(problem)
        with closing(self.progress):
            summary = run().summary
        self.warn(summary["warnings"])
        self.answer(summary, report.summary_text)
        self.progress.line(f"results are in {destination.folder}")
        return 0 if summary["converged"] else NOT_CONVERGED

    def result_folder(self) -> Path:
        given = self.options.folder
        return given.parent if given.is_file() else given

    def problem_tables(self) -> Tables:
        source, changes = self.options.problem, self.options.set
        return self._tables or on_root(self.comm, lambda: override(read_tables(source), changes))

    def destination(self, named_after: Path, suffix: str) -> Destination:
        options = self.options
        folder = options.output or Path(named_after.stem + suffix)
        return Destination(folder, options.resume, options.force, not options.no_plots)

    def announce(self, problem: Problem) -> None:
        self.progress.line("\n".join(equation_lines(problem)))

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.progress.line(f"gpfem: warning: {warning}")

    def answer(
        self, answer: Mapping[str, Any], as_text: Callable[[Mapping[str, Any]], str]
    ) -> None:
        if self.comm.rank == 0:
            text = (
                json.dumps(answer, indent=2, allow_nan=False)
                if self.options.json
                else as_text(answer)
            )
            print(text, file=self._stdout, flush=True)
