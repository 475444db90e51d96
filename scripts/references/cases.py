"""The values that docs/validation.md and the tests rely on, and how to recompute each."""

from collections.abc import Callable
from functools import partial

import numpy as np
from problem import Problem, tilted_vortex, vortex
from recipes import Values, continuum, l_shape_mode, lattice, numbered, p1_iterates, p1_minimum


def harmonic(*coordinates: np.ndarray) -> np.ndarray:
    return sum(x**2 for x in coordinates) / 2


def stirrer(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return x**2 + y**2 + 4 * z**2 + 60 * np.exp(-((x - 1) ** 2) - y**2)


PAPER = Problem("henning", lambda x, y: harmonic(0.9 * x, 1.2 * y), 100, 1.2, (6, 6))
LINE = Problem("bao", harmonic, 400, 0, (16,))
STEPS = Problem("henning", lambda x, y: harmonic(x // 1 + 0.5, y // 1 + 0.5), 1000, 0, (8, 8))
# These walls stand where the density is negligible, in place of [−8, 8]³ and of free space.
STIRRER = Problem("henning", stirrer, 1600, 0, (7.5, 7.5, 5))
OSCILLATOR = Problem("bao", lambda x, y: harmonic(x, 1.5 * y), 0, 0.7, (8, 8))
AT_REST = Problem("bao", harmonic, 100, 0, (8, 8))

# A name, a recipe, and the tabulated values. These are text, so that their last digit is known.
CASES: dict[str, tuple[Callable[[float], Values], dict[str, str]]] = {
    "paper": (
        partial(continuum, problem=PAPER, degree=80, start=tilted_vortex),
        {"E": "1.643527022"},
    ),
    # Only the symmetry of the start holds the descent there, so it stops before round-off grows.
    "saddle": (
        partial(continuum, problem=PAPER, degree=80, start=vortex, tolerance=1e-6),
        {"E": "1.66085862"},
    ),
    "line": (
        partial(continuum, problem=LINE, degree=240),
        {"E": "21.36006970", "eigenvalue": "35.57746"},
    ),
    "l-shape": (partial(l_shape_mode, terms=25), {"eigenvalue": "9.6397238440"}),
    "steps": (partial(continuum, problem=STEPS, degree=8, pieces=16), {"E": "6.054263"}),
    "stirrer": (
        partial(continuum, problem=STIRRER, degree=96, tolerance=1e-6),
        {"E": "9.01231030"},
    ),
    "free-space": (partial(continuum, problem=OSCILLATOR, degree=60), {"E": "1.237420208"}),
    "at-rest": (partial(continuum, problem=AT_REST, degree=80), {"E": "3.9459441947"}),
    "paper-32": (
        partial(p1_minimum, problem=PAPER, cells=32),
        {"E": "1.7402894642", "eigenvalue": "4.650406482"},
    ),
    "paper-64": (
        partial(p1_minimum, problem=PAPER, cells=64),
        {
            "E": "1.6722016016",
            "eigenvalue": "4.507380099",
            "L3": "4.160707",
            "delta_1": "1.454652597",
            "linearized 1": "3.819980521",
            "linearized 4": "3.935312247",
            "linearized 16": "4.521303000",
            "linearized 17": "4.576281458",
            "linearized 23": "5.088147920",
        }
        | numbered("hessian", ["4.507380099", "4.520136859", "4.531781677"])
        | numbered("hessian", ["4.540454014", "4.550879834"], first=4)
        | numbered("weighted", ["0.997141516", "0.994303439", "0.992425511"])
        | numbered("weighted", ["0.989694698", "0.969159473", "0.932130261"], first=4),
    ),
    "optimal-steps": (
        partial(p1_iterates, problem=PAPER, cells=64, step=None),
        numbered("E", ["2.9488177838", "2.0697627634", "1.9174432126", "1.8755449266"], first=0)
        | numbered("step", ["1.028365", "1.310564", "1.510026"]),
    ),
    "unit-steps": (
        partial(p1_iterates, problem=PAPER, cells=64, step=1),
        numbered("E", ["2.0703013769", "1.9268901530", "1.8863144775"]),
    ),
} | {
    f"lattice-{beta}-{omega}": (
        partial(lattice, beta=beta, omega=omega, half_width=half, points=points, starts=starts),
        {"E": energy},
    )
    for beta, omega, half, points, starts, energy in [
        (100, 0.7, 8, 80, 9, "3.528521"),
        (100, 0.8, 8, 80, 9, "3.190371"),
        (400, 0.82, 10, 120, 3, "5.353601"),
        (500, 0.7, 10, 128, 3, "6.972631"),
        (1000, 0.5, 10, 160, 9, "11.095446"),
        (1000, 0.9, 12, 160, 3, "6.360135"),
    ]
}
