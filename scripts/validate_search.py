"""Solve rotating problems with the default starts, and compare with the lowest known energies.

Prints the table of docs/validation.md.
"""

import argparse

from mpi4py import MPI

import gpfem

# β, Ω, the box's half-width, and the lowest energy that an independent Fourier code has found.
CASES = [
    (100, 0.8, 8, 3.190371),
    (500, 0.7, 10, 6.972631),
    (1000, 0.5, 12, 11.095446),
    (1000, 0.9, 12, 6.360135),
]


def say(row: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(row, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), help="from 0")
    options = parser.parse_args()
    say("| β | Ω | lowest known | gpfem minus that, by seed | vortices | starts | mean seconds |")
    say("| --- " * 7 + "|")
    for beta, omega, half_width, known in (CASES[k] for k in options.cases):
        domain = {"bounds": [[-half_width, half_width]] * 2}
        model = gpfem.Model(
            convention="bao", potential="r^2/2", beta=beta, omega=omega, domain=domain
        )
        runs = [gpfem.solve(model, seed=seed).summary for seed in options.seeds]
        excess = ", ".join(f"{run['energy'] - known:.0e}" for run in runs)
        vortices = ", ".join(sorted({str(run["vortices"]["count"]) for run in runs}))
        starts = runs[0]["problem"]["solver"]["starts"]
        seconds = sum(run["seconds"]["total"] for run in runs) / len(runs)
        say(f"| {beta} | {omega} | {known} | {excess} | {vortices} | {starts} | {seconds:.0f} |")


if __name__ == "__main__":
    main()
