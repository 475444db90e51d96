import numpy as np
import pytest
from support.problems import energy_on, uneven_grid, wavy

from gpfem.analysis.observables import energy_terms
from gpfem.energy.solvers import stored_operator
from gpfem.forms import operators
from gpfem.methods.line_search import Line
from gpfem.problem.terms.dipoles import Dipoles
from gpfem.spaces.space import times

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


def energy_of(energy, u):
    local = energy.integrals(operators.energy_by_term, u).sum()
    return local + sum(kernel.evaluate(u)[0] for kernel in energy.kernels)


def gradient_at(energy, point):
    return point.residual + energy.space.from_values(
        point.multipliers[:, None] * energy.space.values(point.mass)
    )


def taylor_orders(energy):
    space = energy.space
    point, v = energy.point(wavy(space, 1)), 0.2 * wavy(space, 2)
    slope = space.dot(gradient_at(energy, point), v)
    curvature = space.dot(energy.hessian(point.u, 0)(v), v)
    steps = np.array([2e-3, 1e-3])
    changes = np.array([energy_of(energy, point.u + t * v) for t in steps]) - point.energy
    remainders = changes - np.cumsum([0 * steps, steps * slope, steps**2 / 2 * curvature], axis=0)
    return np.log2(remainders[:, 0] / remainders[:, 1])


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


def downhill(energy):
    point = energy.point(wavy(energy.space, 1))
    direction = -0.1 * point.residual / energy.manifold.lumped_mass / point.eigenvalue
    return point, Line(energy, point, direction)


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
