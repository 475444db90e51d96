"""Solve spinors with the defaults for several seeds, and compare with their known values.

Prints the table of docs/validation.md, and fails if an error exceeds its estimate.
"""

import argparse
from typing import Any

from validate_search import say

import gpfem

LINE, ROUND = "x^2/2", "r^2/2"
# Half a unit of the last digit of the known energies.
ROUNDING = 5e-9


def spinor(potential: str, beta: float, spin: int = 1, **keys: Any) -> gpfem.Model:
    return gpfem.Model(convention="bao", potential=potential, beta=beta, spin=spin, **keys)


# The model, its energy, and its fractions unless a turn of the spins changes them.
CASES = {
    "ferromagnetic": (
        spinor(LINE, 885.4, spin_exchange=-4.1, magnetization=0.4),
        36.14738994,
        (0.49, 0.42, 0.09),
    ),
    "antiferromagnetic": (
        spinor(LINE, 240.8, spin_exchange=7.5, magnetization=0.5),
        15.31250008,
        (0.75, 0, 0.25),
    ),
    "broken-axisymmetry": (
        spinor("(x^2 + 1.44*y^2)/2", 100, spin_exchange=-10, quadratic_zeeman=0.4),
        4.26952774,
        (0.122036, 0.755928, 0.122036),
    ),
    "coreless-vortex": (spinor(ROUND, 100, spin_exchange=-20, omega=0.4), 3.52095824, ()),
    "rashba": (
        spinor(ROUND, 20, spin_exchange=2, spin_orbit=[1, 1]),
        1.33941138,
        (0.234083, 0.531833, 0.234083),
    ),
    "quadrupole": (
        spinor(ROUND, 50, spin_exchange=-5, terms={"field": "0.5*x*Fx - 0.5*y*Fy + 0.2*Fz"}),
        2.13499724,
        (),
    ),
    "spin-2-stripes": (
        spinor(LINE, 242.966174, 2, spin_exchange=12.061236, singlet=-13.028714, spin_orbit=[0.5]),
        14.72162398,
        (),
    ),
}


def spread(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.0e}" for value in (min(values), max(values))))


def check(name: str, seeds: list[int]) -> bool:
    model, known, fractions = CASES[name]
    runs = [gpfem.solve(model, seed=seed).summary for seed in seeds]
    errors = [abs(run["energy"] - known) for run in runs]
    estimates = [run["energy_error_estimate"] for run in runs]
    of_fractions = [
        abs(part["fraction"] - fraction)
        for run in runs
        for part, fraction in zip(run["components"], fractions, strict=False)
    ]
    reached = [run["search"]["reached_lowest"] for run in runs]
    say(
        name,
        spread(errors),
        spread(estimates),
        f"{max(of_fractions):.0e}" if fractions else "–",
        ", ".join(sorted({run["stability"]["verdict"] for run in runs})),
        " to ".join(dict.fromkeys(map(str, (min(reached), max(reached))))),
    )
    return all(
        run["converged"] and error - ROUNDING < estimate
        for run, error, estimate in zip(runs, errors, estimates, strict=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[[], *CASES], metavar="CASE")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    options = parser.parse_args()
    say("case", "error", "estimate", "error of the fractions", "verdict", "starts that reached it")
    say(*["---"] * 6)
    are_met = [check(name, options.seeds) for name in options.cases or CASES]
    raise SystemExit(0 if all(are_met) else 1)


if __name__ == "__main__":
    main()
