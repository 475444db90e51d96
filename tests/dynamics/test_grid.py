"""Waves on grids, against closed forms. The random ones are seeded."""

from mpi4py import MPI

import numpy as np
import pytest
from support.evolutions import initial_value_problem
from support.problems import COMM, bao

from gpfem.dynamics.grid.axis import Axis, Ends
from gpfem.dynamics.grid.sampling import GridFields, averaged
from gpfem.dynamics.grid.transfer import as_elements, as_snapshot, from_snapshot, points_of
from gpfem.dynamics.grid.wave import Grid, Wave, turn
from gpfem.problem.formulas.parser import parse_formula
from gpfem.problem.tables.functions import formula_field

pytestmark = pytest.mark.parallel


def random_series(ends, rng):
    """A grid in 2D with these ends along x, and a function that its series hold exactly."""
    axes = Axis(ends, -1.0, 0.25, 2 * rng.integers(6, 10)), Axis(Ends.PERIODIC, 0.5, 0.3, 10)
    weights = rng.normal(size=(4, 2)) @ [1, 1j]

    def function(x, y):
        angle = np.pi * (x - axes[0].start) / axes[0].width
        if ends is Ends.WALLS:
            along = sum(w * np.sin((2 * m + 1) * angle) for m, w in enumerate(weights))
        else:
            along = sum(w * np.exp(2j * (2 * m - 3) * angle) for m, w in enumerate(weights))
        return along * (1 + np.exp(-4j * np.pi * y / axes[1].width))

    grid = Grid(axes, COMM)
    return Wave(grid, function(*grid.coordinates)[None]), function


@pytest.mark.parametrize("ends", [Ends.PERIODIC, Ends.WALLS])
@pytest.mark.parametrize("seed", range(3))
def test_a_series_is_the_same_on_any_grid_and_as_elements(ends, seed):
    rng = np.random.default_rng(seed)
    wave, function = random_series(ends, rng)
    shift = 0.0 if ends is Ends.WALLS else rng.random()
    moved = wave.resampled(0, 2 * rng.integers(5, 20), shift).resampled(1, 14)
    assert moved.values[0] == pytest.approx(function(*moved.grid.coordinates), abs=1e-12)
    assert wave.spectral_masses(0).sum() == pytest.approx(wave.masses().sum())
    assert COMM.allreduce(wave.spectrum()[0].sum()) == pytest.approx(wave.masses().sum())

    lines = [np.sort(rng.uniform(axis.start, axis.end, 5)) for axis in wave.grid.axes]
    lines[0][0] = wave.grid.axes[0].nodes[0]
    between = np.concatenate(COMM.allgather(wave.envelope_at(lines)[0]))
    assert between == pytest.approx(function(lines[0][:, None], lines[1]), abs=1e-12)

    delivered = as_elements(wave, 10.0 ** -rng.integers(2, 8))
    dense = wave.resampled(0, 200).resampled(1, 200)
    values = delivered.state.at(points_of(dense.grid)).reshape(dense.values.shape)
    assert delivered.error / 3 < dense.distance(Wave(dense.grid, values)) < delivered.error
    assert np.array_equal(from_snapshot(wave.grid, as_snapshot(wave)).values, wave.values)


def test_a_turn_is_exact_also_beside_a_pole_of_the_tangent():
    half_angles = np.r_[np.linspace(-50, 50, 1001), np.pi / 2, -np.pi / 2, 1e9]
    assert turn(half_angles) == pytest.approx(np.exp(2j * half_angles), abs=1e-15)


@pytest.mark.parametrize(
    ("formula", "integral"),
    [("x > 0.37", np.pi / 2 * 0.6007942), ("r < 1.3", np.pi * -np.expm1(-1.69))],
    ids=["step", "disc"],
)
def test_averaged_jumps_integrate_a_smooth_density(formula, integral):
    """The first is π/2 × erfc(0.37)."""
    grid = Grid((Axis(Ends.OPEN, -6, 0.2, 60),) * 2, COMM)
    field = formula_field("V", parse_formula("V", formula, {}), None)
    x, y = grid.coordinates
    summed = grid.cell_volume * (averaged(field, grid, 0.0) * np.exp(-(x**2) - y**2)).sum()
    assert COMM.allreduce(summed) == pytest.approx(integral, abs=3e-5)


@pytest.mark.parametrize(
    "wall", ["1e5*(abs(x) > 4)", "1e5*t*(abs(x) > 4)", "1e5*t - 1e5*t*(abs(x) < 4)"]
)
def test_the_averages_dig_no_deep_well_beside_a_high_wall(wall):
    ivp = initial_value_problem(bao(wall, 0), start="exp(-x^2/2)")
    grid = Grid((Axis(Ends.OPEN, -8.03, 0.05, 320),), MPI.COMM_SELF)
    [name] = ivp.fields
    assert GridFields(ivp.fields, ()).on(grid, name, 1.0).min() == pytest.approx(-1 / 0.05**2)
