"""Ways to compute a case. Each takes the factor on its resolution first, and names its values."""

import json
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import l_shape
import p1_spectra
from descent import State, dot, minimise, optimal_step
from legendre import LegendreSpace
from p1 import P1Space
from problem import Field, Problem, gaussian, vortex
from scipy.sparse.linalg import spsolve

type Values = dict[str, float]

FOURIER_CODE = Path(__file__).parents[1] / "baselines" / "fourier_pcg.py"


def numbered[T](name: str, values: Iterable[T], first: int = 1) -> dict[str, T]:
    return {f"{name} {number}": value for number, value in enumerate(values, first)}


def continuum(
    refine: float,
    problem: Problem,
    degree: int,
    pieces: int = 1,
    start: Field = gaussian,
    tolerance: float = 1e-8,
) -> Values:
    space = LegendreSpace(problem, round(refine * degree), pieces)
    state = minimise(space, space.project(start), tolerance)
    return {"E": state.energy, "eigenvalue": state.eigenvalue / problem.to_henning}


def lattice(
    refine: float, beta: float, omega: float, half_width: float, points: int, starts: int
) -> Values:
    """The lowest energy from several lattices, for V = r²/2 in the bao convention."""
    points = 2 * round(refine * points / 2)
    options = (
        f"--beta {beta} --omega {omega} --half-width {half_width} {half_width} "
        f"--points {points} {points} --lattices {starts} --residual 1e-4"
    )
    output = subprocess.check_output([sys.executable, FOURIER_CODE, *options.split()])
    return {"E": json.loads(output)["energy"]}


def l_shape_mode(refine: float, terms: int) -> Values:
    return {"eigenvalue": l_shape.first_eigenvalue(round(refine * terms))}


def p1_minimum(_: float, problem: Problem, cells: int) -> Values:
    """In the henning convention. The mesh is part of the problem, so it is never refined."""
    space = P1Space(problem, cells)
    state = minimise(space, space.interpolate(vortex), 1e-11)
    return {
        "E": state.energy,
        "eigenvalue": state.eigenvalue,
        "L3": dot(state.u, space.l3_matrix @ state.u),
        "delta_1": p1_spectra.delta_1(space),
        **numbered("linearized", p1_spectra.linearized(space, state, 23)),
        **numbered("hessian", p1_spectra.hessian(space, state, 5)),
        **numbered("weighted", p1_spectra.weighted(space, state, 6)),
    }


def p1_iterates(_: float, problem: Problem, cells: int, step: float | None) -> Values:
    """Three steps of the energy-adaptive gradient method. With no `step`, the optimal ones."""
    space = P1Space(problem, cells)
    state = State(space, space.interpolate(vortex))
    values = {"E 0": state.energy}
    for n in 1, 2, 3:
        inverse = spsolve(space.linearized(state.density), state.mass_u)
        direction = inverse / dot(inverse, state.mass_u) - state.u
        tau = step or optimal_step(state, direction)
        state = State(space, state.u + tau * direction)
        values |= {f"E {n}": state.energy, f"step {n}": tau}
    return values
