"""Excited states. docs/validation.md gives the origin of the known values."""

import numpy as np
import pytest
from support.problems import accuracy, assert_meets, bao, box, cubes
from support.results import without_estimates

import gpfem
from gpfem.search.stationary.approach import Approach
from gpfem.spaces.lagrange import preconditioners

pytestmark = pytest.mark.parallel

GAUSSIAN = " * exp(-r^2/2)"
LINE = bao("x^2/2", 31.371)
RING = {"bounds": [0, 2 * np.pi], "periodic": "x"}
LONG = pytest.mark.long


def stationary(model, start, *more, **options):
    return gpfem.solve(model, *more, initial=start, target="stationary", **options)


@pytest.mark.parametrize(
    ("model", "start", "energy", "index", "modes"),
    [
        (LINE, "x", 4.74370130, 2, [-0.743194, 1, 1.796862]),
        (LINE, "(2*x^2 - 1)", 5.55716220, 4, [-1.948672, -0.769636, 1, 1.848995]),
        pytest.param(
            bao("r^2/2", 100), "(x + i*y)", 4.36892171, 2, [-0.341956, 1, 1, 1.157566], marks=LONG
        ),
        pytest.param(bao("(x^2 + 1.44*y^2)/2", 50), "x", 3.98294000, 4, [], marks=LONG),
    ],
    ids=["one node", "two nodes", "vortex", "nodal line"],
)
def test_a_saddle_is_an_answer(model, start, energy, index, modes):
    result = stationary(model, start + GAUSSIAN)
    assert_meets(result, energy, rounding=1e-8)
    stability = result.summary["stability"]
    assert (stability["verdict"], stability["index"]) == ("saddle", index)
    assert result.summary["warnings"] == [] and result.summary["minima"] == []
    if modes:
        spectrum = result.spectrum("bogoliubov", len(modes))
        assert np.all(abs(spectrum.eigenvalues - modes) - 5e-7 < spectrum.error_estimates)
        assert spectrum.error_estimates.max() < 1e-4


@pytest.mark.long
def test_a_doubly_charged_vortex_has_a_growing_mode():
    result = stationary(bao("r^2/2", 10), "(x + i*y)^2" + GAUSSIAN)
    assert_meets(result, 3.28087973, rounding=1e-8)
    assert result.summary["vortices"]["charges"] == [2]
    spectrum = result.spectrum("bogoliubov", 12)
    grows = spectrum.growth_rates > 0
    assert spectrum.eigenvalues[grows] == pytest.approx([-2.005966, 2.005966], abs=1e-5)
    assert spectrum.growth_rates[grows] == pytest.approx([0.113813] * 2, abs=1e-5)
    assert "is dynamically unstable" in spectrum.warnings[0] and len(spectrum.warnings) == 2


def test_modes_that_leave_out_a_negative_one_say_so():
    spectrum = stationary(LINE, "(2*x^2 - 1)" + GAUSSIAN).spectrum("bogoliubov", 2)
    assert "account for 2 of the state's 4" in spectrum.warnings[-1]


@pytest.mark.parametrize("route", ["factorisation", "multigrid"])
def test_a_level_of_the_oscillator_has_two_negative_curvatures_for_each_below(route, monkeypatch):
    if route == "multigrid":
        monkeypatch.setattr(preconditioners, "_FACTORISED", {1: 60})
    result = stationary(bao("x^2/2", 0, domain=box(8, 1)), "(x^3 - x) * exp(-x^2/3)", cubes(12, 6))
    assert result.energy == pytest.approx(3.5, abs=result.summary["energy_error_estimate"])
    assert result.stability() == pytest.approx(result.summary["stability"], abs=1e-5)
    assert result.stability()["index"] == 6
    assert result.stability()["gap"] == pytest.approx(-3, abs=1e-4)


@pytest.mark.long
def test_a_degenerate_level_keeps_the_state_that_was_meant():
    result = stationary(bao("r^2/2", 0), "(x + i*y)^2" + GAUSSIAN)
    assert_meets(result, 3, rounding=0)
    assert result.summary["angular_momentum"] == pytest.approx(2, abs=1e-4)


def test_a_current_round_a_ring_keeps_its_winding():
    result = stationary(bao(0, 10, domain=RING), "exp(2*i*x) * (1 + 0.3*cos(x))")
    assert_meets(result, 2 + 10 / (4 * np.pi), rounding=0)


def test_a_component_keeps_its_own_node():
    # With no coupling between them, each has half of the atoms at twice the β.
    model = bao("x^2/2", [[62.742, 0], [0, 0]])
    result = stationary(model, ["x" + GAUSSIAN, "exp(-x^2)"])
    assert_meets(result, (4.74370130 + 0.5) / 2, rounding=1e-8)


def test_the_couplings_are_raised_where_nothing_else_leads_there(monkeypatch):
    monkeypatch.setattr(Approach, "_relaxed", lambda self, equation, start: start)
    monkeypatch.setattr(Approach, "_highest_stretch", lambda self, equation, start: start)
    monkeypatch.setattr("gpfem.methods.stationary._MOST_STEPS", 4)
    result = stationary(LINE, "(2*x^2 - 1)" + GAUSSIAN)
    assert_meets(result, 5.55716220, rounding=1e-8)
    # The linear problem was on the way.
    assert abs(result.history["energy"] - 2.5).min() < 1e-6


@pytest.mark.long
def test_a_pair_of_vortices_finds_its_distance():
    start = "(x - 1 + i*y) * (x + 1 - i*y)" + GAUSSIAN
    summary = stationary(bao("r^2/2", 100), start, accuracy(1e-4)).summary
    assert summary["converged"] and summary["vortices"]["charges"] == [-1, 1]
    assert abs(summary["observables"]["virial_defect"]) < 1e-4


@pytest.mark.long
def test_a_vortex_ring_keeps_its_ring():
    model = bao("(x^2 + y^2 + 4*z^2)/2", 40)
    start = "(x^2 + y^2 - 1 + 2*i*z) * exp(-(x^2 + y^2 + 2*z^2)/2)"
    summary = stationary(model, start, accuracy(1e-2)).summary
    assert summary["converged"] and summary["stability"]["verdict"] == "saddle"
    [ring] = np.array(summary["vortices"]["lines"])
    assert ring[0] == pytest.approx(ring[-1]) and abs(ring[:, 2]).max() < 0.02
    assert np.ptp(np.hypot(ring[:, 0], ring[:, 1])) < 0.03


@pytest.mark.long
def test_a_vortex_withstands_more_attraction_than_a_ground_state():
    summary = stationary(bao("r^2/2", -10), "vortex", accuracy(1e-4)).summary
    assert summary["converged"] and summary["vortices"]["charges"] == [1]
    assert abs(summary["observables"]["virial_defect"]) < 1e-3


def test_a_state_that_does_not_exist_is_lost():
    # So weak an interaction cannot make up for the levels of x and y lying so far apart.
    result = stationary(bao("(x^2 + 4*y^2)/2", 1, domain=box(5)), "vortex", cubes(3, 6))
    assert (result.converged, result.summary["stop_reason"]) == (False, "lost")
    assert np.isnan(result.energy) and "in place of 1 vortex" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("model", "start", "loss"),
    [
        (
            bao("x^2/2", [[10, 8], [8, 6]], fractions="free"),
            ["x" + GAUSSIAN, "exp(-x^2/2)"],
            "no atoms in component 1",
        ),
        (bao("300*exp(-4*(x - pi)^2)", 20, domain=RING), "exp(i*x)", "in place of a winding of 1"),
    ],
    ids=["a component empties", "a barrier cuts the ring"],
)
def test_the_ground_state_does_not_pass_for_an_excited_one(model, start, loss):
    summary = stationary(model, start).summary
    assert summary["stop_reason"] == "lost" and loss in summary["warnings"][0]


def test_solitons_on_a_ring_may_be_anywhere():
    result = stationary(bao(0, 5, domain=RING), "sin(x - 0.2)")
    spectrum = result.spectrum("bogoliubov", 3)
    assert abs(spectrum.eigenvalues + 1j * spectrum.growth_rates).min() > 0.1
    assert not any("ask for more" in warning for warning in spectrum.warnings)


def test_slowly_growing_modes_are_not_passed_over(monkeypatch):
    # With attraction, the long waves of a lattice grow, the longest the most slowly.
    model = bao("8*sin(x)^2", -2, domain={"bounds": [0, 16 * np.pi], "periodic": "x"})
    result = stationary(model, "exp(-2*sin(x)^2)", cubes(32, 4))
    without_estimates(result, monkeypatch)
    few, every = (result.spectrum("bogoliubov", count).growth_rates for count in (2, 15))
    assert every.min() > 0 and few == pytest.approx(np.sort(every)[:2], abs=1e-8)


def test_a_gap_soliton_may_have_more_nodes_in_its_tail():
    # The energy is that of Newton's method on Gauss–Lobatto elements in NumPy.
    model = bao("5*sin(pi*x/2)^2", 2, domain=box(11, 1))
    result = stationary(model, "exp(-1.7*x^2) - 0.15*exp(-1.7*(abs(x) - 2)^2)")
    assert_meets(result, 2.829665, rounding=5e-7)


def test_a_cloud_that_leaves_its_well_says_so():
    model = bao("x^2/2 + 6*exp(-2*x^2)", 3)
    trapped = stationary(model, "exp(-(x - 1.5)^2) - 0.2*exp(-(x + 1.5)^2)").summary
    assert trapped["observables"]["centre"][0] > 1 and trapped["warnings"] == []
    # With no node, only the ground state is stationary.
    spread = stationary(model, "exp(-(x - 1.5)^2)").summary
    assert spread["stability"]["index"] == 0 and "centre lies 1.5 from" in spread["warnings"][0]


def test_a_sweep_follows_its_branch(folder):
    options = {"initial": "x" + GAUSSIAN, "target": "stationary", "plots": False}
    points = gpfem.sweep(LINE, vary="model.beta", values=[0, 31.371], output=folder, **options)
    assert [point["energy"] for point in points] == pytest.approx([1.5, 4.74370130], abs=1e-6)


@pytest.mark.long
def test_a_sweep_stops_at_a_fold(folder):
    # A soliton in the upper of two wells.
    model = bao("x^2/2 + 6*exp(-2*x^2) + tilt*x", -1, parameters={"tilt": 0})
    options = {"initial": "exp(-2*(x - 1.4)^2)", "target": "stationary", "plots": False}
    values = [0, 0.1, 0.2, 0.3]
    points = gpfem.sweep(model, vary="tilt", values=values, output=folder, **options)
    reasons = [point["stop_reason"] for point in points]
    assert reasons == ["tolerance", "tolerance", "fold", "not_reached"]
    assert points[1]["observables"]["centre"][0] > 1 and points[2]["energy"] is None
    fold = float(points[2]["warnings"][0].rpartition("at tilt = ")[2])
    # Towards a fold the lowest curvature falls like the root of the distance.
    near = [fold - 0.004, fold - 0.001]
    folder = folder.with_name("near")
    points = gpfem.sweep(model, vary="tilt", values=[0.1, *near], output=folder, **options)
    gaps = [point["stability"]["gap"] for point in points[1:]]
    assert gaps[0] / gaps[1] == pytest.approx(2, rel=0.15)


def test_a_stopped_solve_resumes(folder):
    options = {"output": folder, "resume": True, "plots": False}
    stopped = stationary(LINE, "x" + GAUSSIAN, max_iterations=2, **options)
    assert stopped.summary["stop_reason"] == "max_iterations"
    result = stationary(LINE, "x" + GAUSSIAN, **options)
    assert_meets(result, 4.74370130, rounding=1e-8)
    again = stationary(LINE, "x" + GAUSSIAN, **options)
    assert again.summary["iterations"] == result.summary["iterations"]
    with pytest.raises(gpfem.InputError, match=r"solver\.target"):
        gpfem.solve(LINE, initial="x" + GAUSSIAN, **options)


def test_an_excited_state_stays_put_in_real_time():
    soliton = stationary(LINE, "x" + GAUSSIAN, accuracy(1e-3))
    later = gpfem.evolve(soliton, 2, every=2, accuracy=1e-5)
    assert later.converged and later.energy == pytest.approx(4.74370130, abs=1e-7)
    assert abs(later.sample(0.0)) < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "saddle"}, "solver.target: "),
        ({"target": "stationary", "method": "cg"}, "solver.method: 'cg' only descends"),
        ({"target": "stationary", "starts": 3}, "solver.starts: "),
    ],
)
def test_settings_that_seek_a_minimum_are_refused(options, message):
    with pytest.raises(gpfem.InputError, match=f"^{message}"):
        gpfem.solve(LINE, **options)


@pytest.mark.long
def test_an_index_that_the_box_cuts_short_is_told():
    # Below the level 1 across the trap lie 21 levels along it, which reach beyond the state's box.
    model = bao("((0.0495*x)^2 + y^2)/2", 0)
    result = gpfem.solve(model, target="stationary", initial="y * exp(-(0.0495*x^2 + y^2)/2)")
    assert result.summary["stability"]["index"] < 42
    [warning] = result.summary["warnings"]
    assert "index may be too low" in warning
