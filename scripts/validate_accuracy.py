"""Solve problems with known energies, given only `accuracy`, and compare error and estimate.

Prints the table of docs/validation.md. Name cases to run only those.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gpfem

L_SHAPE = Path(__file__).parents[1] / "meshes" / "l_shape.msh"


def box(half_width: float, dimension: int) -> dict[str, list[list[float]]]:
    return {"bounds": [[-half_width, half_width]] * dimension}


def model(
    convention: str, potential: str, beta: float, omega: float, domain: object
) -> gpfem.Model:
    return gpfem.Model(
        convention=convention, potential=potential, beta=beta, omega=omega, domain=domain
    )


PAPER = model("henning", "0.5 * ((0.9*x)^2 + (1.2*y)^2)", 100, 1.2, box(6, 2))
STEPS = "((floor(x) + 0.5)^2 + (floor(y) + 0.5)^2) / 2"
STIRRER = "x^2 + y^2 + 4*z^2 + 60*exp(-((x - 1)^2 + y^2))"

# Model, accuracy, the true energy, and half a unit of its last digit. Origins: docs/validation.md.
CASES = {
    "paper": (PAPER, 1e-8, 1.643527022, 5e-10),
    "paper-1e-6": (PAPER, 1e-6, 1.643527022, 5e-10),
    "line": (model("bao", "x^2/2", 400, 0, box(16, 1)), 1e-7, 21.36006970, 5e-9),
    "disc": (
        model("henning", "0", 0, 10, {"shape": "disc", "radius": 1}),
        1e-7,
        4.681970642123895 / 2,
        1e-14,
    ),
    "l-shape": (model("henning", "0", 0, 0, {"file": str(L_SHAPE)}), 1e-6, 9.6397238440 / 2, 3e-11),
    "steps": (model("henning", STEPS, 1000, 0, box(8, 2)), 1e-5, 6.054263, 5e-7),
    "stirrer": (model("henning", STIRRER, 1600, 0, box(8, 3)), 1e-4, 9.0123102966, 5e-11),
    "free-space": (model("bao", "(x^2 + (1.5*y)^2)/2", 0, 0.7, None), 1e-6, 1.237420208, 5e-10),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[[], *CASES], metavar="CASE")
    rows = [
        "| case | accuracy | error | estimate | ratio | unknowns | degree |",
        "| --- " * 7 + "|",
    ]
    for name in parser.parse_args().cases or CASES:
        problem, accuracy, truth, rounding = CASES[name]
        summary = gpfem.solve(problem, gpfem.Discretization(accuracy=accuracy)).summary
        error, estimate = summary["energy"] - truth, summary["energy_error_estimate"]
        known = abs(error) > 2 * rounding
        shown = f"{error:.1e}" if known else f"below {3 * rounding:.0e}"
        rows.append(
            f"| {name} | {accuracy:.0e} | {shown} "
            f"| {estimate:.1e} | {f'{estimate / abs(error):.1f}' if known else '–'} "
            f"| {summary['unknowns']:,} | {summary['space']['degree']} |"
        )
        if MPI.COMM_WORLD.rank == 0:
            print("\n".join(rows), flush=True)
        rows = []


if __name__ == "__main__":
    main()
