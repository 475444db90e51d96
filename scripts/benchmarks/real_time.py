"""Real time beside the split-step scripts."""

import sys
from collections.abc import Iterable

import numpy as np
from baselines import everyday_dynamics
from baselines.everyday_dynamics import Case
from baselines.split_step import resample
from benchmarks.timing import BASELINES, BIN, head, row, solve, timed, trap
from drawn_dynamics import Wave, converged, drawn, tuned

import gpfem

# For each accuracy, the split-step code's best grid and step for the error that gpfem then has.
QUENCHES = {1e-3: "", 1e-4: "--half-width 7.6 10.8 --points 48 72 --step 0.0009"}
# The wheel's DOLFINx finds the MPI library only once mpi4py has loaded it.
BARE_IMPORTS = "from mpi4py import MPI; import dolfinx, petsc4py.PETSc, slepc4py.SLEPc; print('{}')"
# The real-time problems take a second or two, so each time is the median of so many.
REPEATS = 3
DRAW_SEED = 2612
DRAWN_PROBLEMS = 20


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
