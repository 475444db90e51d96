"""Error estimates and refinement of spectra. docs/validation.md gives the known values' origin."""

import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal
from scipy.special import jn_zeros
from support.problems import COMM, accuracy, bao, box, cubes
from support.results import without_estimates

import gpfem
from gpfem.adapt import next_mesh, rough_modes
from gpfem.analysis import wells
from gpfem.run.spectrum import SpectrumSolver
from gpfem.spaces import choice
from gpfem.spaces.lagrange import preconditioners

pytestmark = pytest.mark.parallel

RING = {"bounds": [0, 2 * np.pi], "periodic": "x"}


def assert_covers(spectrum, exact, wanted=np.inf, rounding=0.0):
    """Each estimate lies above its error, and within the accuracy."""
    errors = abs(spectrum.eigenvalues - exact) - rounding
    assert np.all(errors < spectrum.error_estimates)
    assert np.all(spectrum.error_estimates <= wanted * np.maximum(1, np.abs(exact)))


@pytest.fixture(scope="module")
def oscillator():
    return gpfem.solve(bao("x^2/2", 0))


def test_high_modes_get_a_wider_box_and_a_finer_mesh(oscillator):
    before = oscillator._stored.state
    spectrum = oscillator.spectrum("bogoliubov", 20)
    assert_covers(spectrum, np.arange(1, 21), 1e-4)
    assert spectrum.warnings == [] and oscillator._stored.state is before
    u, _ = spectrum.eigenfunction(19)
    assert COMM.allreduce(u.function_space.mesh.geometry.x[:, 0].max(), max) > 8


def test_a_uniform_gas_has_bogoliubovs_dispersion():
    gas = gpfem.solve(bao(0, 6 * np.pi, domain=RING))
    kinetic = np.repeat(np.arange(1, 11), 2) ** 2 / 2
    assert_covers(gas.spectrum("bogoliubov", 20), np.sqrt(kinetic * (kinetic + 6)), 1e-4)


@pytest.mark.long
def test_the_modes_of_a_round_trap():
    spectrum = gpfem.solve(bao("r^2/2", 100)).spectrum("bogoliubov", 7)
    assert_covers(spectrum, [1, 1, 1.464315, 1.464315, 1.899635, 1.899635, 2], 1e-4, 5e-7)


@pytest.mark.parametrize(
    ("operator", "exact"),
    [
        ("linearized", np.repeat(np.arange(8) + 0.5, 2)),
        ("hessian", np.repeat(np.arange(8) + 0.5, 2)[1:]),
        ("weighted", np.repeat(0.5 / (np.arange(1, 4) + 0.5), 2)),
    ],
)
def test_the_other_operators_refine_only_if_asked(oscillator, operator, exact):
    stored = oscillator.spectrum(operator, len(exact))
    assert_covers(stored, exact)
    assert stored.error_estimates.max() > 1e-7 and stored.warnings == []
    assert_covers(oscillator.spectrum(operator, len(exact), accuracy=1e-7), exact, 1e-7)


def test_with_cells_the_values_stay_those_of_the_space():
    # Linear elements have the levels 3(1 − cos kh)/(2 + cos kh)/h².
    result = gpfem.solve(bao(0, 0, domain={"bounds": [0, np.pi]}), cubes(16, 1))
    waves, h = np.arange(1, 5), np.pi / 16
    levels = 3 * (1 - np.cos(waves * h)) / (2 + np.cos(waves * h)) / h**2
    spectrum = result.spectrum("bogoliubov", 3)
    assert spectrum.eigenvalues == pytest.approx(levels[1:] - levels[0], abs=1e-8)
    assert_covers(spectrum, (waves[1:] ** 2 - 1) / 2)
    assert spectrum.warnings == []
    [warning] = result.spectrum("bogoliubov", 3, accuracy=0.1).warnings
    assert "not met for mode 3," in warning and "discretization.cells" in warning


def test_where_the_energy_has_no_estimate_no_eigenvalue_has(monkeypatch):
    monkeypatch.setattr(next_mesh, "_LARGEST_UNASKED_ESTIMATE", 0)
    result = gpfem.solve(bao("x^2/2", 5, domain=box(6, 1)), cubes(8, 4))
    spectrum = result.spectrum("bogoliubov", 1)
    assert spectrum.error_estimates is None and spectrum.warnings == []
    assert "unchecked" in result.spectrum("bogoliubov", 1, accuracy=1e-3).warnings[0]


def test_the_estimate_covers_a_curved_wall():
    disc = gpfem.solve(bao(0, 0, domain={"shape": "disc", "radius": 1}), cubes(3, 3))
    ground, dipole = (jn_zeros(order, 1)[0] ** 2 / 2 for order in (0, 1))
    assert_covers(disc.spectrum("bogoliubov", 2), [dipole - ground] * 2)


def test_modes_in_a_well_beyond_the_box_are_found():
    result = gpfem.solve(bao("min(x^2/2, (x - 20)^2/2 + 1.3)", 0))
    assert result.summary["space"]["bounds"][0][1] < 10
    assert_covers(result.spectrum("bogoliubov", 3), [1, 1.3, 2], 1e-4)
    assert_covers(result.spectrum("linearized", 6), np.repeat([0.5, 1.5, 1.8], 2))


def levels_with_bump(height, place, width):
    """The two lowest levels of the 1D oscillator plus a Gaussian, by finite differences."""
    x, h = np.linspace(-8, 10, 18001, retstep=True)
    diagonal = 1 / h**2 + x**2 / 2 + height * np.exp(-(((x - place) / width) ** 2))
    beside = np.full(len(x) - 1, -0.5 / h**2)
    return eigh_tridiagonal(diagonal, beside, select="i", select_range=(0, 1))[0]


def with_dimple(depth, place):
    """The oscillator with a narrow well, and its two lowest levels."""
    levels = levels_with_bump(-depth, place, 0.3)
    return bao(f"x^2/2 - {depth} * exp(-((x - {place})/0.3)^2)", 0), levels


@pytest.mark.parametrize("depth", [19.9, 20.58], ids=["a mode", "the ground state"])
def test_a_narrow_well_in_a_wide_cell_is_not_missed(depth):
    model, levels = with_dimple(depth, 5)
    result = gpfem.solve(model, accuracy(1e-3))
    assert result.energy == pytest.approx(levels[0], abs=1e-3)
    assert_covers(result.spectrum("bogoliubov", 1), np.diff(levels), 1e-4, 2e-5)


def test_a_state_that_becomes_another_on_finer_meshes_is_told(monkeypatch):
    model, levels = with_dimple(20.58, 5)
    with monkeypatch.context() as blind:
        blind.setattr(wells, "_EMPTY", 0)
        blind.setattr(wells, "_EMPTY_IF_DEEPEST", 0)
        result = gpfem.solve(model, accuracy(1e-3))
    assert result.energy > levels[0] + 0.01
    [warning] = result.spectrum("bogoliubov", 1).warnings
    assert f"has become another, with E = {str(levels[0])[:5]}" in warning


def test_two_shifts_in_a_magnetic_field_leave_the_cyclotron_mode(monkeypatch):
    model = bao("r^2/2", -5.6, 1, box(4))
    result = gpfem.solve(model, cubes(10, 7), starts=1, initial="exp(-2*r^2)")
    without_estimates(result, monkeypatch)
    # The other is the breathing mode, which any cloud in 2D has at twice the trap's frequency.
    assert result.spectrum("bogoliubov", 2).eigenvalues == pytest.approx([2, 2], abs=0.02)


@pytest.fixture
def as_if_too_large_to_factorise(monkeypatch):
    monkeypatch.setattr(choice, "is_factorisable", lambda *_: False)
    monkeypatch.setattr(choice, "is_condensable", lambda *_: False)
    monkeypatch.setattr(rough_modes, "_FEWEST_UNKNOWNS", 0)
    monkeypatch.setattr(rough_modes, "_MOST_OF_UNKNOWNS", np.inf)


@pytest.mark.usefixtures("as_if_too_large_to_factorise")
@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (bao("r^2/2", 100), [1, 1, 1.464315, 1.464315]),
        # These need a wider box.
        (bao("(x^2 + 25*y^2)/2", 0), [1, 2, 3, 4]),
    ],
    ids=["repulsive", "ideal"],
)
def test_grids_take_the_place_of_large_spaces(model, exact, monkeypatch):
    result = gpfem.solve(model)
    monkeypatch.delattr(SpectrumSolver, "refined")
    spectrum = result.spectrum("bogoliubov", len(exact))
    assert_covers(spectrum, exact, 1e-4, 5e-7)
    assert spectrum.warnings == []
    u, v = (function.x.array.size for function in spectrum.eigenfunction(0))
    assert u == v > 0


@pytest.mark.usefixtures("as_if_too_large_to_factorise")
def test_a_barrier_between_the_points_of_a_grid_is_not_missed():
    # It stands on the state's node.
    levels = levels_with_bump(1, 0, 0.04)
    model = bao("(x^2 + 9*y^2)/2 + exp(-(x/0.04)^2)", 0)
    result = gpfem.solve(model, accuracy(1e-4), target="stationary", initial="x * exp(-r^2/2)")
    assert_covers(result.spectrum("bogoliubov", 1, accuracy=1e-3), -np.diff(levels), 1e-3)


@pytest.mark.usefixtures("as_if_too_large_to_factorise")
def test_grids_keep_to_the_limit_on_the_unknowns(monkeypatch):
    result = gpfem.solve(bao("r^2/2", 100, domain=box(7)), accuracy(1e-3, max_unknowns=2500))
    monkeypatch.delattr(SpectrumSolver, "refined")
    spectrum = result.spectrum("bogoliubov", 2, accuracy=1e-8)
    assert_covers(spectrum, [1, 1])
    assert "max_unknowns" in spectrum.warnings[0]


def test_free_modes_are_told_from_bound_ones(monkeypatch):
    monkeypatch.setitem(next_mesh.WIDEST, 1, 2)
    # The well of Pöschl and Teller has the levels −2 and −1/2, and a continuum from 0.
    spectrum = gpfem.solve(bao("-3/cosh(x)^2", 0)).spectrum("bogoliubov", 2)
    assert_covers(spectrum, [1.5, 2])
    assert spectrum.error_estimates[0] < 1.5e-4
    assert "nothing but the box holds mode 2." in spectrum.warnings[0]
    assert "not met for mode 2," in spectrum.warnings[1]


def test_a_limit_on_the_unknowns_gives_a_warning():
    result = gpfem.solve(bao("x^2/2", 0), accuracy(1e-6, max_unknowns=100))
    spectrum = result.spectrum("bogoliubov", 8, accuracy=1e-8)
    assert_covers(spectrum, np.arange(1, 9))
    assert "max_unknowns" in spectrum.warnings[0]


def test_a_python_potential_has_estimates_only_while_it_is_at_hand(folder):
    model = bao(lambda x: x[0] ** 2 / 2, 10, domain={"dimension": 1})
    result = gpfem.solve(model, output=folder, plots=False)
    assert_covers(result.spectrum("bogoliubov", 1), [1], 1e-4)
    loaded = gpfem.load(folder).spectrum("bogoliubov", 1)
    assert loaded.error_estimates is None and "Python function" in loaded.warnings[0]


@pytest.mark.parametrize("wanted", [0, -1e-3, 1, float("nan"), "1e-3"])
def test_a_bad_accuracy_is_refused(oscillator, wanted):
    with pytest.raises(gpfem.InputError, match=r"^accuracy: must lie"):
        oscillator.spectrum("bogoliubov", 1, accuracy=wanted)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        # Copies of a frequency, a negative one, and one that grows.
        (bao("r^2/2", 20, domain=box(5)), {"initial": "x * exp(-r^2/2)", "target": "stationary"}),
        # A flat direction, whose two eigenvalues are all but 0.
        (bao("r^2/2", 60, 0.75, box(6)), {"starts": 1}),
        # A fast current, with many negative curvatures.
        (bao(0, 3, domain=RING), {"initial": "exp(4*i*x)", "target": "stationary"}),
        # A space that the basis outgrows.
        (bao("x^2/2", 10, domain=box(4, 1)), {}),
    ],
    ids=["saddle", "lattice", "current", "tiny"],
)
def test_davidsons_method_agrees_with_a_factorisation(model, options, monkeypatch):
    result = gpfem.solve(model, cubes(4, 6), **options)
    without_estimates(result, monkeypatch)
    expected = result.spectrum("bogoliubov", 5)
    monkeypatch.setattr(preconditioners, "can_factorise", lambda nodes: nodes.degree < 6)
    spectrum = result.spectrum("bogoliubov", 5)
    assert spectrum.eigenvalues == pytest.approx(expected.eigenvalues, abs=1e-6)
    assert np.sort(spectrum.growth_rates) == pytest.approx(np.sort(expected.growth_rates), abs=1e-6)
    assert expected.growth_rates.any() == options.get("initial", "").startswith("x")
