from dataclasses import replace

import pytest
from petsc4py import PETSc
from support.options import petsc_options
from support.problems import PAPER, accuracy, bao, box, cubes

import gpfem
from gpfem.spaces.lagrange import preconditioners

pytestmark = pytest.mark.parallel

# The Gaussian is stationary to 1e-5, and the lowest state lies in the narrow well far below it.
HIDDEN_WELL = bao("x^2/2 - 80*exp(-50*(x-8)^2)", 0, 0, box(10, 1))
FROM_THE_GAUSSIAN = {"initial": "exp(-x^2/2)", "starts": 1, "tolerance": 1e-5}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gpfem_hessian_pc_type": "lu"},
        {"gpfem_hessian_pc_type": "redundant"},
        {"gpfem_hessian_pc_factor_mat_solver_type": "superlu_dist", "gpfem_hessian_pc_type": "lu"},
        {"gpfem_sealed_pc_type": "lu"},
        {"gpfem_eigen_eps_target": 55},
        {"gpfem_eigen_eps_largest_real": ""},
        {"gpfem_eigen_eps_tol": 100},
    ],
    ids=str,
)
def test_no_option_has_a_saddle_certified(options):
    with petsc_options(**options):
        saddle = gpfem.solve(HIDDEN_WELL, cubes(100, 6), method="newton", **FROM_THE_GAUSSIAN)
        lowest = gpfem.solve(HIDDEN_WELL, cubes(100, 6), **FROM_THE_GAUSSIAN)
    assert saddle.energy == pytest.approx(0.5)
    assert saddle.summary["stability"]["verdict"] == "saddle"
    assert lowest.energy == pytest.approx(-12.64, abs=0.005)
    assert lowest.summary["stability"]["verdict"] == "minimum"


def test_a_spectrum_begins_at_its_bottom_with_any_factorisation():
    saddle = gpfem.solve(HIDDEN_WELL, cubes(100, 6), method="newton", **FROM_THE_GAUSSIAN)
    with petsc_options(gpfem_spectrum_pc_type="lu"):
        assert saddle.spectrum("hessian", 1).eigenvalues[0] == pytest.approx(-12.64, abs=0.005)


def test_a_factorisation_that_fails_is_not_taken_for_an_indefinite_one():
    # MUMPS takes this for a limit of 1 MB.
    with (
        petsc_options(gpfem_hessian_mat_mumps_icntl_23=1),
        pytest.raises(gpfem.SolverError, match="lack of memory"),
    ):
        gpfem.solve(PAPER, cubes(16, 6), method="newton")


def test_a_converged_state_that_is_unchecked_comes_with_a_warning():
    summary = gpfem.solve(PAPER, cubes(8, 5), method="cg", initial="vortex", tolerance=0.2).summary
    assert summary["converged"] and summary["stability"]["verdict"] == "unchecked"
    assert any("unchecked" in warning for warning in summary["warnings"])


def test_solver_defaults_do_not_outlive_their_solve():
    gpfem.solve(bao("r^2/2", 10, 0.3), accuracy(1e-4), starts=1).spectrum("bogoliubov", 1)
    assert not [name for name in PETSc.Options().getAll() if name.startswith("gpfem")]


@pytest.mark.long
def test_a_trap_off_the_axis_has_the_turning_mode_and_frequencies_of_a_centred_one(folder):
    pair = "((x - c + i*y)^2 - 1) * exp(-((x - c)^2 + y^2)/6 + 0.7*i*c*y)"
    results = []
    for shift in (0, 1):
        model = bao(f"((x - {shift})^2 + y^2)/2", 40, 0.7)
        model = replace(model, parameters={"c": shift / (1 - 0.7**2)})
        results.append(gpfem.solve(model, accuracy(1e-5), initial=pair, starts=1))
    centred, shifted = results
    assert shifted.energy == pytest.approx(centred.energy - 0.49 / (2 * 0.51), abs=1e-5)
    assert shifted.summary["stability"]["verdict"] == "degenerate-minimum"
    expected = centred.spectrum("bogoliubov", 4).eigenvalues
    assert expected.min() > 0.01
    assert shifted.spectrum("bogoliubov", 4).eigenvalues == pytest.approx(expected, abs=1e-4)

    def trap(x):
        return ((x[0] - 1) ** 2 + x[1] ** 2) / 2

    model = bao(trap, 40, 0.7, {"bounds": shifted.summary["space"]["bounds"]})
    gpfem.solve(model, cubes(8, 7), initial=shifted, output=folder, plots=False)
    assert gpfem.load(folder).stability()["verdict"] == "degenerate-minimum"


def test_the_verdict_takes_no_option_for_the_mass_matrix():
    with petsc_options(gpfem_mass_ksp_atol=1e3):
        summary = gpfem.solve(bao("r^2/2", 100, 0.8), accuracy(1e-4), starts=1).summary
    assert summary["stability"]["verdict"] == "degenerate-minimum"


@pytest.mark.parametrize(
    ("model", "initial", "verdict"),
    [
        (bao("(x^2 + 2*y^2)/2", 40, 0.7, box(6)), "vortex", "minimum"),
        (PAPER, "gaussian", "saddle"),
        (bao("r^2/2", 40, 0.7, box(6)), "((x + i*y)^2 - 1) * exp(-r^2/6)", "degenerate-minimum"),
        (bao("(x^2 + 9*y^2)/2", 200, 0, box(8)), "gaussian", "minimum"),
        (bao("(x^2 + 9*y^2)/2", 20, 0, box(6)), "x * exp(-r^2)", "saddle"),
    ],
)
def test_the_verdict_needs_no_factorisation(model, initial, verdict, monkeypatch):
    result = gpfem.solve(model, cubes(8, 8), method="cg", initial=initial, tolerance=1e-7)
    monkeypatch.setattr(preconditioners, "_FACTORISED", {2: 0})
    monkeypatch.setattr(preconditioners, "_MOST_CONDENSED", 0)
    factorised, iterated = dict(result.summary["stability"]), result.stability()
    assert factorised.pop("verdict") == iterated.pop("verdict") == verdict
    for name, gap in factorised.items():
        assert iterated[name] == (gap and pytest.approx(gap, rel=1e-2, abs=1e-5))


def test_an_empty_well_is_seen_with_no_factorisation(monkeypatch):
    model = bao("r^2/2 - 80*exp(-10*((x - 8)^2 + y^2))", 0, domain={"bounds": [[-6, 10], [-6, 6]]})
    result = gpfem.solve(
        model, cubes(12, 8), method="newton", initial="exp(-r^2/2)", tolerance=1e-3
    )
    monkeypatch.setattr(preconditioners, "_FACTORISED", {2: 0})
    monkeypatch.setattr(preconditioners, "_MOST_CONDENSED", 0)
    assert result.energy == pytest.approx(1) and result.stability()["verdict"] == "saddle"
