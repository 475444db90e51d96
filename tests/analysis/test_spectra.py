from mpi4py import MPI

import numpy as np
import pytest
from scipy.linalg import eigh, eigvals, null_space
from support.dense import DenseP1
from support.options import petsc_options
from support.problems import PAPER, PAPER_PLATEAU, bao, box, cubes, henning, triangles
from support.results import without_estimates

import gpfem
from gpfem.spaces.lagrange import preconditioners

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def tiny():
    """A result, and its four spectra by dense linear algebra."""
    result = gpfem.solve(
        henning("x^2 + 1.3*y^2 + 0.2*x + 0.1", 30, 1.4, box(4)),
        triangles(10),
        initial="vortex",
        starts=1,
    )
    dense = DenseP1(4, 10)
    values = result._stored.state.at(dense.nodes)[0]
    mass, linearized, hessian = dense.operators(
        lambda x, y: x**2 + 1.3 * y**2 + 0.2 * x + 0.1, 30, 1.4, values
    )
    u, times_i = np.r_[values.real, values.imag], np.kron([[0, -1], [1, 0]], np.eye(len(values)))
    tangent, horizontal = null_space([mass @ u]), null_space([mass @ u, mass @ times_i @ u])
    curvature = hessian - (u @ linearized @ u) * mass

    def on(basis, *matrices):
        return [basis.T @ matrix @ basis for matrix in matrices]

    mu = eigh(*on(horizontal, linearized - curvature, linearized))[0]
    frequencies = eigvals(curvature, times_i @ mass).imag
    return result, {
        "linearized": eigh(linearized, mass)[0],
        "hessian": eigh(*on(tangent, hessian, mass))[0],
        "weighted": mu[np.argsort(-abs(mu))],
        "bogoliubov": np.sort(frequencies[frequencies > 1e-3]),
    }


@pytest.mark.parametrize("operator", ["linearized", "hessian", "weighted", "bogoliubov"])
@pytest.mark.parametrize("route", ["factorisation", "multigrid"])
def test_spectra_equal_a_dense_computation(tiny, operator, route, monkeypatch):
    if route == "multigrid":
        monkeypatch.setattr(preconditioners, "_COARSEST", {2: 40})
        monkeypatch.setattr(preconditioners, "_FACTORISED", {2: 40})
    result, expected = tiny
    without_estimates(result, monkeypatch)
    count = 140 if (operator, route) == ("weighted", "factorisation") else 7
    spectrum = result.spectrum(operator, count)
    assert spectrum.eigenvalues == pytest.approx(expected[operator][:count], abs=1e-7)
    assert spectrum.warnings == []
    assert count == 7 or spectrum.eigenvalues.min() < 0


@pytest.mark.parametrize("operator", ["linearized", "hessian", "weighted", "bogoliubov"])
def test_a_whole_spectrum_and_no_more(operator):
    result = gpfem.solve(henning("x^2 + 0.2*x", 5, 0, box(2)), triangles(4))
    size = {"linearized": 18, "hessian": 17, "weighted": 16, "bogoliubov": 8}[operator]
    values = result.spectrum(operator, size).eigenvalues
    assert len(values) == size and (operator == "weighted" or values.min() > 0.1)
    with pytest.raises(gpfem.InputError, match=f"only {size}"):
        result.spectrum(operator, size + 1)


def test_the_paper_on_64_cells(paper_64, monkeypatch):
    without_estimates(paper_64, monkeypatch)
    linearized = paper_64.spectrum("linearized", 23).eigenvalues[[0, 3, 15, 16, 22]]
    assert linearized == pytest.approx(
        [3.819980521, 3.935312247, 4.521303000, 4.576281458, 5.088147920], abs=1e-7
    )
    hessian = paper_64.spectrum("hessian", 5).eigenvalues
    assert hessian == pytest.approx(
        [4.507380099, 4.520136859, 4.531781677, 4.540454014, 4.550879834], abs=1e-7
    )
    weighted = paper_64.spectrum("weighted", 6).eigenvalues
    assert weighted == pytest.approx(
        [0.997141516, 0.994303439, 0.992425511, 0.989694698, 0.969159473, 0.932130261], abs=1e-7
    )
    assert paper_64.rates().delta_1 == pytest.approx(1.454652597, abs=1e-7)


def test_rates_obey_the_bounds_of_the_paper(tiny):
    result, expected = tiny
    rates, mu, first = result.rates(), expected["weighted"], result.chemical_potential
    assert (rates.mu_min, rates.mu_max) == pytest.approx((mu.min(), mu.max()), abs=1e-6)
    assert rates.gap == pytest.approx(np.diff(expected["hessian"])[0], abs=1e-7)
    assert (
        -first / (first + rates.delta_1)
        <= rates.mu_min
        < 0
        < rates.mu_max
        <= first / (first + rates.gap)
    )
    assert (
        rates.contraction(0.99 * rates.step_limit) < 1 < rates.contraction(1.01 * rates.step_limit)
    )


@pytest.mark.long
def test_the_observed_rate_is_the_predicted_one():
    step = 1.2
    model = henning("x^2 + 1.3*y^2 + 0.2*x + 0.1", 10, 0.6, box(4))
    state = gpfem.solve(model, cubes(4, 4), starts=1, tolerance=1e-12)
    runs = [
        gpfem.solve(
            model,
            cubes(4, 4),
            method="gradient",
            step=step,
            initial="random",
            reference=state,
            phase_lock=lock,
            tolerance=1e-7,
        )
        for lock in (False, True)
    ]
    assert runs[0].history["rate"][-2] == pytest.approx(state.rates().contraction(step), abs=3e-3)
    assert runs[0].history["distance"][-1] == pytest.approx(runs[0].distance(state), rel=1e-4)
    assert runs[1].history["energy"] == pytest.approx(runs[0].history["energy"], abs=1e-11)
    free, locked = (
        np.abs(run._stored.state.values - state._stored.state.values).max() for run in runs
    )
    assert locked < 1e-6 < 1e-2 < free


def test_at_rest_the_chemical_potential_is_the_lowest_eigenvalue():
    result = gpfem.solve(bao("r^2/2", 50, 0, box(6)), cubes(6, 5))
    lowest = result.spectrum("linearized", 6).eigenvalues
    assert lowest[:2] == pytest.approx([result.chemical_potential] * 2, abs=1e-8)
    assert lowest[2:] == pytest.approx([lowest[2]] * 4, abs=1e-8) and lowest[2] > lowest[1] + 0.1


@pytest.fixture(scope="module")
def plateau():
    return gpfem.solve(PAPER, cubes(10, 6), method="cg", initial="vortex", tolerance=1e-6)


def test_the_plateau_is_a_saddle(plateau):
    assert plateau.energy == pytest.approx(PAPER_PLATEAU, abs=2e-5)
    assert plateau.summary["stability"]["verdict"] == "saddle" and plateau.summary["minima"] == []
    assert "saddle" in plateau.summary["warnings"][0]
    assert plateau.spectrum("hessian", 1).eigenvalues[0] < plateau.chemical_potential - 1e-3
    assert "unstable" in plateau.spectrum("bogoliubov", 4).warnings[0]


@pytest.mark.long
def test_dipole_and_breathing_modes_of_a_vortex_lattice(seven_vortices):
    spectrum = seven_vortices.spectrum("bogoliubov", 30)
    for exact in (0.2, 1.8, 2.0):
        assert np.abs(spectrum.eigenvalues - exact).min() < 1e-4
    assert not spectrum.growth_rates.any() and spectrum.eigenvalues.min() > 1e-2


def test_eigenfunctions_are_normalised_and_written(tiny, folder):
    import dolfinx
    import pyvista
    import ufl

    def mass(function):
        return MPI.COMM_WORLD.allreduce(
            dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.inner(function, function) * ufl.dx))
        )

    result = tiny[0]
    u, v = result.spectrum("bogoliubov", 1).eigenfunction(0)
    assert mass(u) - mass(v) == pytest.approx(1) and mass(v) > 1e-4
    spectrum = result.spectrum("hessian", 2)
    # The lowest mode is iu.
    magnitudes = [
        np.abs(f.x.array.view(complex)) for f in (spectrum.eigenfunction(0), result.state)
    ]
    assert magnitudes[0] == pytest.approx(magnitudes[1], abs=1e-6)
    spectrum.write(folder.with_name("modes.pvd"))
    assert pyvista.get_reader(folder.with_name("modes.pvd")).time_values == [1, 2]


def test_an_unconverged_state_comes_with_a_warning():
    result = gpfem.solve(PAPER, triangles(10), method="gradient", max_iterations=2)
    assert "not converged" in result.spectrum("hessian", 2).warnings[0]


def test_an_eigensolver_that_fails_says_so(paper_64):
    with (
        petsc_options(gpfem_eigen_eps_max_it=1),
        pytest.raises(gpfem.SolverError, match="found only"),
    ):
        paper_64.spectrum("weighted", 4)
