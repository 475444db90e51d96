"""Solve problems with known energies, given only `accuracy`, and compare error and estimate.

Prints the table of docs/validation.md. Name cases to run only those.
"""

import argparse
from math import pi
from pathlib import Path
from typing import Any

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


def bao(*squares: float, **keys: Any) -> gpfem.Model:
    """By default in the harmonic trap with these squared frequencies, or with none."""
    terms = " + ".join(f"{square} * {x}^2 / 2" for square, x in zip(squares, "xyz", strict=False))
    return gpfem.Model(convention="bao", **{"potential": terms or 0} | keys)


def lattice(potential: str, beta: float, *across: list[float]) -> gpfem.Model:
    return bao(
        potential=potential, beta=beta, domain={"bounds": [[0, pi], *across], "periodic": ["x"]}
    )


PAPER = model("henning", "0.5 * ((0.9*x)^2 + (1.2*y)^2)", 100, 1.2, box(6, 2))
STEPS = "((floor(x) + 0.5)^2 + (floor(y) + 0.5)^2) / 2"
STIRRER = "x^2 + y^2 + 4*z^2 + 60*exp(-((x - 1)^2 + y^2))"
SATURATION = {"saturation": "30 * (n - log(1 + 5*n)/5)"}
VARYING_BETA = {"contact": "(20 + 15*tanh(x))/2 * n^2"}
GAUGE_FIELD = {"gauge_field": "-1.2*x*real(conj(u)*py(u)) + 0.72*x^2*n"}
SPIN_ORBIT = {"spin_orbit": "2 * real(conj(u1)*px(u1) - conj(u2)*px(u2))"}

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
    "cigar": (bao(1e4, 1e4, 1, beta=100), 1e-4, 147.465742, 5e-7),
    "masses": (
        bao(1, 1, masses=[1, 2], fractions=[0.6, 0.4], beta=[[100, 40], [40, 80]]),
        1e-6,
        3.2582953933,
        5e-11,
    ),
    "side-by-side": (bao(1, 1.44, beta=[[100, 150], [150, 100]]), 1e-6, 4.5526214820, 5e-11),
    "interlaced": (bao(1, 1, beta=[[110, 60], [60, 100]], omega=0.7), 1e-6, 3.207075456, 5e-10),
    "rabi": (
        bao(potential=["x^2/2 + 0.5", "x^2/2 - 0.5"], beta=[[100, 94], [94, 97]], rabi=-2),
        1e-6,
        7.1653443804,
        5e-11,
    ),
    "soliton": (bao(beta=-3), 1e-6, -9 / 24, 1e-14),
    "attraction-1d": (bao(1, beta=-2), 1e-6, 0.0457685939, 5e-11),
    "attraction-2d": (bao(1, 1, beta=-2), 1e-6, 0.8228982849, 5e-11),
    "attraction-3d": (bao(1, 1, 1, beta=-3), 1e-4, 1.3948451383, 5e-11),
    "dipolar-cigar": (bao(1, 1, 0.25, beta=207.16, dipolar=33.146), 1e-4, 2.7280992305, 5e-11),
    "dipolar-metastable": (
        bao(0.25, 1, 2.25, beta=332.4918, dipolar=441.216666),
        1e-4,
        4.339192853,
        5e-10,
    ),
    "droplet": (bao(beta=-300, lhy=2500), 1e-4, -0.1980313378, 5e-11),
    "dipolar-droplet": (bao(beta=100, dipolar=400, lhy=1000), 1e-4, -0.4386054, 5e-8),
    "periodic-1d": (lattice("5 * sin(x - 0.7)^2", 10), 1e-6, 3.7236960806, 5e-11),
    "periodic-2d": (lattice("3 * sin(x - 0.7)^2 + y^2/2", 30, [-8, 8]), 1e-6, 3.2121843636, 5e-11),
    "saturation": (bao(1, 1, beta=0, terms=SATURATION), 1e-6, 4.5114546689, 5e-11),
    "varying-beta": (bao(1, beta=0, terms=VARYING_BETA), 1e-6, 2.4582303146, 5e-11),
    "gauge-field": (bao(1, 1, beta=30, terms=GAUGE_FIELD), 1e-6, 2.7313994302, 5e-11),
    "spin-orbit": (
        bao(1, beta=[[50, 35], [35, 50]], rabi=3, terms=SPIN_ORBIT),
        1e-6,
        2.6395251830,
        5e-11,
    ),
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
