"""The entry point: runs a command, and turns each way of ending into a message and a status."""

import gc
import io
import os
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib import import_module

from gpfem.cli.process import Signals, abort_job, is_first_rank, is_parallel, reserve_stdout
from gpfem.errors import GpfemError, InputError, Interrupted

_MODULES = {
    **dict.fromkeys(("solve", "sweep"), "gpfem.cli.commands.solving"),
    **dict.fromkeys(("export", "spectrum", "plot"), "gpfem.cli.commands.results"),
    "evolve": "gpfem.cli.commands.evolving",
}
# The commands that save their state before a signal stops them.
_RESUMABLE = ("solve", "sweep", "evolve")
# As a shell shows a death by SIGPIPE.
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    started, signals = time.perf_counter(), Signals()
    # Imports make many objects and next to no garbage. A session starts the collector again.
    gc.disable()
    # Before NumPy loads: threads inside BLAS would fight the MPI ranks for the cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return _run(argv, started, signals)
    except Interrupted as stop:
        advice = "; --resume goes on from what was saved" if signals.saves_first else ""
        _complain(f"stopped by signal {stop.signal}{advice}")
        return 128 + stop.signal
    except GpfemError as error:
        _complain(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        return _BROKEN_PIPE
    except Exception as error:
        return abort_job(error)
    finally:
        signals.ignore()
        gc.enable()


def _run(argv: Sequence[str] | None, started: float, signals: Signals) -> int:
    from gpfem.cli import arguments
    from gpfem.problem.build import problem_or_mesh_file
    from gpfem.problem.editing import override
    from gpfem.problem.file import read_tables

    with ExitStack() as quiet:
        if not is_first_rank():
            quiet.enter_context(redirect_stdout(io.StringIO()))
            quiet.enter_context(redirect_stderr(io.StringIO()))
        parser = arguments.parser()
        options = parser.parse_args(argv)
        if options.command not in _RESUMABLE:
            signals.end_at_once()
        if options.version:
            import gpfem

            print(f"gpfem {gpfem.__version__}")
            return 0
        if options.command is None:
            parser.error("a command is needed; try `gpfem solve paper`")
        if options.command == "examples":
            from gpfem.cli.examples import show_examples

            return show_examples(options.name)
    if options.command == "info":
        from gpfem.cli.info import show_info

        return show_info()

    tables = None
    # Alone, bad input is answered before DOLFINx loads. Ranks must first agree on it.
    if options.command in ("solve", "sweep") and not is_parallel():
        tables = override(read_tables(options.problem), options.set)
        if options.command == "solve":
            problem_or_mesh_file(tables)
    with reserve_stdout() as stdout:
        import gpfem.linalg  # It starts PETSc, before DOLFINx can.
        from gpfem.cli.session import Session

        command = getattr(import_module(_MODULES[options.command]), options.command)
        signals.take_back()
        signals.stop_if_received()
        try:
            status = command(Session(options, tables, stdout, started, signals))
        except BrokenPipeError:
            # Only the rank that prints has met this, and the others wait for it below.
            status = _BROKEN_PIPE
        # One may have come after the solver's last look, while the files were written.
        signals.stop_if_received()
        return status


def _complain(message: str) -> None:
    if is_first_rank():
        print(f"gpfem: {message}", file=sys.stderr, flush=True)
