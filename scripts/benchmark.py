"""Time gpfem beside the baselines, and on growing meshes. Prints docs/performance.md's tables.

Run it on an idle machine. Every process has one thread.
"""

import argparse
import csv
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from baselines import everyday_dynamics
from baselines.everyday_dynamics import Case
from baselines.split_step import resample
from drawn_dynamics import Wave, converged, drawn, tuned

import gpfem

BIN = Path(sys.executable).parent
MPIRUN = shutil.which("mpirun", path=BIN) or "mpirun"
BASELINES = Path(__file__).absolute().parent / "baselines"
# For each accuracy, the split-step code's best grid and step for the error that gpfem then has.
QUENCHES = {1e-3: "", 1e-4: "--half-width 7.6 10.8 --points 48 72 --step 0.0009"}
# The wheel's DOLFINx finds the MPI library only once mpi4py has loaded it.
BARE_IMPORTS = "from mpi4py import MPI; import dolfinx, petsc4py.PETSc, slepc4py.SLEPc; print('{}')"
# The real-time problems take a second or two, so each time is the median of so many.
REPEATS = 3
DRAW_SEED = 2612
DRAWN_PROBLEMS = 20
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
    launcher = [MPIRUN, "-n", ranks] if ranks > 1 else []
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


def trap(potential: str, beta: float, omega: float) -> str:
    """Write a problem in free space, and return its path."""
    keys = f'convention = "bao"\npotential = "{potential}"\nbeta = {beta}\nomega = {omega}'
    Path("trap.toml").write_text(f"[model]\n{keys}\n")
    return "trap.toml"


def fourier_baseline(flags: str) -> dict[str, Any]:
    return timed(sys.executable, BASELINES / "fourier_pcg.py", *flags.split()).answer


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


def quench() -> None:
    """Both codes are timed from their ground state to t = 50."""

    def split_step(*flags: object) -> tuple[float, dict[str, np.ndarray]]:
        run = timed(sys.executable, BASELINES / "split_step.py", *flags, "--save", "psi.npz")
        return run.answer["seconds"], dict(np.load("psi.npz"))

    def error(state: dict[str, np.ndarray]) -> float:
        difference = resample(**state, new_x=x, new_y=y) - truth
        return float(np.linalg.norm(difference) * np.sqrt((x[1] - x[0]) * (y[1] - y[0])))

    wide = "--half-width", 10, 13, "--points", 96, 128
    coarse, fine = (split_step(*wide, "--step", step)[1] for step in (0.005, 0.0025))
    x, y, truth = fine["x"], fine["y"], (4 * fine["psi"] - coarse["psi"]) / 3
    solve(trap("r^2 / 2", 100, 0))
    changes = "--set", "model.potential=(1.21*x^2 + 0.64*y^2) / 2", "--set", "model.omega=0.5"
    head(
        "accuracy", "gpfem's error", "estimate", "seconds", "split-step's error", "seconds", "ratio"
    )
    for accuracy, flags in QUENCHES.items():
        answer = timed(
            *[BIN / "gpfem", "evolve", "result", "--until", 50, "--every", 50, *changes],
            *["--accuracy", accuracy, "-o", "evolved", "--force", "--no-plots", "--json"],
        ).answer
        difference = gpfem.load("evolved").sample(x, y) - truth
        own = np.linalg.norm(difference) * np.sqrt((x[1] - x[0]) * (y[1] - y[0]))
        seconds, (other, state) = answer["seconds"]["total"], split_step(*flags.split())
        errors = f"{accuracy:.0e}", f"{own:.1e}", f"{answer['error_estimate']:.1e}"
        row(
            *errors,
            f"{seconds:.1f}",
            f"{error(state):.1e}",
            f"{other:.1f}",
            f"{seconds / other:.2f}",
        )


def everyday() -> None:
    """The listed real-time problems, against the split-step script."""
    cases = everyday_dynamics.CASES.items()
    compare_dynamics((name, case, converged(case)) for name, case in cases)


def draw() -> None:
    """The same for problems that are drawn at random."""
    compare_dynamics((kind, *tuned(case)) for kind, case in drawn(DRAW_SEED, DRAWN_PROBLEMS))


def compare_dynamics(problems: Iterable[tuple[str, Case, Wave]]) -> None:
    """Time gpfem's whole process against the script's steps and an allowance for starting up."""
    head(
        "problem", "accuracy", "error", "estimate", "process s", "script s", "allowance s", "ratio"
    )
    ratios = []
    for name, case, (grid, truth) in problems:
        dimension = len(case.points)
        bounds = [[-a, a] for a in case.half_widths]
        domain = [f"domain.bounds={bounds}", f"domain.periodic={list('xyz'[:dimension])}"]
        solve(trap(case.trap, case.beta, 0), *(domain if case.periodic else []))
        flags = ["--until", case.until, "--every", case.until / 10, "--accuracy", case.accuracy]
        flags += ["--set", f"model.potential={case.potential}"] if case.potential else []
        flags += ["--imprint", case.imprint] if case.imprint else []
        flags += ["-o", "evolved", "--force", "--no-plots", "--json"]
        start, times = everyday_dynamics.ground_state(case), []
        for _ in range(REPEATS):
            run = timed(BIN / "gpfem", "evolve", "result", *flags)
            imports = timed(sys.executable, "-c", BARE_IMPORTS).seconds
            times.append([run.seconds, everyday_dynamics.run(case, start)[2], 4 * imports])
        seconds, script, allowance = np.median(times, axis=0)
        ratios.append(seconds / (script + allowance))
        error = grid.distance(gpfem.load("evolved").sample(*grid.lines), truth)
        errors = (f"{e:.1e}" for e in (error, run.answer["error_estimate"]))
        timings = (f"{number:.2f}" for number in (seconds, script, allowance, ratios[-1]))
        row(f"{name}, {dimension}D", f"{case.accuracy:.0e}", *errors, *timings)
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"\nThe ratios have the geometric mean {mean:.2f}, and the worst is {max(ratios):.2f}.")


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


def main() -> None:
    # Real time is last, since it loads gpfem here, and a child's peak memory counts its parent's.
    in_order = paper, fourier, hard, large, steps, scaling, quench, everyday, draw
    parts = {part.__name__: part for part in in_order}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", choices=[[], *parts], metavar="PART", help=", ".join(parts)
    )
    chosen = parser.parse_args().parts or parts
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in filter(chosen.__contains__, parts):
            parts[name]()


if __name__ == "__main__":
    main()
