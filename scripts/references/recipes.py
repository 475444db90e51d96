"""Ways to compute a case. Each takes the factor on its resolution first, and names its values."""

import json
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import fourier
import l_shape
import p1_spectra
from bogoliubov import frequencies_at_real_minimum, modes_nearest_zero
from descent import State, dot, minimise, optimal_step
from hessian import Hessian
from legendre import LegendreSpace
from model import Model
from newton import continued_in_beta
from p1 import P1Space
from problem import Field, Problem, gaussian, vortex
from radial import RadialGrid
from real_time import Motion, moments_in_time
from scipy.sparse.linalg import spsolve

type Values = dict[str, float]

BASELINES = Path(__file__).parents[1] / "baselines"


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


def even_counts(refine: float, points: Sequence[int]) -> list[int]:
    return [2 * round(refine * n / 2) for n in points]


def spectral(
    refine: float,
    model: Model,
    half_widths: Sequence[float],
    points: Sequence[int],
    starts: Sequence[Field],
) -> Values:
    """The minimum reached from `starts`, which has one field for each component."""
    grid = fourier.FourierGrid(model, half_widths, even_counts(refine, points))
    return minimum_on(grid, starts, 1e-7 if len(points) == 3 else 1e-9)


def radial(
    refine: float, model: Model, radius: float, points: int, starts: Sequence[Field]
) -> Values:
    """The round minimum in 3D reached from `starts`, which has one field for each component."""
    return minimum_on(RadialGrid(model, radius, round(refine * points)), starts, 1e-9)


def minimum_on(grid: fourier.FourierGrid, starts: Sequence[Field], tolerance: float) -> Values:
    """The energy, chemical potentials and fractions of the minimum reached from `starts`."""
    u = fourier.minimise(grid, grid.sample(starts), tolerance)
    energy, mu, _ = grid.evaluate(u)
    return {
        "E": energy,
        **({"mu": mu.item()} if mu.size == 1 else numbered("mu", mu.ravel())),
        **numbered("fraction", (grid.dot(v, v) for v in u)),
    }


def stationary(
    refine: float,
    model: Model,
    half_widths: Sequence[float],
    points: Sequence[int],
    eigenfunction: Field,
    modes: int,
) -> Values:
    """The state that grows out of an eigenfunction at β = 0, with its modes nearest 0."""
    grid = fourier.FourierGrid(model, half_widths, even_counts(refine, points))
    u = continued_in_beta(grid, grid.sample([eigenfunction]))
    hessian = Hessian(grid, u)
    spectrum = modes_nearest_zero(hessian, modes)
    fastest = max(spectrum, key=lambda mode: mode.imag)
    return {
        "E": grid.evaluate(u)[0],
        "index": hessian.index(),
        **numbered("mode", spectrum.real),
        "growth": fastest.imag,
        "growing mode": abs(fastest.real),
    }


def modes_of_minimum(
    refine: float,
    model: Model,
    half_widths: Sequence[float],
    points: Sequence[int],
    start: Field,
    modes: int,
    frequency_unit: float = 1,
    tolerance: float = 1e-3,
) -> Values:
    """The real minimum reached from `start`, with its lowest Bogoliubov frequencies."""
    grid = fourier.FourierGrid(model, half_widths, even_counts(refine, points))
    u = fourier.minimise(grid, grid.sample([start]), 1e-7)
    frequencies = frequencies_at_real_minimum(Hessian(grid, u), modes, tolerance)
    return {"E": grid.evaluate(u)[0], **numbered("mode", frequency_unit * frequencies)}


def baseline(script: str, **options: float | Sequence[float]) -> Values:
    command = [sys.executable, BASELINES / script]
    for name, value in options.items():
        values = value if isinstance(value, Sequence) else [value]
        command += ["--" + name.replace("_", "-"), *map(str, values)]
    return json.loads(subprocess.check_output(command))


def lattice(refine: float, points: Sequence[int], **options: float | Sequence[float]) -> Values:
    """The lowest energy from several lattices, in a harmonic trap. Options are fourier_pcg's."""
    run = baseline("fourier_pcg.py", points=even_counts(refine, points), residual=1e-4, **options)
    return {"E": run["energy"]}


def quench(
    refine: float,
    times: Iterable[int],
    half_width: Sequence[float],
    points: Sequence[int],
    step: float,
) -> Values:
    """Moments by split_step.py, whose error of order 2 Richardson's extrapolation removes."""
    grid, values = {"half_width": half_width, "points": even_counts(refine, points)}, {}
    for t in times:
        steps = round(refine * t / step)
        coarse, fine = (
            baseline("split_step.py", until=t, step=t / n, **grid) for n in (steps, 2 * steps)
        )
        values |= {f"{key} at {t}": (4 * fine[key] - coarse[key]) / 3 for key in ("x2", "y2", "l3")}
    return values


def driven(refine: float, model: Model, motion: Motion, times: Sequence[int]) -> Values:
    """The norm and the moments at those times, from the ground state of a plane model."""
    grid = fourier.FourierGrid(model, (9, 9), even_counts(refine, (64, 64)))
    start = fourier.minimise(grid, grid.sample([gaussian]), 1e-10)
    rows = moments_in_time(grid, start, motion, times, step=1 / round(250 * refine**2))
    return {f"{key} at {t}": value for t, row in rows for key, value in row.items()}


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
