import numpy as np
import pytest
from support.options import petsc_options
from support.problems import PAPER, energy_on, triangles, uneven_grid, wavy

import gpfem
from gpfem.energy.solvers import solver_for
from gpfem.forms import operators
from gpfem.linalg.mumps import Definite
from gpfem.meshing.grid import grid
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.lagrange import preconditioners
from gpfem.spaces.space import Workload

pytestmark = pytest.mark.parallel


@pytest.fixture
def small_coarsest_level(monkeypatch):
    monkeypatch.setattr(preconditioners, "_COARSEST", {2: 100, 3: 100})
    monkeypatch.setattr(preconditioners, "_FACTORISED", {2: 300, 3: 300})


def iterations_of_multigrid(cells, degree):
    energy = energy_on(cells, degree)
    point, exact = energy.point(wavy(energy.space, 1)), wavy(energy.space, 2)
    solver = solver_for(energy, operators.linearized, "test_", Workload.FEW_STEPS)
    # An earlier update must leave no trace.
    solver.update(point.u, 500.0)
    solver.precondition(exact)
    solver.update(point.u, 0.0)
    operator = energy.linearized(point.u, 0.0, 100)
    assert solver.solve(operator, operator(exact), 1e-10) == pytest.approx(exact, abs=1e-7)
    return solver.iterations


def test_geometric_multigrid_takes_no_more_iterations_on_a_finer_grid(small_coarsest_level):
    coarse, fine = (
        iterations_of_multigrid(
            grid("triangle", [np.linspace(-2, 2, n), np.linspace(-2, 2, n + 5)]), 1
        )
        for n in (24, 96)
    )
    assert fine <= coarse + 2 <= 16


def test_algebraic_multigrid_serves_meshes_that_are_no_grid(small_coarsest_level):
    cells = uneven_grid("triangle", 2, 40)
    assert iterations_of_multigrid(Mesh(cells.cell, cells.points, cells.nodes), 1) < 40


def test_matrix_free_multigrid_over_the_degrees(small_coarsest_level):
    assert iterations_of_multigrid(uneven_grid("hexahedron", 3), 5) < 25


@pytest.mark.parametrize(
    ("cell", "degree"), [("quadrilateral", 3), ("quadrilateral", 6), ("triangle", 5)]
)
def test_a_factorisation_inverts_the_form_and_tells_whether_it_is_definite(
    cell, degree, monkeypatch
):
    monkeypatch.setattr(preconditioners, "_FEWEST_CONDENSED", 0)
    energy = energy_on(uneven_grid(cell, 2), degree)
    point, exact = energy.point(wavy(energy.space, 1)), wavy(energy.space, 2)
    solver = solver_for(energy, operators.hessian, "test_", Workload.MANY_SOLVES)
    # The first shift makes even the cells' inner blocks indefinite.
    for shift in -1e4, -3 * point.eigenvalue:
        assert solver.update(point.u, shift) is Definite.NO
    assert solver.update(point.u, 0.0) is Definite.YES
    image = energy.hessian(point.u, 0.0)(exact)
    assert solver.precondition(image) == pytest.approx(exact, abs=1e-10)


def test_a_failed_solve_is_an_error_on_every_rank():
    with (
        petsc_options(gpfem_metric_pc_type="none", gpfem_metric_ksp_max_it=1),
        pytest.raises(gpfem.SolverError, match="gpfem_metric_ failed: it ran out of iterations"),
    ):
        gpfem.solve(PAPER, triangles(16), method="gradient")
