"""The error of the state at t = 0 is made small, and what is left of it is in the estimate."""

import re

import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq
from support.evolutions import DISC, LINE, assert_covers, distance, periodic_line, split_step
from support.problems import accuracy, bao, box

import gpfem
from gpfem.dynamics.grid import own_mesh

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("start", "values", "asked"),
    [
        ("exp(-abs(x))", lambda x: np.exp(-abs(x)), 3e-3),
        ("exp(-x^2/2 + i*abs(x))", lambda x: np.exp(-(x**2) / 2 + 1j * abs(x)), 1e-3),
        ("sqrt(max(1 - x^2/9, 0))", lambda x: np.sqrt(np.maximum(1 - x**2 / 9, 0)), 1e-2),
    ],
    ids=["cusp", "kink of the phase", "Thomas-Fermi"],
)
def test_a_start_with_a_kink_that_a_grid_can_hold(start, values, asked):
    result = gpfem.evolve(bao(0, 0), 0.05, every=1, start=start, accuracy=asked)
    x = periodic_line(64, 2**17)
    exact = split_step(x, values(x), 0.05, 1)
    assert_covers(result, distance(result, exact[::4], x[::4]), asked)


def test_a_rough_start_is_told_with_an_estimate_that_holds():
    result = gpfem.evolve(bao(0, 0), 0.05, every=1, start="sign(x) * exp(-x^2/2)")
    x = periodic_line(400, 2**17) + 400 / 2**17
    exact = split_step(x, np.sign(x) * np.exp(-(x**2) / 2), 0.05, 1)
    assert distance(result, exact, x) < result.summary["error_estimate"] < 0.5
    assert not result.converged and "not smooth" in result.summary["warnings"][-1]
    assert result.summary["attempts"] == 1 and abs(result.sample(LINE)).max() < 1


def test_a_phase_step_meets_the_accuracy_that_its_warning_advises():
    start, x = "exp(-x^2/2 + 0.5*i*sign(x))", periodic_line(400, 2**17) + 400 / 2**17
    [warning] = gpfem.evolve(bao(0, 0), 0.05, every=1, start=start).summary["warnings"]
    advised = float(re.search(r"Ask for an accuracy of ([\d.]+),", warning)[1])
    result = gpfem.evolve(bao(0, 0), 0.05, every=1, start=start, accuracy=advised)
    exact = split_step(x, np.exp(-(x**2) / 2 + 0.5j * np.sign(x)), 0.05, 1)
    assert_covers(result, distance(result, exact, x), advised)


def test_a_bump_between_the_nodes_of_both_runs_is_in_the_estimate():
    """The bump has the norm 100 × π × 0.007²/2, and the rest π/2 − 2/π."""
    start = "cos(pi*r/2) + 10*exp(-((x - 0.31)^2 + (y - 0.23)^2)/0.007^2)"
    model, mesh = bao(0, 0, domain=DISC), gpfem.Discretization(max_unknowns=2000)
    result = gpfem.evolve(model, 1e-4, every=1, start=start, accuracy=1e-2, discretization=mesh)
    assert result.summary["error_estimate"] > np.sqrt(50 * 0.007**2 / (0.5 - 2 / np.pi**2))
    assert "too fine for the space" in result.summary["warnings"][-1]


@pytest.mark.parametrize(
    ("potential", "domain"),
    [
        ("x^2/2", {"bounds": [-10, 10], "periodic": ["x"]}),
        (lambda x: x[0] ** 2 / 2, {"dimension": 1}),
        ("x^2/2 + 0*abs(x)", box(10, 1)),
    ],
    ids=["kink at the seam", "Python", "on its own mesh"],
)
def test_a_loose_solve_in_a_trap_that_may_be_rough_is_made_exact(potential, domain):
    loose = gpfem.solve(bao(potential, 50, domain=domain), accuracy(1e-3))
    result = gpfem.evolve(loose, 1, every=1, changes={"model.potential": "x^2/2"})
    known = gpfem.solve(bao("x^2/2", 50), accuracy(1e-12))
    exact = np.exp(-1j * known.chemical_potential) * known.sample(LINE)
    assert_covers(result, distance(result, exact))


def released_from_a_square_well(depth):
    """The result from a loose solve, and its distance from the closed form's free flight."""
    loose = gpfem.solve(bao(f"{depth} * (abs(x) > 1)", 0), accuracy(1e-3))
    result = gpfem.evolve(loose, 0.1, every=1, changes={"model.potential": 0})
    k = brentq(lambda k: k - np.sqrt(2 * depth) * np.cos(k), 0, np.pi / 2)
    x = periodic_line(32, 2**13)
    u = np.cos(k * np.minimum(abs(x), 1)) * np.exp(-k * np.tan(k) * np.maximum(abs(x) - 1, 0))
    return result, distance(result, split_step(x, u, 0.1, 1), x)


@pytest.mark.parametrize("depth", [1, 3])
def test_the_tails_that_a_loose_solve_has_cut_off_are_restored(depth):
    assert_covers(*released_from_a_square_well(depth))


def test_tails_that_cannot_be_restored_are_in_the_estimate(monkeypatch):
    monkeypatch.setattr(own_mesh, "_widened", lambda mesh, is_narrow: mesh)
    result, error = released_from_a_square_well(3)
    assert 1e-4 < error < result.summary["error_estimate"] and not result.converged


def test_a_python_potential_with_a_jump_too_weak_to_show_in_the_short_waves():
    def potential(x):
        return x[0] ** 2 / 2 + 0.0005 * (x[0] > 0.5)

    ground = gpfem.solve(bao(potential, 0, domain={"dimension": 1}))
    result = gpfem.evolve(ground, 0.1, every=1, changes={"model.potential": "x^2/2"})
    # By finite differences, with the jump midway between two points.
    x, h = periodic_line(8, 2**13) + 8 / 2**13, 16 / 2**13
    matrix = 1 / h**2 + potential([x]), np.full(len(x) - 1, -0.5 / h**2)
    u = abs(eigh_tridiagonal(*matrix, select="i", select_range=(0, 0))[1][:, 0])
    assert_covers(result, distance(result, split_step(x, u, 0.1, 20, lambda t: x**2 / 2), x))


@pytest.mark.long
@pytest.mark.parametrize(
    ("potential", "dimension"),
    [("5*max(r - 2, 0)^2", 2), (lambda x: (x[0] ** 2 + x[1] ** 2 + 2 * x[2] ** 2) / 2, 3)],
    ids=["steep tails on triangles", "a smooth Python function in 3D"],
)
def test_a_start_that_might_be_rough_but_is_exact_meets_the_accuracy(potential, dimension):
    ground = gpfem.solve(bao(potential, 50, domain={"dimension": dimension}))
    result = gpfem.evolve(ground, 0.1, every=1, changes={"model.potential": 0})
    assert result.converged and result.summary["attempts"] == 1
