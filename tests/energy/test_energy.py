from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from support.derivatives import downhill, energy_of, gradient_at, taylor_orders
from support.problems import (
    COMM,
    EVERY_KIND,
    OPEN_SPACES,
    energy_on,
    equation_with,
    uneven_grid,
    wavy,
)

from gpfem.analysis.observables import energy_terms
from gpfem.energy.energy import Energy
from gpfem.energy.solvers import stored_operator
from gpfem.forms import operators
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.settling import settling_steps
from gpfem.problem.field import Field
from gpfem.problem.terms.dipoles import Dipoles
from gpfem.spaces.space import times
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel

MIXTURE = {"beta": [[30, 8], [8, -2]], "fractions": (0.6, 0.4), "masses": (1.0, 2.5)}
CASES = {
    "triangles": ("triangle", 2, 1, {}),
    "quadrilaterals": ("quadrilateral", 2, 4, {}),
    "tetrahedra": ("tetrahedron", 3, 3, {}),
    "two components": ("quadrilateral", 2, 3, MIXTURE),
    "a Rabi coupling": ("triangle", 2, 3, MIXTURE | {"rabi": 3.0}),
    "dipoles": ("hexahedron", 3, 3, {"dipoles": Dipoles(70.0, (0.48, -0.6, 0.64))}),
}


@pytest.fixture(params=CASES)
def energy(request):
    cell, dimension, degree, model = CASES[request.param]
    return energy_on(uneven_grid(cell, dimension), degree, **model)


def test_derivatives_have_their_taylor_orders(energy):
    assert taylor_orders(energy) == pytest.approx([1, 2, 3], abs=0.05)


def test_operators_agree_however_they_are_applied(energy):
    point, v = energy.point(wavy(energy.space, 1)), wavy(energy.space, 2)
    assembled = stored_operator(energy, operators.hessian, point.u, point.multipliers)
    assert assembled(v) == pytest.approx(energy.hessian(point.u, point.multipliers)(v), abs=1e-11)
    for uses in (1, 100):
        applied = energy.linearized(point.u, 0, uses)(point.u)
        assert applied == pytest.approx(gradient_at(energy, point), abs=1e-11)


def test_a_phase_shift_changes_no_energy_and_turns_the_gradient(energy):
    u = wavy(energy.space, 1)
    point, shifted = energy.point(u), energy.point(times(0.6 + 0.8j, u))
    assert shifted.energy == pytest.approx(point.energy, rel=1e-13)
    assert shifted.residual == pytest.approx(times(0.6 + 0.8j, point.residual), abs=1e-11)


def test_line_search_function_is_the_true_energy(energy):
    point, line = downhill(energy)
    for step in (0.01, 0.7, 30.0):
        true = energy_of(energy, energy.point(point.u + step * line.direction).u)
        assert point.energy + line.change(step) == pytest.approx(true, rel=1e-12)
        assert line.point(step).energy == pytest.approx(true, rel=1e-12)
    best = line.optimal_step()
    assert line.change(best) <= line.change(np.geomspace(1e-3, 1e3, 400)).min() < 0
    assert line.optimal_step(limit=best / 2) == pytest.approx(best / 2)


def test_two_components_that_are_alike_have_the_energy_of_one():
    mesh = uneven_grid("quadrilateral", 2)
    one, two = (
        energy_on(mesh, 3),
        energy_on(mesh, 3, beta=np.full((2, 2), 30), fractions=(0.7, 0.3)),
    )
    single = one.point(wavy(one.space, 1))
    double = two.point(two.space.from_values(one.space.values(single.u)))
    assert energy_terms(two, double) == pytest.approx(energy_terms(one, single))
    assert double.multipliers == pytest.approx([single.eigenvalue] * 2)


@pytest.mark.parametrize("name", EVERY_KIND)
@pytest.mark.parametrize("fractions", [(0.6, 0.4), None], ids=["fixed", "free"])
def test_the_line_search_is_right_to_second_order_for_any_term(name, fractions):
    model = MIXTURE | {"fractions": fractions, "terms": {name: EVERY_KIND[name]}}
    energy = energy_on(uneven_grid("triangle", 2), 3, **model)
    assert taylor_orders(energy) == pytest.approx([1, 2, 3], abs=0.05)
    assert_line_search_fits(energy)


def assert_line_search_fits(energy):
    start, line = downhill(energy)
    best, step = line.minimum()
    long, short = (
        abs(energy_of(energy, line.point(t).u) - start.energy - line.change(t))
        for t in (step / 20, step / 40)
    )
    assert short < long / 6 + 1e-12
    assert best.energy == pytest.approx(energy_of(energy, best.u), rel=1e-12)
    least = min(line.point(t).energy for t in step * np.geomspace(0.2, 5, 15))
    assert start.energy - best.energy > 0.9 * (start.energy - least) > 0


def test_rows_that_overlap_are_kept_and_minimised_over():
    # With no interaction between them, three components whose first and last differ by 0.3.
    equation = equation_with(1, Field(lambda x: 0 * x[:, 0], True), np.diag([1, 2, 4]), 0, None)
    rows = np.array([[1, 1, 1], [1, 0, -1.0]])
    constraints = replace(equation.constraints, rows=rows, fractions=np.array([0.5, 0.3, 0.2]))
    OPEN_SPACES.append(space := SineGrid(np.array([[0, 1.0]]), [9], COMM, 3, periodic=(0,)))
    energy = Energy(replace(equation, constraints=constraints), space)
    assert_line_search_fits(energy)
    start = energy.point(space.interpolate(lambda x: 2 + np.cos(2 * np.pi * x[:, 0])))
    for reached, _ in islice(settling_steps(energy, start, ShiftedHessian(energy)), 200):
        point = energy.in_full(reached)
        assert rows @ energy.manifold.dots(point.mass, point.u) == pytest.approx(
            [1, 0.3], abs=1e-13
        )
        if point.residual_norm < 1e-9:
            break
    # The gas is uniform, and (a + 0.3)² + 2(0.7 − 2a)² + 4a² is least at a = 5/26.
    assert point.norms == pytest.approx([0.3 + 5 / 26, 0.7 - 10 / 26, 5 / 26], abs=1e-8)
    assert energy.manifold.horizontal_space(point).dimension == space.unknowns - 4
