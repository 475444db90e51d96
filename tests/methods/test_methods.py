from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from support.dense import DenseP1
from support.problems import (
    PAPER,
    bao,
    box,
    cubes,
    energy_on,
    henning,
    triangles,
    uneven_grid,
    wavy,
)

import gpfem
from gpfem.methods.cg import cg_steps
from gpfem.methods.gradient import gradient_steps
from gpfem.methods.line_search import Line, full_step
from gpfem.methods.metrics import ShiftedHessian, make_metric
from gpfem.methods.newton import Newton
from gpfem.methods.stopping import descend

pytestmark = pytest.mark.parallel

METRICS = ["energy-adaptive", "h1", "a0", "l2"]
ONE_VORTEX = henning("x^2 + 1.3*y^2", 30, 1.4, box(4))


@pytest.mark.parametrize(
    ("step", "energies", "steps"),
    [
        ("optimal", [2.0697627634, 1.9174432126, 1.8755449266], [1.028365, 1.310564, 1.510026]),
        (1, [2.0703013769, 1.9268901530, 1.8863144775], [1, 1, 1]),
    ],
)
def test_first_iterates_of_the_paper(step, energies, steps):
    result = gpfem.solve(
        PAPER, triangles(64), method="gradient", step=step, initial="vortex", max_iterations=3
    )
    assert result.history["energy"] == pytest.approx([2.9488177838, *energies], abs=1e-6)
    assert result.history["step"][1:] == pytest.approx(steps, abs=1e-5)
    assert (result.converged, result.summary["stop_reason"]) == (False, "max_iterations")


@pytest.mark.parametrize("metric", METRICS)
def test_a_gradient_step_equals_the_dense_formula(metric):
    dense, step = DenseP1(4, 8), 0.05
    x, y = dense.nodes.T
    start = (x + 1j * y) * np.exp(-(x**2 + y**2) / 2)
    start /= np.sqrt((start.conj() @ dense.integral(1) @ start).real)

    def matrices(u, beta=30):
        return dense.operators(lambda x, y: x**2 + 1.3 * y**2, beta, 1.4, u)[:2]

    mass, linearized = matrices(start)
    h1 = dense.operators(lambda x, y: 1 + 0 * x, 0, 0, start)[1]
    inner = {"energy-adaptive": linearized, "h1": h1, "a0": matrices(start, 0)[1], "l2": mass}[
        metric
    ]
    u = np.r_[start.real, start.imag]
    sobolev, normal = np.linalg.solve(inner, np.c_[linearized @ u, mass @ u]).T
    u = u - step * (sobolev - normal * (u @ mass @ sobolev) / (u @ mass @ normal))
    u /= np.sqrt(u @ mass @ u)
    values = [1, 1j] @ u.reshape(2, -1)
    expected = u @ (matrices(values)[1] + matrices(values, 0)[1]) @ u / 4

    result = gpfem.solve(
        ONE_VORTEX,
        triangles(8),
        method="gradient",
        metric=metric,
        step=step,
        initial="vortex",
        max_iterations=1,
    )
    assert result.energy == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", ["gradient", "cg", "newton"])
def test_every_step_keeps_the_mass_and_lowers_the_energy(method):
    energy = energy_on(uneven_grid("quadrilateral", 2), 3)
    point = energy.point(wavy(energy.space, 1))
    metric = make_metric("energy-adaptive", energy, exact=True)
    steps = {
        "gradient": gradient_steps(energy, point, metric, None),
        "cg": cg_steps(energy, point, metric),
        "newton": Newton(energy, ShiftedHessian(energy), 1e-9).steps(point),
    }[method]
    points = [point, *(point for point, _ in islice(steps, 6))]
    assert [energy.space.dot(energy.manifold.mass(p.u), p.u) for p in points] == pytest.approx(
        [1] * 7, abs=1e-13
    )
    assert np.all(np.diff([p.energy for p in points]) < 0)


@pytest.mark.parametrize(
    ("length", "is_taken"), [(1, True), (0.95, True), (0.7, False), (1.5, False), (-1, False)]
)
def test_a_full_step_is_taken_only_near_the_optimal_one(length, is_taken):
    energy = energy_on(uneven_grid("quadrilateral", 2), 3)
    metric = make_metric("energy-adaptive", energy, exact=True)
    *_, (start, _) = islice(cg_steps(energy, energy.point(wavy(energy.space, 1)), metric), 10)
    line = Line(energy, start, -metric.gradient(start))
    best, step = line.minimum()
    end = full_step(energy, start, length * step * line.direction)
    assert (end is not None) == is_taken
    if is_taken:
        assert 0.99 < (start.energy - end.energy) / (start.energy - best.energy) < 1 + 1e-6


@pytest.mark.parametrize(
    ("method", "metric"), [("gradient", "energy-adaptive"), *(("cg", m) for m in METRICS)]
)
@pytest.mark.long
def test_all_methods_reach_the_same_state(method, metric):
    newton = gpfem.solve(ONE_VORTEX, cubes(5, 4), method="newton", initial="vortex")
    result = gpfem.solve(
        ONE_VORTEX, cubes(5, 4), method=method, metric=metric, initial="vortex", tolerance=1e-6
    )
    assert result.converged and result.energy == pytest.approx(newton.energy, abs=1e-11)
    assert np.diff(result.history["energy"]).max() < 1e-12
    assert newton.summary["iterations"] <= 10 < result.summary["iterations"]


def test_the_optimal_step_of_other_metrics_may_exceed_two():
    wide = henning("0.001 * r^2", 1, 0, box(30))
    result = gpfem.solve(
        wide, cubes(6, 4), method="gradient", metric="h1", initial="random", max_iterations=5
    )
    assert result.history["step"].max() > 2


@pytest.mark.parametrize("method", ["cg", "newton"])
def test_the_turning_mode_does_not_stall_a_method(method):
    round_trap = bao("r^2/2", 30, 0.75, box(6))
    start = "((x + i*y)^2 - 0.9 - 0.5*i) * exp(-r^2/4)"
    result = gpfem.solve(round_trap, cubes(7, 5), method=method, initial=start, max_iterations=400)
    assert result.converged and result.summary["residual"] <= 1e-9
    assert result.summary["stability"]["verdict"] == "degenerate-minimum"
    assert np.diff(result.history["energy"]).max() < 1e-12


@pytest.mark.long
def test_a_constant_in_the_potential_moves_only_the_energy():
    plain = gpfem.solve(ONE_VORTEX, cubes(5, 4), method="gradient", initial="vortex")
    sunk = replace(ONE_VORTEX, potential=ONE_VORTEX.potential + " - 40")
    result = gpfem.solve(sunk, cubes(5, 4), method="gradient", initial="vortex")
    assert result.converged and result.energy == pytest.approx(plain.energy - 20, abs=1e-10)


@pytest.mark.long
def test_a_tolerance_below_round_off_is_not_called_converged():
    result = gpfem.solve(
        ONE_VORTEX, cubes(5, 4), method="newton", initial="vortex", tolerance=1e-30
    )
    assert (result.converged, result.summary["stop_reason"]) == (False, "round_off")
    assert result.summary["residual"] < 1e-12


def test_a_method_that_ends_above_the_tolerance_has_not_met_it():
    energy = energy_on(uneven_grid("quadrilateral", 2), 3)
    point = energy.point(wavy(energy.space, 1))
    steps = islice(Newton(energy, ShiftedHessian(energy), 1e-9).steps(point), 1)
    descent = descend(energy, point, steps, 1e-9, 100, lambda *_: None)
    assert descent.point.residual_norm > 1e-9 and descent.stop != "tolerance"


def test_the_tolerance_is_that_of_the_final_state():
    # The default follows the depth, which here falls a hundredfold on the way.
    flat = bao("0", 1, 0, box(30, 1))
    summary = gpfem.solve(flat, cubes(20, 4), method="cg", initial="exp(-x^2)").summary
    assert summary["converged"]
    assert summary["residual"] <= summary["problem"]["solver"]["tolerance"]
