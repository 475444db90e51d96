"""Real time for tests: its set-up, its series, and a split-step code to hold it to."""

import numpy as np
import pytest
from support.problems import COMM, bao, box, cubes

from gpfem.api.arguments import as_tables
from gpfem.problem.evolution import Options
from gpfem.run.evolution_setup import from_problem

LINE = np.linspace(-12, 12, 961)
RING = {"bounds": [0, 10], "periodic": ["x"]}
DISC = {"shape": "disc", "radius": 1}
GAUSSIAN = "exp(-x^2/2)"
on_grid_and_elements = pytest.mark.parametrize(
    "mesh", [None, cubes(16, 6)], ids=["grid", "elements"]
)


def line(potential, beta, mesh, **more):
    """A 1D model, which for a fixed mesh has walls far from its cloud."""
    return bao(potential, beta, domain=box(8, 1) if mesh else None, **more)


def periodic_line(half_width, count):
    return np.linspace(-half_width, half_width, count, endpoint=False)


def series(result):
    return {name: np.array(values) for name, values in result.summary["series"].items()}


def distance(result, exact, x=LINE):
    """The L² distance from values on an even line."""
    return np.sqrt(np.trapezoid(abs(result.sample(x) - exact) ** 2, x).sum())


def assert_covers(result, error, accuracy=1e-4):
    """The run has met the accuracy, and its estimate is no lower than that error."""
    assert result.converged and error < result.summary["error_estimate"] <= accuracy


def initial_value_problem(model, mesh=None, **options):
    options = Options(until=1, **options)
    return from_problem(as_tables(model, mesh, {}), {}, options, COMM).ivp


def split_step(x, u, until, steps, potential=lambda t: 0, beta=0):
    """u on the periodic line x after that time, by Strang's steps, extrapolated."""
    waves = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])

    def ended(count):
        v, step = u / np.sqrt((x[1] - x[0]) * np.vdot(u, u).real), until / count
        half = np.exp(-0.25j * step * waves**2)
        for time in step * np.arange(0.5, count):
            v = np.fft.ifft(half * np.fft.fft(v))
            v = v * np.exp(-1j * step * (potential(time) + beta * abs(v) ** 2))
            v = np.fft.ifft(half * np.fft.fft(v))
        return v

    return (4 * ended(2 * steps) - ended(steps)) / 3
