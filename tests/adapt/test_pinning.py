"""A mesh that is fine round a self-bound cloud holds it there, against a weak trap."""

import numpy as np
import pytest
from support.problems import COMM, OPEN_SPACES, accuracy, bao, box

import gpfem
from gpfem.adapt.pinning import hidden_pull
from gpfem.energy.energy import Energy
from gpfem.problem.build import problem_or_mesh_file
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel

# With β = −4 the free soliton has n = sech²(2x), E = −2/3 and ⟨x²⟩ = π²/48.
SOLITON = "sech(2*x)"
LINE = box(20, 1)


def pull_on(start, potential, bounds, modes):
    OPEN_SPACES.append(space := SineGrid(np.array(bounds, float), modes, COMM))
    model = {"convention": "bao", "potential": potential, "beta": -4}
    problem = problem_or_mesh_file({"model": model, "domain": {"bounds": bounds}})
    energy = Energy(problem.equation, space)
    return hidden_pull(energy, energy.point(space.interpolate(start)))


@pytest.mark.parametrize(
    ("model", "first_order"),
    [
        (bao("1e-5*(x - 5)^2", -4), 1e-5 * np.pi**2 / 48),
        (bao(0, -4, 0, LINE, terms={"w": "1e-6*(x-5)^2*n^2"}), 1e-6 * (np.pi**2 - 6) / 72),
        (
            bao(0, -4, 0, LINE, terms={"w": "1e-6*(x-8)^2*abs(px(u))^2"}),
            1e-6 * (np.pi**2 + 12) / 36,
        ),
    ],
    ids=["trap", "interaction", "mass"],
)
def test_a_soliton_that_starts_far_off_reaches_its_place(model, first_order):
    result = gpfem.solve(model, accuracy(1e-6), initial=SOLITON)
    assert result.converged and result.summary["warnings"] == []
    assert 0 < result.energy + 2 / 3 - first_order < result.summary["energy_error_estimate"] < 1e-6


def test_a_pull_below_the_accuracy_is_in_the_estimate():
    result = gpfem.solve(bao("1e-5*(x - 5)^2", -4), accuracy(1e-5), initial=SOLITON)
    error = result.energy + 2 / 3 - 1e-5 * np.pi**2 / 48
    assert 0 < error < result.summary["energy_error_estimate"] < 1e-5


def test_the_pull_follows_an_oblique_channel():
    potential = "(x - y)^2/4 + 1e-6*(x + y - 8)^2"
    pull = pull_on(lambda x: np.exp(-(x**2).sum(axis=1)), potential, [[-9, 12]] * 2, [200, 200])
    assert pull.offset == pytest.approx([4, 4], rel=0.1)
    assert pull.gain == pytest.approx(64e-6, rel=0.02)


def test_the_pull_follows_a_channel_whose_walls_it_presses_on():
    def start(x):
        return np.exp(-(x[:, 0] ** 2)) * np.cos(np.pi * x[:, 1] / 3)

    pull = pull_on(start, "1e-6*((x - 4)^2 + (y - 3)^2)", [[-9, 12], [-1.5, 1.5]], [200, 40])
    assert pull.offset == pytest.approx([4, 0], rel=0.1)
    assert pull.gain == pytest.approx(16e-6, rel=0.02)


@pytest.mark.parametrize(
    ("potential", "bounds"),
    [("x^2/2", [-9, 9]), ("0*x", [-9, 9]), ("0.5*sin(x)^2 + 0.01*x", [-9, 9]), ("1e-4*x", [-3, 9])],
    ids=["in place", "free", "behind a barrier", "at the wall"],
)
def test_nothing_pulls_a_soliton_that_cannot_go_down(potential, bounds):
    assert pull_on(lambda x: 1 / np.cosh(2 * x[:, 0]), potential, [bounds], [200]) is None


def test_a_push_beyond_the_accuracy_is_not_blamed_on_the_tolerance():
    # The slide leaves out what the wall would cost, and so errs on the safe side here.
    model = bao("1e-6*x", -4, 0, box(12, 1))
    result = gpfem.solve(model, accuracy(1e-6), initial=SOLITON)
    assert result.summary["energy_error_estimate"] > 1e-6
    assert ["by moving" in warning for warning in result.summary["warnings"]] == [True]
