import numpy as np
import pytest
from support.problems import functional_on, uneven_grid, wavy

from gpfem.fem import functional as functional_module
from gpfem.fem.shell import as_function
from gpfem.forms import operators
from gpfem.meshing.grid import grid
from gpfem.meshing.round import round_skeleton
from gpfem.problem.spec import Potential, Round

pytestmark = pytest.mark.parallel

MESHES = {
    "triangles": (lambda: uneven_grid("triangle", 2), 2),
    "curved quadrilaterals": (
        lambda: round_skeleton(Round("disc", 2.0), "quadrilateral", (4,)).curved(3),
        3,
    ),
    "hexahedra": (lambda: uneven_grid("hexahedron", 3, 3), 2),
}


@pytest.mark.parametrize("name", MESHES)
def test_tabulated_assembly_equals_compiled(name, monkeypatch):
    make, degree = MESHES[name]
    outcomes = []
    for highest in (0, 8):
        monkeypatch.setattr(functional_module, "_HIGHEST_COMPILED_DEGREE", highest)
        functional = functional_on(make(), degree)
        space = functional.space
        point, v = functional.point(wavy(space, 1)), wavy(space, 2)
        form = functional.bilinear(operators.shifted_hessian, functional.constant(0.3), space)
        matrix = functional.assembler.matrix(form, space, "aij")()
        operator = functional.assembler.operator(form, space)()
        images = [as_function(a, a.mult)(v) for a in (matrix, operator)]
        outcomes.append(
            np.concatenate([[point.energy], point.residual, *images, operator.getDiagonal().array])
        )
    assert np.abs(outcomes[0]).max() > 1
    assert outcomes[0] == pytest.approx(outcomes[1], abs=1e-11)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_jump_inside_cells_is_integrated_accurately(cell):
    radius = 0.6
    step = Potential(lambda x: 1.0 * (np.hypot(*x.T) < radius), False, "")
    functional = functional_on(
        grid(cell, [np.linspace(-1, 1, 6)] * 2), 4, step, beta=0.0, omega=0.0
    )
    rule = functional.rule
    x = rule.points(slice(None))[..., 0]
    moments = [(functional.potential.values * rule.weights * x**k).sum() for k in (0, 4)]
    moments = functional.space.comm.allreduce(np.array(moments))
    assert moments == pytest.approx([np.pi * radius**2, np.pi * radius**6 / 8], abs=3e-6)


def test_the_residual_norm_means_the_same_on_every_mesh():
    residuals = []
    for cell, count, degree in ("triangle", 48, 1), ("quadrilateral", 8, 6):
        functional = functional_on(
            grid(cell, [np.linspace(-6, 6, count + 1)] * 2),
            degree,
            Potential(lambda x: 0 * x[:, 0], True, ""),
            0.0,
            0.0,
        )
        point = functional.point(
            functional.space.interpolate(lambda x: np.exp(-np.vecdot(x, x) / 2))
        )
        residuals.append(functional.dual_norm(point.residual))
    # For the Gaussian, −Δu − λu = (1 − r²)u, whose L² norm is 1.
    assert residuals == pytest.approx([1, 1], rel=0.03)
