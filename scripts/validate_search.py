"""Solve rotating problems with the defaults, and compare with the lowest known energies.

Prints the table of docs/validation.md.
"""

import argparse

from mpi4py import MPI

import gpfem

WAVES = "sin(1.3*x + 0.4)^2 + sin(1.7*y + 1)^2 + sin(1.1*x + 1.9*y)^2"
# V, β, Ω, and the lowest energy that an independent code has found. Origins: docs/validation.md.
CASES = {
    "lattice-100-0.8": ("r^2/2", 100, 0.8, 3.190371),
    "lattice-500-0.7": ("r^2/2", 500, 0.7, 6.972631),
    "lattice-1000-0.5": ("r^2/2", 1000, 0.5, 11.095446),
    "lattice-1000-0.9": ("r^2/2", 1000, 0.9, 6.360135),
    "off-axis": ("((x - 3)^2 + y^2)/2", 100, 0.7, 3.528521 - 9 * 0.49 / (2 * 0.51)),
    "quasi-periodic": (f"r^2/2 + 3*({WAVES})", 100, 0.6, 7.766221),
    "lines": ("(x^2 + y^2 + 4*z^2)/2", 1000, 0.7, 7.31147),
}


def say(*cells: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[[], *CASES], metavar="CASE")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    options = parser.parse_args()
    say("case", "lowest known", "gpfem minus that", "estimate", "starts that reached it")
    say(*["---"] * 5)
    for name in options.cases or CASES:
        potential, beta, omega, known = CASES[name]
        model = gpfem.Model(convention="bao", potential=potential, beta=beta, omega=omega)
        runs = [gpfem.solve(model, seed=seed).summary for seed in options.seeds]
        say(
            name,
            f"{known:.6f}".rstrip("0"),
            ", ".join(f"{run['energy'] - known:.0e}" for run in runs),
            ", ".join(f"{run['energy_error_estimate']:.0e}" for run in runs),
            ", ".join("{reached_lowest}/{starts}".format(**run["search"]) for run in runs),
        )


if __name__ == "__main__":
    main()
