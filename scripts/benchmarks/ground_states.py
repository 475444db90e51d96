"""Ground states beside the baselines, and on growing meshes."""

import csv
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks.timing import BASELINES, BIN, Run, head, row, solve, timed, trap

SODIUM = """
[experiment]
species = "23Na"
atoms = 5e6
scattering_length = "2.75 nm"
trap_frequencies = ["250 Hz", "250 Hz", "17 Hz"]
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


def fourier_baseline(flags: str) -> dict[str, Any]:
    return timed(sys.executable, BASELINES / "fourier_pcg.py", *flags.split()).answer


def history() -> list[dict[str, str]]:
    with Path("result/history.csv").open() as table:
        return list(csv.DictReader(table))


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
    def compare(name: str, run: Run, seconds: float, other: dict[str, Any], key: str) -> None:
        row(
            name,
            f"{other['energy']:.7f}",
            f"{other[key]:.2f}",
            f"{run.answer['energy']:.7f} ± {run.answer['energy_error_estimate']:.0e}",
            f"{seconds:.2f}",
            f"{seconds / other[key]:.2f}",
            f"{run.gigabytes:.2f}",
        )

    head("problem", "Fourier E", "Fourier s", "gpfem E", "gpfem s", "ratio", "peak GB")
    lattice = trap("r^2 / 2", 1000, 0.9)
    baseline = fourier_baseline("--lattices 1 --points 128 128")
    run = solve(lattice, "solver.starts=1", "discretization.accuracy=1e-5")
    compare("2D, one start", run, run.answer["seconds"]["solve"], baseline, "seconds")
    compare("the same, whole process", run, run.seconds, baseline, "seconds")
    baseline = fourier_baseline("--lattices 24 --points 128 128 --residual 1e-3")
    run = solve(lattice)
    compare("2D, search", run, run.seconds, baseline, "converged_seconds")
    baseline = fourier_baseline(
        "--beta 1000 --omega 0.7 --axial 2 --half-width 8 8 4 --points 64 64 24 --lattices 6 "
        "--residual 1e-4"
    )
    for ranks, name in (1, "3D, search"), (2, "the same, gpfem on 2 ranks"):
        run = solve(trap("(x^2 + y^2 + 4*z^2) / 2", 1000, 0.7), ranks=ranks)
        compare(name, run, run.seconds, baseline, "converged_seconds")


def report(name: str, run: Run, *more: str) -> None:
    summary = run.answer
    row(
        name,
        f"{summary['energy']:.7f} ± {summary['energy_error_estimate']:.0e}",
        summary["vortices"]["count"],
        summary["stability"]["verdict"],
        f"{summary['unknowns']:,}",
        f"{run.gigabytes:.2f}",
        f"{run.seconds:.1f}",
        *more,
    )


REPORTED = "problem", "E", "vortices", "verdict", "unknowns", "peak GB", "seconds"


def hard() -> None:
    each = timed(sys.executable, BASELINES / "textbook_dolfinx.py").answer["seconds_per_iteration"]
    head(*REPORTED, "textbook iterations")
    Path("sodium.toml").write_text(SODIUM)
    for name, run in {
        "cigar": solve(trap("(1e4 * (x^2 + y^2) + z^2) / 2", 100, 0)),
        "sodium": solve("sodium.toml"),
        "fast": solve(trap("r^2 / 2", 100, 0.99)),
    }.items():
        report(name, run, f"{run.seconds / each:.0f}")


def large() -> None:
    head(*REPORTED)
    report("2D", solve(trap("r^2 / 2", 10000, 0.95)))
    report("3D", solve(trap("(x^2 + y^2 + 4*z^2) / 2", 2000, 0.85)))


def steps() -> None:
    """What a step of the further models costs, on one space in 3D."""
    space = (
        "domain.bounds=[[-8, 8], [-8, 8], [-6, 6]]",
        "discretization.cells=5",
        "discretization.degree=8",
    )
    models = {
        "one component": [],
        "two components": ["model.beta=[[500, 300], [300, 450]]"],
        "dipolar": ["model.dipolar=200"],
    }
    problem, methods = trap("(x^2 + y^2 + 2*z^2) / 2", 500, 0.5), ("gradient", "cg", "auto")
    head("ms a step, and the ratio", *(f"`{method}`" for method in methods))
    alone: dict[str, float] = {}
    for name, changes in models.items():
        cells = []
        for method in methods:
            solver = f"solver.method={method}", "solver.starts=1", "solver.max_iterations=30"
            unknowns = str(solve(problem, *space, *solver, *changes).answer["unknowns"])
            rows = [record for record in history() if record["unknowns"] == unknowns]
            each = np.median(np.diff([float(record["seconds"]) for record in rows[:31]]))
            cells.append(f"{1e3 * each:.0f} ({each / alone.setdefault(method, each):.2f})")
        row(name, *cells)


def scaling() -> None:
    """Beyond the number of cores, only the memory means anything."""
    Path("stirrer.toml").write_text(STIRRER)
    solve("paper")
    idle = timed(
        sys.executable, "-c", "import gpfem.linalg, gpfem.cli.commands.solving; print('{}')"
    ).gigabytes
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
