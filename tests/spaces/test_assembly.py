import numpy as np
import pytest
from support.problems import energy_on, uneven_grid, wavy

from gpfem.energy.solvers import solver_for, stored_operator
from gpfem.forms import operators
from gpfem.meshing.grid import grid
from gpfem.meshing.round import round_skeleton
from gpfem.problem.field import Field
from gpfem.problem.spec import Round
from gpfem.spaces.lagrange import space as lagrange
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.space import Workload

pytestmark = pytest.mark.parallel


# Every kind of operation that a density might use.
UNUSUAL = {
    "powers": "n1^2.5 + n2^1.7 + n*sqrt(1 + n1*n2) + n1/(2 + n2) + n1*2^n2",
    "functions": "log(1 + n1)*exp(-n2) + n*(erf(n) + sech(n1) + sinh(n2) + atan2(n1, 1 + n2))",
    "pieces": "where(0 < n1 < 0.05, n1^2, 0.05*n1) + n*max(n1, 0.1) + tanh(n)*abs(n1 - n2)",
}


CASES = {
    "triangles": (lambda: uneven_grid("triangle", 2), 2, {}),
    "curved quadrilaterals": (
        lambda: round_skeleton(Round("disc", 2.0), "quadrilateral", (4,)).curved(3),
        3,
        {},
    ),
    "hexahedra": (lambda: uneven_grid("hexahedron", 3, 3), 2, {}),
    "two components and an unusual density": (
        lambda: uneven_grid("triangle", 2),
        1,
        {"beta": [[30, 8], [8, 20]], "fractions": (0.6, 0.4), "terms": UNUSUAL},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_tabulated_assembly_equals_compiled(name, monkeypatch):
    make, degree, model = CASES[name]
    outcomes = []
    for highest in (0, 8):
        monkeypatch.setattr(lagrange, "_HIGHEST_COMPILED_DEGREE", highest)
        energy = energy_on(make(), degree, **model)
        point, v = energy.point(wavy(energy.space, 1)), wavy(energy.space, 2)
        solver = solver_for(energy, operators.hessian, "test_", Workload.MANY_SOLVES)
        solver.update(point.u, 0.3)
        images = [solver.form(v), stored_operator(energy, operators.hessian, point.u, 0.3)(v)]
        line = energy.nonlinear[0].along(point.u, v, 0.7)
        lumped = energy.manifold.lumped_mass
        outcomes.append(np.concatenate([[point.energy], point.residual, *images, line, lumped]))
    assert np.abs(outcomes[0]).max() > 1
    assert outcomes[0] == pytest.approx(outcomes[1], abs=1e-11, rel=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_jump_inside_cells_is_integrated_accurately(cell):
    radius = 0.6
    step = Field(lambda x: 1.0 * (np.hypot(*x.T) < radius), False, "")
    energy = energy_on(grid(cell, [np.linspace(-1, 1, 6)] * 2), 4, step, beta=0.0, omega=0.0)
    rule, every = Quadrature(energy.space.mesh, 16), slice(None)
    x, masses = rule.points(every)[..., 0], energy.potentials[0].values * rule.weights(every)
    moments = energy.space.comm.allreduce(np.array([(masses * x**k).sum() for k in (0, 4)]))
    assert moments == pytest.approx([np.pi * radius**2, np.pi * radius**6 / 8], abs=3e-6)


@pytest.mark.parametrize(
    ("cell", "count", "degree"), [("triangle", 48, 1), ("quadrilateral", 8, 6)]
)
def test_the_residual_norm_means_the_same_on_every_mesh(cell, count, degree):
    flat = Field(lambda x: 0 * x[:, 0], True, "")
    energy = energy_on(grid(cell, [np.linspace(-6, 6, count + 1)] * 2), degree, flat, 0.0, 0.0)
    point = energy.point(energy.space.interpolate(lambda x: np.exp(-np.vecdot(x, x) / 2)))
    # For the Gaussian, −Δu − λu = (1 − r²)u, whose L² norm is 1.
    assert point.residual_norm == pytest.approx(1, rel=0.03)
