"""A user's options for the linear solvers change the way to a result, and not the result."""

import pytest
from support.options import petsc_options
from support.problems import bao, box, cubes

import gpfem

pytestmark = pytest.mark.parallel

MODEL = bao("(x^2 + 1.3*y^2)/2", 30, 0.7, box(5))
OPTIONS = [
    ("ksp_type", "minres"),
    ("ksp_type", "gmres"),
    ("ksp_max_it", "unlimited"),
    ("ksp_rtol", "determine"),
]


def solve(**options):
    return gpfem.solve(MODEL, cubes(4, 3), initial="vortex", starts=1, **options)


@pytest.fixture(scope="module")
def plain():
    return solve()


@pytest.mark.parametrize(("name", "value"), OPTIONS)
@pytest.mark.parametrize(("prefix", "method"), [("hessian", "auto"), ("metric", "cg")])
def test_a_solve(plain, prefix, method, name, value):
    with petsc_options(**{f"gpfem_{prefix}_{name}": value}):
        result = solve(method=method, tolerance=1e-6)
    assert result.converged and result.energy == pytest.approx(plain.energy, abs=1e-10)


@pytest.mark.parametrize(
    ("operator", "option", "value"),
    [
        ("hessian", "gpfem_spectrum_ksp_type", "minres"),
        ("bogoliubov", "gpfem_bogoliubov_pc_type", "bjacobi"),
    ],
)
def test_a_spectrum(plain, operator, option, value):
    expected = plain.spectrum(operator, 2).eigenvalues
    with petsc_options(**{option: value}):
        assert plain.spectrum(operator, 2).eigenvalues == pytest.approx(expected, abs=1e-7)


def test_a_value_that_petsc_cannot_read_is_named():
    with (
        petsc_options(gpfem_hessian_ksp_max_it="many"),
        pytest.raises(gpfem.SolverError, match=r"gpfem_hessian_.*many"),
    ):
        solve()
