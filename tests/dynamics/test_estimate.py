"""The estimate covers the true error, and an evolution that has none to give says so."""

import numpy as np
import pytest
from scipy.special import jn_zeros, jv
from support.evolutions import (
    DISC,
    LINE,
    RING,
    assert_covers,
    distance,
    initial_value_problem,
    periodic_line,
    series,
    split_step,
)
from support.problems import accuracy, bao, box, cubes

import gpfem
from gpfem.dynamics.attempts import next_attempt
from gpfem.dynamics.grid.aliasing import aliases_of
from gpfem.dynamics.grid.axis import Axis, Ends
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.dynamics.progress import Attempt, Record

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("potential", "heights", "until"),
    [
        ("x^2/2 + 10*cos(5*x)^2", lambda x, t: x**2 / 2 + 10 * np.cos(5 * x) ** 2, 0.3),
        ("100*cos(12*x)^2*(t < 0.01)", lambda x, t: 100 * np.cos(12 * x) ** 2 * (t < 0.01), 0.05),
        ("0.002*cos(20*x - 200*t)", lambda x, t: 0.002 * np.cos(20 * x - 200 * t), 0.3),
        ("0.003*cos(20*x)*sin(200*t)", lambda x, t: 0.003 * np.cos(20 * x) * np.sin(200 * t), 0.3),
        ("30*exp(-((x - 0.37)/0.05)^2)", lambda x, t: 30 * np.exp(-400 * (x - 0.37) ** 2), 0.05),
    ],
    ids=["lattice", "pulse", "weak Bragg beam", "weak standing wave", "thin barrier"],
)
def test_short_waves_that_no_first_grid_holds(potential, heights, until):
    x = periodic_line(16, 2048)
    result = gpfem.evolve(bao(potential, 20), until, every=until, start="exp(-x^2/2)")
    exact = split_step(x, np.exp(-(x**2) / 2), until, 600, lambda t: heights(x, t), 20)
    assert_covers(result, distance(result, exact, x))


def test_a_fast_soliton_meets_a_barrier_that_lies_beyond_its_first_box():
    x, start = periodic_line(24, 1024), "sech(2*(x + 12)) * exp(12*i*x)"
    result = gpfem.evolve(bao("40*exp(-(4*x)^2)", -4), 1.5, every=2, start=start, accuracy=1e-3)
    u, barrier = np.exp(12j * x) / np.cosh(2 * (x + 12)), 40 * np.exp(-16 * x**2)
    exact = split_step(x, u, 1.5, 1500, lambda t: barrier, -4)
    assert_covers(result, distance(result, exact, x), 1e-3)


def test_a_brief_pulse_at_a_place_that_the_cloud_has_yet_to_reach():
    x, beam = periodic_line(16, 256), "50*exp(-(x - 6)^2/2) * exp(-((t - 3.1)/0.002)^2)"
    options = {"every": 3.5, "start": "exp(-(x + 6)^2/2)", "accuracy": 1e-3}
    result = gpfem.evolve(bao(f"x^2/2 + {beam}", 0), 3.5, **options)

    def heights(t):
        return x**2 / 2 + 50 * np.exp(-((x - 6) ** 2) / 2 - ((t - 3.1) / 0.002) ** 2)

    exact = split_step(x, np.exp(-((x + 6) ** 2) / 2), 3.5, 3500, heights)
    assert_covers(result, distance(result, exact, x), 1e-3)


def test_a_loose_accuracy_still_gets_a_true_estimate():
    result = gpfem.evolve(bao(0, -2), 30, every=30, start="sech(x) * exp(i*x)", accuracy=0.3)
    exact = np.exp(1j * (LINE + 30)) / np.cosh(LINE) / np.sqrt(2)
    assert_covers(result, distance(result, exact, LINE + 30), 0.3)


@pytest.mark.long
def test_aliases_that_meet_a_wave_of_their_own_frequency():
    """The orders ±12, ±24, … of this ring fold onto each other on many a grid."""
    ring = {"bounds": [-2 * np.pi, 2 * np.pi], "periodic": ["x"]}
    x = periodic_line(2 * np.pi, 384)
    result = gpfem.evolve(
        bao("1 - cos(x/2)", 46, domain=ring), 3, every=3, start="1 + 0.6*cos(12*x)", accuracy=1e-3
    )
    exact = split_step(x, 1 + 0.6 * np.cos(12 * x), 3, 12_000, lambda t: 1 - np.cos(x / 2), 46)
    assert_covers(result, distance(result, exact, x), 1e-3)


def test_the_estimate_is_that_of_the_state_as_it_is_delivered():
    result = gpfem.evolve(bao(0, 1, domain=RING), 1, every=1, start="exp(4.8*pi*i*x)")
    x, wavenumber = np.linspace(0, 10, 4001), 4.8 * np.pi
    exact = np.exp(1j * (wavenumber * x - wavenumber**2 / 2 - 0.1)) / np.sqrt(10)
    assert_covers(result, distance(result, exact, x))
    assert series(result)["error_estimate"][-1] == result.summary["error_estimate"]


@pytest.mark.long
def test_a_cloud_that_leans_on_its_walls():
    ground = gpfem.solve(bao("0.3*x^2", 70, domain=box(4.5, 1)))
    result = gpfem.evolve(ground, 0.4, every=1, changes={"model.beta": 90}, accuracy=1e-3)
    # The odd continuation is periodic, and has twice the norm.
    x = periodic_line(9, 1024)
    inside = 4.5 - abs(x)
    u = np.sign(x) * gpfem.solve(bao("0.3*x^2", 70, domain=box(4.5, 1)), cubes(24, 8)).sample(
        inside
    )
    exact = np.sqrt(2) * split_step(x, u, 0.4, 4000, lambda t: 0.3 * inside**2, 180)[x >= 0]
    error = np.sqrt(np.trapezoid(abs(result.sample(inside[x >= 0]) - exact) ** 2, x[x >= 0]))
    assert_covers(result, error, 1e-3)


@pytest.mark.long
def test_a_start_in_a_disc_that_does_not_suit_its_wall():
    """By Bessel series. (1 + x)J₀ has a Laplacian on the wall, so its modes fall slowly."""
    nodes, weights = np.polynomial.legendre.leggauss(1200)
    r, weights = (nodes + 1) / 2, weights * (nodes + 1) / 4
    ground, radii = jv(0, jn_zeros(0, 1) * r), np.linspace(0, 1, 5001)

    def evolved(m, profile):
        zeros = jn_zeros(m, 200)
        modes = jv(m, np.outer(zeros, r)) @ (weights * profile) * 2 / jv(m + 1, zeros) ** 2
        return modes * np.exp(-0.25j * zeros**2) @ jv(m, np.outer(zeros, radii))

    x = np.linspace(-1, 1, 200)
    radius = np.hypot(x[:, None], x)
    even, odd = (np.interp(radius, radii, evolved(m, r**m * ground), right=0) for m in (0, 1))
    exact = (even + odd * x[:, None] / radius) / np.sqrt(np.pi * weights @ (ground**2 * (2 + r**2)))
    result = gpfem.evolve(gpfem.solve(bao(0, 0, domain=DISC)), 0.5, imprint="1 + x", accuracy=3e-3)
    assert_covers(result, np.linalg.norm(result.sample(x, x) - exact) * (x[1] - x[0]), 3e-3)


def test_elements_of_the_highest_degree_are_refined_for_the_estimate():
    """A mass that varies, between walls, takes elements. The stored ones cannot hold the kick."""
    model = bao("x^2/2", 0, domain=box(7, 1), terms={"mass": "1e-12*x^2*abs(px(u))^2"})
    ground = gpfem.solve(model, accuracy(1e-4, degree=8))
    result = gpfem.evolve(ground, 0.1, every=1, imprint="exp(14*i*x)", accuracy=1e-3)
    x = periodic_line(7, 256)
    exact = split_step(x, np.exp(-(x**2) / 2 + 14j * x), 0.1, 100, lambda t: x**2 / 2)
    assert_covers(result, distance(result, exact, x), 1e-3)
    assert result.summary["unknowns"] > 1.9 * ground.summary["unknowns"]


def test_a_flight_costs_no_more_nodes_than_the_cloud_at_rest(folder):
    """A Gaussian grows 400-fold in 3D, where a grid at rest would need 10⁹ nodes."""
    model = bao(0, 0, domain={"dimension": 3})
    start = "exp(-r^2/2 + 5*i*x)"
    result = gpfem.evolve(
        model, 400, every=200, start=start, accuracy=1e-3, output=folder, plots=False
    )
    x, width = np.linspace(-800, 800, 41), 1 + 400j
    line = np.exp(-(x**2) / (2 * width)) / np.sqrt(width * np.sqrt(np.pi))
    exact = np.einsum("i,j,k", line * np.exp(5j * (x + 1000)), line, line)
    error = np.linalg.norm(gpfem.load(folder).sample(x + 2000, x, x) - exact) * 40**1.5
    assert_covers(result, error, 1e-3)
    assert result.summary["unknowns"] < 100_000
    # It goes on from its envelope, here into a trap that is all but flat.
    later = series(gpfem.evolve(folder, 100, every=100, accuracy=1e-3))
    assert later["centre"][-1] == pytest.approx([2500, 0, 0], abs=1e-2)
    assert later["rms_radii"][-1] == pytest.approx(np.sqrt((1 + 500**2) / 2), rel=1e-4)


def test_a_chaotic_flow_says_from_what_time_on_and_runs_once():
    """A uniform gas that attracts is unstable, and its solitons then collide."""
    model = bao(0, -60, domain=RING)
    result = gpfem.evolve(model, 8, every=1, start="1 + 0.01*cos(pi*x/5)", accuracy=1e-3)
    summary, found = result.summary, series(result)
    assert (summary["stop_reason"], summary["attempts"], summary["time"]) == ("accuracy", 1, 8)
    assert 0 < summary["accurate_until"] < 6 and summary["error_estimate"] == 2
    assert f"met only up to t = {summary['accurate_until']:.4g}" in summary["warnings"][0]
    is_accurate = found["time"] <= summary["accurate_until"]
    # A twentieth of the accuracy is kept for storing the state.
    assert np.array_equal(found["error_estimate"] <= 0.95e-3, is_accurate)
    assert found["energy"] == pytest.approx(found["energy"][0], rel=1e-3)


def test_steps_that_make_a_wave_unstable_are_not_taken_for_chaos():
    ground = gpfem.solve(bao("0.68*x^2", [[107, 75], [75, 96]]))
    result = gpfem.evolve(ground, 7, every=1.4, accuracy=1e-2)
    rates = np.array([part["chemical_potential"] for part in ground.summary["components"]])
    exact = np.exp(-7j * rates)[:, None] * ground.sample(LINE)
    assert result.converged and distance(result, exact) < 1e-2


@pytest.mark.parametrize(
    ("growth", "time", "attempt", "begins_again"),
    [
        (lambda t: 5e-5 * t, 10, Attempt(), True),
        (lambda t: 5e-5 * t, 4.5, Attempt(), False),
        (lambda t: 5e-4 * t, 4.5, Attempt(), True),
        (lambda t: 5e-6 * t, 10, Attempt(), False),
        (lambda t: 1e-7 * np.exp(t), 10, Attempt(), True),
        (lambda t: 1e-7 * np.exp(2 * t), 10, Attempt(), False),
        (lambda t: 1e-6 * np.exp(9 * t), 4.5, Attempt(), False),
        (lambda t: 5e-5 * t, 10, Attempt(2, 20.0, 8e-4), False),
    ],
    ids=[
        "missed",
        "too early to tell",
        "far off",
        "met",
        "unstable",
        "chaotic",
        "chaotic at once",
        "rough",
    ],
)
def test_another_attempt_is_made_only_if_it_can_help(growth, time, attempt, begins_again):
    record = Record()
    for t in np.linspace(0, time, 200):
        record.reach(t, growth(t), growth(t), 1e-4)
    another = next_attempt(attempt, record, 1e-4, 10)
    assert bool(another) == begins_again
    assert another is None or growth(10) / another.tightening < 1e-4


@pytest.mark.parametrize(
    "mesh", [None, pytest.param(cubes(16, 6), marks=pytest.mark.long)], ids=["grid", "elements"]
)
def test_a_collapse_ends_the_series(mesh):
    """In 1D a three-body attraction collapses. The virial identity bounds the time."""
    model = bao(
        0, 0, domain=box(4, 1) if mesh else {"dimension": 1}, terms={"attraction": "-4*n^3"}
    )
    result = gpfem.evolve(
        model, 3, every=0.1, start="exp(-x^2/2)", accuracy=1e-2, discretization=mesh
    )
    energy = 1 / 4 - 4 / (np.pi * np.sqrt(3))
    assert result.summary["stop_reason"] == "collapse" and not result.converged
    assert 0.2 < result.summary["time"] < np.sqrt(0.5 / (-2 * energy))
    found = series(result)
    assert (
        found["time"][:3].tolist() == [0, 0.1, 0.2] and found["time"][-1] == result.summary["time"]
    )
    assert found["energy"][:3] == pytest.approx(energy, abs=1e-2)


@pytest.mark.long
def test_a_quench_to_attraction_collapses_in_2d():
    ground = gpfem.solve(bao("r^2/2", 100))
    result = gpfem.evolve(ground, 3, every=0.5, changes={"model.beta": -20}, accuracy=1e-2)
    assert result.summary["stop_reason"] == "collapse"
    assert series(result)["time"] == pytest.approx([0, 0.5, 1, 1.03], abs=0.03)


@pytest.mark.long
def test_a_cloud_that_is_squeezed_but_has_a_lower_bound_bounces():
    result = gpfem.evolve(bao("800*x^2", -3), 0.08, every=0.04, start="exp(-x^2/2)", accuracy=1e-2)
    peaks = series(result)["peak_density"]
    assert result.converged and peaks[1] > 25 * peaks[0]


def test_faint_waves_at_the_ends_of_a_trap_ask_for_no_finer_grid():
    ivp = initial_value_problem(bao("x^2/2", 0), start="exp(-x^2/2)")
    grid = Grid((Axis(Ends.OPEN, -9.0, 0.25, 72),), ivp.comm)
    [x], splitting = grid.coordinates, Splitting(ivp)
    wave = Wave(grid, (np.exp(-(x**2) / 2) + 1e-6 * np.exp(4j * np.pi / 9 * x))[None])
    aliases = aliases_of(splitting, wave, splitting.force(wave, 0), 0, 0, duration=100)
    assert aliases.waves < 5e-9


@pytest.mark.parametrize(
    ("before", "ramp"),
    [("x^2/10", "1"), ("0", "1"), ("0", "5*t")],
    ids=["solved with it", "switched on", "ramped up"],
)
def test_a_cloud_on_the_kink_that_a_trap_has_at_a_seam(before, ramp):
    ground = gpfem.solve(bao(before, 10, domain={"bounds": [-5, 5], "periodic": ["x"]}))
    changes, x = {"model.potential": f"{ramp} * x^2/5"}, periodic_line(5, 1024)
    result = gpfem.evolve(ground, 0.3, every=1, imprint="exp(0.4*pi*i*x)", changes=changes)
    u = ground.sample(x) * np.exp(0.4j * np.pi * x)
    exact = split_step(x, u, 0.3, 2000, lambda t: (1 if ramp == "1" else 5 * t) * x**2 / 5, 10)
    assert_covers(result, distance(result, exact, x))
    # With V's values at the nodes the error would fall only like the squared spacing.
    assert result.summary["unknowns"] < 400 and result.summary["attempts"] == 1


@pytest.mark.parametrize("ramp", ["1", "10*t"])
def test_a_step_that_is_switched_on_in_a_ring_for_which_no_mesh_was_made(ramp):
    ground, x = gpfem.solve(bao(0, 10, domain=RING)), np.arange(0.5, 1000) / 100
    changes = {"model.potential": f"{ramp} * (abs(x - 5) < 1.37)"}
    result = gpfem.evolve(ground, 0.2, every=1, changes=changes, accuracy=1e-3)

    def heights(t):
        return (1 if ramp == "1" else 10 * t) * (abs(x - 5) < 1.37)

    exact = split_step(x, 1 + 0 * x, 0.2, 2000, heights, 10)
    assert_covers(result, distance(result, exact, x), 1e-3)


def test_a_weak_resonant_drive_is_seen_although_its_lattice_is_later_strong():
    x, drive = periodic_line(32, 1024), "cos(24*x) * (0.0008*sin(288*t) + 0.05*(t > 0.99))"
    result = gpfem.evolve(bao(drive, 0), 1, every=1, start="exp(-x^2/2)")

    def heights(t):
        return np.cos(24 * x) * (0.0008 * np.sin(288 * t) + 0.05 * (t > 0.99))

    exact = split_step(x, np.exp(-(x**2) / 2), 1, 1500, heights)
    assert_covers(result, distance(result, exact, x))


def test_a_where_between_a_fixed_and_a_moving_shape_has_no_false_jump():
    x, barrier = periodic_line(16, 512), "where(x < 0, 5*exp(-x^2), 5*exp(-x^2/(1 + t)^2))"
    result = gpfem.evolve(bao(barrier, 5), 0.3, every=1, start="exp(-x^2/2)")

    def heights(t):
        return 5 * np.exp(-((x / (1 + t * (x > 0))) ** 2))

    exact = split_step(x, np.exp(-(x**2) / 2), 0.3, 600, heights, 5)
    assert_covers(result, distance(result, exact, x))
