"""Spinors, beside one component with the same trap, β and Ω."""

import json
from statistics import median
from typing import Any

from benchmarks.timing import head, row, solve, trap

ROUND = "r^2 / 2"
# V, β, Ω, and the spinor's other keys. The names are those of scripts/references.
CASES: dict[str, tuple[str, float, float, dict[str, Any]]] = {
    "broken-axisymmetry": (
        "(x^2 + 1.44*y^2) / 2",
        100,
        0,
        {"spin_exchange": -10, "quadratic_zeeman": 0.4},
    ),
    "coreless-vortex": (ROUND, 100, 0.4, {"spin_exchange": -20}),
    "rashba": (ROUND, 20, 0, {"spin_exchange": 2, "spin_orbit": [1, 1]}),
    "quadrupole": (
        ROUND,
        50,
        0,
        {"spin_exchange": -5, "terms.field": "0.5*x*Fx - 0.5*y*Fy + 0.2*Fz"},
    ),
}


def spinors() -> None:
    head("case", "energy", "starts", "seconds", "one component", "ratio")
    for name, (potential, beta, omega, keys) in CASES.items():
        problem = trap(potential, beta, omega)
        changes = [
            f"model.{key}={json.dumps(value)}" for key, value in ({"spin": 1} | keys).items()
        ]
        pairs = [(solve(problem, *changes), solve(problem)) for _ in range(3)]
        spinor, scalar = (median(run.seconds for run in runs) for runs in zip(*pairs, strict=True))
        summary = pairs[0][0].answer
        row(
            name,
            f"{summary['energy']:.7f}",
            summary["search"]["starts"],
            f"{spinor:.1f}",
            f"{scalar:.2f}",
            f"{spinor / scalar:.1f}",
        )
