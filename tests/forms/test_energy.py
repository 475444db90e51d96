import numpy as np
import pytest
from support.problems import functional_on, uneven_grid, wavy

from gpfem.fem.space import times_i
from gpfem.forms import energy, operators
from gpfem.solvers.line_search import Line

pytestmark = pytest.mark.parallel


@pytest.fixture(
    scope="module",
    params=[("triangle", 2, 1), ("quadrilateral", 2, 4), ("tetrahedron", 3, 3)],
    ids=str,
)
def functional(request):
    cell, dimension, degree = request.param
    return functional_on(uneven_grid(cell, dimension), degree)


def energy_of(functional, u):
    terms = energy.energy_terms(functional.setting, functional.state)
    return functional.integrals(u, list(terms.values())).sum()


def test_derivatives_have_their_taylor_orders(functional):
    space = functional.space
    point, v = functional.point(wavy(space, 1)), 0.2 * wavy(space, 2)
    slope = space.dot(point.linear + point.cubic, v)
    curvature = space.dot(functional.hessian(point.u, 0)(v), v)
    steps = np.array([2e-3, 1e-3])
    changes = np.array([energy_of(functional, point.u + t * v) for t in steps]) - point.energy
    remainders = [
        changes,
        changes - steps * slope,
        changes - steps * slope - steps**2 / 2 * curvature,
    ]
    assert [np.log2(coarse / fine) for coarse, fine in remainders] == pytest.approx(
        [1, 2, 3], abs=0.05
    )


def test_operators_agree_however_they_are_applied(functional):
    point, v = functional.point(wavy(functional.space, 1)), wavy(functional.space, 2)
    assembled = functional.operator(operators.shifted_hessian, point.u, 0.4)
    assert assembled(v) == pytest.approx(functional.hessian(point.u, 0.4)(v), abs=1e-11)
    for uses in (1, 100):
        applied = functional.linearized(point.u, 0, uses)(point.u)
        assert applied == pytest.approx(point.linear + point.cubic, abs=1e-11)


def test_a_phase_shift_changes_no_energy_and_turns_the_gradient(functional):
    u = wavy(functional.space, 1)
    point, shifted = functional.point(u), functional.point(0.6 * u + 0.8 * times_i(u))
    assert shifted.energy == pytest.approx(point.energy, rel=1e-13)
    assert shifted.residual == pytest.approx(
        0.6 * point.residual + 0.8 * times_i(point.residual), abs=1e-11
    )


def test_line_search_function_is_the_true_energy(functional):
    point = functional.point(wavy(functional.space, 1))
    line = Line(
        functional, point, -0.1 * point.residual / functional.lumped_mass / point.eigenvalue
    )
    for step in (0.01, 0.7, 30.0):
        true = energy_of(functional, functional.point(point.u + step * line.direction).u)
        assert point.energy + line.change(step) == pytest.approx(true, rel=1e-12)
        assert line.point(step).energy == pytest.approx(true, rel=1e-12)
    best = line.optimal_step()
    assert line.change(best) <= min(map(line.change, np.geomspace(1e-3, 1e3, 400))) < 0
    assert line.optimal_step(limit=best / 2) == pytest.approx(best / 2)
