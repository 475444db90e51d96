"""Time gpfem beside the two baselines, and on growing meshes. Prints docs/performance.md's tables.

Run it on an idle machine. Every process has one thread.
"""

import argparse
import csv
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BIN = Path(sys.executable).parent
BASELINES = Path(__file__).absolute().parent / "baselines"
LATTICE = """
[model]
convention = "bao"
potential = "r^2 / 2"
beta = 1000
omega = 0.9
[domain]
bounds = [[-12, 12], [-12, 12]]
[discretization]
accuracy = 1e-5
[solver]
starts = 1
"""
STIRRER = """
[model]
convention = "henning"
potential = "x^2 + y^2 + 4*z^2 + 60*exp(-((x - 1)^2 + y^2))"
beta = 1600
[domain]
bounds = [[-8, 8], [-8, 8], [-8, 8]]
[discretization]
degree = 4
"""


@dataclass(frozen=True)
class Run:
    answer: dict[str, Any]
    seconds: float
    gigabytes: float
    """The peak of the largest process."""


def timed(*command: object, **variables: str) -> Run:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | variables
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        started = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            env=environment,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = (
            time.perf_counter() - started,
            os.waitstatus_to_exitcode(status),
        )
        out.seek(0), err.seek(0)
        if process.returncode not in (0, 3):
            raise SystemExit(err.read())
        return Run(json.load(out), seconds, usage.ru_maxrss / 1e6)


def solve(problem: str, *changes: str, ranks: int = 1, **variables: str) -> Run:
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    flags = [word for change in changes for word in ("--set", change)]
    return timed(
        *launcher,
        BIN / "gpfem",
        "solve",
        problem,
        *flags,
        "-o",
        "result",
        "--force",
        "--no-plots",
        "--json",
        **variables,
    )


def history() -> list[dict[str, str]]:
    with Path("result/history.csv").open() as table:
        return list(csv.DictReader(table))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def paper() -> None:
    textbook = timed(sys.executable, BASELINES / "textbook_dolfinx.py")
    each, whole = (textbook.answer[key] for key in ("seconds_per_iteration", "full_run_seconds"))
    head("on the paper's mesh", "seconds", "against the textbook script", "peak GB")
    row("textbook script, one iteration", f"{each:.3f}", "", f"{textbook.gigabytes:.2f}")
    row("textbook script, 1262 iterations at that pace", f"{whole:.0f}", "", "")
    cache = {"XDG_CACHE_HOME": str(Path("cache").absolute())}
    for warmth in ("cold", "warm"):
        run = solve("paper", **cache)
        row(
            f"`gpfem solve paper --no-plots`, {warmth} cache",
            f"{run.seconds:.1f}",
            f"{whole / run.seconds:.0f} times faster",
            f"{run.gigabytes:.2f}",
        )
    for operator, count in ("linearized", 23), ("hessian", 5), ("weighted", 6):
        run = timed(
            BIN / "gpfem", "spectrum", "result", "--operator", operator, "--count", count, "--json"
        )
        row(
            f"`gpfem spectrum`, {operator}, {count} values",
            f"{run.seconds:.1f}",
            f"{run.seconds / each:.0f} of its iterations",
            f"{run.gigabytes:.2f}",
        )
    solve("paper", "solver.method=gradient", "solver.max_iterations=1")
    run = solve("paper", "solver.method=gradient", "solver.tolerance=1.4e-5")
    seconds = [float(record["seconds"]) for record in history()]
    for count in (100, len(seconds) - 1):
        mean = (seconds[count] - seconds[0]) / count
        row(
            f"`gradient`, mean of the first {count} iterations",
            f"{mean:.3f}",
            f"{each / mean:.1f} times faster",
            f"{run.gigabytes:.2f}",
        )


def fourier() -> None:
    Path("lattice.toml").write_text(LATTICE)
    baseline = timed(sys.executable, BASELINES / "fourier_pcg.py").answer
    summary = solve("lattice.toml").answer
    seconds = summary["seconds"]["solve"]
    head("55 vortices, one start", "energy", "error estimate", "seconds", "ratio")
    row("Fourier baseline", f"{baseline['energy']:.7f}", "", f"{baseline['seconds']:.1f}", "")
    row(
        "gpfem, `seconds.solve`",
        f"{summary['energy']:.7f}",
        f"{summary['energy_error_estimate']:.0e}",
        f"{seconds:.1f}",
        f"{seconds / baseline['seconds']:.2f}",
    )


def scaling() -> None:
    """Beyond the number of cores, only the memory means anything."""
    Path("stirrer.toml").write_text(STIRRER)
    solve("paper")
    idle = timed(sys.executable, "-c", "import gpfem.cli.commands; print('{}')").gigabytes
    print(f"\nAn idle process takes {idle:.2f} GB.")
    head("problem", "unknowns", "ranks", "process s", "speed-up", "GB above idle", "of one rank's")
    for problem, cells in ("paper", 1000), ("stirrer.toml", 25):
        for ranks in 1, 2, 4, 8:
            run = solve(problem, f"discretization.cells={cells}", ranks=ranks)
            if ranks == 1:
                alone = run
            has_cores = ranks <= (os.cpu_count() or 1)
            row(
                Path(problem).stem,
                f"{run.answer['unknowns']:,}",
                ranks,
                f"{run.seconds:.1f}" if has_cores else "",
                f"{alone.seconds / run.seconds:.2f}" if has_cores else "",
                f"{run.gigabytes - idle:.2f}",
                f"{(run.gigabytes - idle) / (alone.gigabytes - idle):.3f}",
            )


def main() -> None:
    parts = {"paper": paper, "fourier": fourier, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", choices=[[], *parts], metavar="PART", help=", ".join(parts)
    )
    chosen = parser.parse_args().parts or parts
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in chosen:
            parts[name]()


if __name__ == "__main__":
    main()
