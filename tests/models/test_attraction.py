"""docs/validation.md gives the origin of each known value."""

from dataclasses import replace

import numpy as np
import pytest
from support.problems import COMM, OPEN_SPACES, accuracy, assert_meets, bao, box, cubes, triangles

import gpfem
from gpfem.analysis.slide import slide_at
from gpfem.energy.clouds.expected import cloud_in_free_space
from gpfem.energy.clouds.self_bound import self_bound_cloud
from gpfem.energy.energy import Energy
from gpfem.energy.symmetries import flat_directions
from gpfem.problem.build import problem_or_mesh_file
from gpfem.run import ground_state
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel

BALL = "(x^2 + y^2 + z^2)/2"


@pytest.mark.parametrize(
    ("potential", "beta", "known"),
    [("x^2/2", -2, 0.0457686), ("r^2/2", -2, 0.8228983), (BALL, -3, 1.394845)],
)
@pytest.mark.long
def test_trapped_clouds(potential, beta, known):
    result = gpfem.solve(bao(potential, beta))
    assert_meets(result, known, rounding=5e-7 if potential == BALL else 5e-8)
    assert result.summary["stability"]["verdict"] == "minimum"
    assert ["metastable" in note for note in result.summary["warnings"]] == [True] * (
        potential == BALL
    )


@pytest.mark.parametrize("beta", [-0.05, -3, -200])
def test_a_soliton_binds_itself_and_can_be_shifted(beta):
    result = gpfem.solve(bao(0, beta))
    assert_meets(result, -(beta**2) / 24, rounding=0)
    assert result.chemical_potential == pytest.approx(-(beta**2) / 8, abs=1e-4)
    assert result.summary["stability"]["verdict"] == "degenerate-minimum"


@pytest.mark.long
def test_a_soliton_that_creeps_from_a_step_to_the_wall_has_a_true_estimate():
    result = gpfem.solve(bao("-3*(x > 8)", -6), accuracy(1e-6, max_unknowns=5000))
    error = result.energy - (-3 - 6**2 / 24)
    assert result.converged and 0 < error < result.summary["energy_error_estimate"] < 1e-6


@pytest.mark.long
def test_a_relaxed_tolerance_does_not_hide_a_faint_push(monkeypatch):
    monkeypatch.setattr(ground_state, "_MOST_UNKNOWNS_IN_FULL", 0)
    domain, start = {"bounds": [[-40, 20], [-6, 6]]}, "sech(x/2)*exp(-y^2/2)"
    free, pushed = (
        gpfem.solve(
            bao(f"y^2/2 + {step}", -2.5, 0, domain), accuracy(1e-6), initial=start, starts=1
        )
        for step in ("0*(x > 8)", "0.005*(x > 8)")
    )
    # The soliton may slide away from the step, so the two have one least energy.
    assert pushed.converged and pushed.summary["stability"]["verdict"] == "degenerate-minimum"
    assert pushed.energy - free.energy < pushed.summary["energy_error_estimate"] < 1e-6


def test_a_push_counts_even_where_the_residual_does_not_show_it():
    OPEN_SPACES.append(space := SineGrid(np.array([[-30.0, 30.0]]), [400], COMM))
    model = {"convention": "bao", "potential": "0.005*(x > 8)", "beta": -2}
    energy = Energy(problem_or_mesh_file({"model": model}).equation, space)
    point = energy.point(space.interpolate(lambda x: 1 / np.cosh(x[:, 0])))
    pinned = replace(point, residual=0 * point.residual)
    # The step times the part of the soliton's atoms that lie on it.
    push = 0.005 * (1 - np.tanh(8)) / 2
    slide = slide_at(energy, pinned, flat_directions(energy, point))
    assert slide == pytest.approx(push, rel=0.2)


def test_an_oblique_channel_pushes_nothing():
    OPEN_SPACES.append(space := SineGrid(np.tile([-9.0, 9.0], (2, 1)), [60, 60], COMM))
    model = {"convention": "bao", "potential": "(x - y)^2/4", "beta": -3}
    energy = Energy(problem_or_mesh_file({"model": model}).equation, space)
    point = energy.point(space.interpolate(lambda x: 1 / np.cosh(1.5 * np.hypot(*x.T))))
    flat = flat_directions(energy, point)
    assert flat.lifted
    assert slide_at(energy, replace(point, residual=0 * point.residual), flat) < 1e-13


TWO_WELLS = "-0.02*exp(-(x - 4)^2/4) - 0.03*exp(-9*(x + 4)^2)"
DROPLET_3D = {"beta": -100, "quintic": 500}
LATTICE_3D = "0.1*(sin(x)^2 + sin(y)^2 + sin(z)^2)"


def test_a_soliton_takes_a_wide_well_before_a_narrow_one_that_is_deeper():
    model = bao(TWO_WELLS, -3)
    result = gpfem.solve(model)
    # To first order, the free soliton's energy and the wide well's mean over it.
    x = np.linspace(-10, 10, 2001)
    mean = np.average(-0.02 * np.exp(-(x**2) / 4), weights=np.cosh(1.5 * x) ** -2)
    assert result.energy == pytest.approx(-(3**2) / 24 + mean, abs=2e-5)
    assert result.summary["observables"]["centre"] == pytest.approx([4], abs=1e-3)
    assert not result.summary["warnings"]


@pytest.mark.parametrize(
    ("potential", "keys", "x"),
    [
        (TWO_WELLS + " + 2*exp(-4*(x + 9)^2)", {"beta": -3}, 4),
        (TWO_WELLS + " + y^2/2", {"beta": -4}, 4),
        ("-3*exp(-40*r^2) - 0.002*exp(-((x - 6)^2 + y^2 + z^2)/4)", DROPLET_3D, 0),
        ("-0.02*exp(-(x - 4)^2/4) - 0.074*exp(-25*(x + 4)^2)", {"beta": -3}, -4),
        ("-0.02*exp(-(x - 4)^2/4) - 0.066*exp(-25*(x + 4)^2)", {"beta": -3}, 4),
        (LATTICE_3D, DROPLET_3D, 0),
        (LATTICE_3D + " - 0.002*exp(-r^2/9)", DROPLET_3D, 0),
    ],
    ids=["barrier", "waveguide", "narrow and best", "just narrow", "just wide", "equal", "central"],
)
def test_a_self_bound_cloud_begins_in_the_well_that_binds_it_best(potential, keys, x):
    model = {"convention": "bao", "potential": potential, **keys}
    cloud = self_bound_cloud(problem_or_mesh_file({"model": model}).equation)
    assert cloud.bound.centre[0] == pytest.approx(x, abs=0.1)


def test_a_close_call_between_two_wells_is_told_and_a_domain_decides_it():
    potential = "-0.02*exp(-(x - 4)^2/4) - 0.07*exp(-25*(x + 4)^2)"
    [warning] = gpfem.solve(bao(potential, -3)).summary["warnings"]
    assert "a lower state may be missed: the well near (4)" in warning and "[domain]" in warning
    [warning] = gpfem.solve(bao(potential, -3), initial="exp(-(x - 4)^2)").summary["warnings"]
    assert "the well near (-4)" in warning
    result = gpfem.solve(bao(potential, -3, domain=box(14, dimension=1)))
    # From a Fourier descent on 2048 points, which ends at −0.393039 in the narrow well.
    assert result.energy == pytest.approx(-0.393454, abs=2e-6)
    assert not result.summary["warnings"]


def test_a_soliton_slides_to_the_bottom_of_a_long_lattice():
    shifted, central = (gpfem.solve(bao(f"{wave}(x/7.5)^2", -6)) for wave in ("cos", "sin"))
    assert shifted.energy == pytest.approx(central.energy, abs=1e-6)


def test_a_soliton_slides_out_of_a_tilted_waveguide():
    with pytest.raises(gpfem.InputError, match="does not hold the cloud"):
        gpfem.solve(bao("y^2/2 + 0.1*x", -3))


def test_a_soliton_in_a_waveguide_is_flat_along_it():
    result = gpfem.solve(bao("y^2/2", -3), accuracy(1e-5))
    assert result.converged and result.summary["stability"]["verdict"] == "degenerate-minimum"
    # The first is the soliton of the transverse ground state, and so an upper bound.
    assert 0.42 < result.energy < 0.5 - 9 / 24 / (2 * 3.1416)


def test_a_droplet():
    result = gpfem.solve(bao(0, -300, lhy=2500))
    assert_meets(result, -0.198031, rounding=5e-7)
    assert sum(r**2 for r in result.summary["observables"]["rms_radii"]) == pytest.approx(
        7.0802, abs=0.01
    )
    assert result.summary["stability"]["verdict"] == "degenerate-minimum"
    assert result.summary["warnings"] == []


@pytest.mark.parametrize("lhy", [300, 900])
@pytest.mark.long
def test_every_large_droplet_is_foreseen(lhy):
    equation = problem_or_mesh_file(
        {"model": {"convention": "bao", "potential": 0, "beta": -300, "lhy": lhy}}
    ).equation
    # In the bulk the pressure vanishes, at √ρ = 5|β|/6 lhy.
    cloud, bulk = cloud_in_free_space(equation, 7), (250 / lhy) ** 2
    peak = (2 * np.pi) ** -1.5 / np.sqrt(np.linalg.det(cloud.bound.covariance))
    assert 0.3 < peak / bulk < 3


@pytest.mark.long
@pytest.mark.parametrize("method", ["gradient", "cg", "newton"])
def test_all_methods_go_below_zero(method):
    result = gpfem.solve(bao(0, -3, domain=box(4, 1)), cubes(16, 6), method=method, tolerance=1e-7)
    assert result.converged and result.energy == pytest.approx(-9 / 24, abs=2e-4)
    assert -1 < result.rates().mu_min <= result.rates().mu_max < 1


@pytest.mark.parametrize(
    ("domain", "mesh"),
    [(None, None), (box(5, 3), cubes(2, 3)), (box(5, 3), cubes(3, 5)), (box(4, 3), cubes(4, 3))],
)
def test_a_collapse_gives_no_energy_on_any_mesh(domain, mesh):
    summary = gpfem.solve(bao(BALL, -8, domain=domain), mesh).summary
    assert not summary["converged"] and summary["energy"] is None and summary["minima"] == []
    assert "collapse" in summary["warnings"][0]


@pytest.mark.long
def test_a_sweep_goes_on_past_a_collapse(folder):
    options = {"vary": "model.beta", "values": [-20, -1], "output": folder}
    collapsed, stable = gpfem.sweep(bao(BALL, 0), accuracy(1e-3), **options)
    assert (collapsed["stop_reason"], stable["stop_reason"]) == ("collapse", "tolerance")


@pytest.mark.parametrize(
    ("model", "mesh", "cause"),
    [
        (bao("r^2/2", -6), None, r"at or below β = -5\.850448262"),
        (bao("r^2/2", -6, domain=box(4)), triangles(4), "collapses"),
        (bao("r^2/2", [[1, -14], [-14, 1]]), None, "collapses"),
        (bao("r^2/2", [[0, -20, 0], [-20, 0, 0], [0, 0, 1]]), None, "collapses"),
        (bao("0.01*x", -2), None, "does not hold the cloud"),
        (bao(0, -30, lhy=2500), None, "nothing binds"),
        (bao(0, -3, domain={"dimension": 2}), None, "nothing binds"),
        (bao(0, -3, domain={"dimension": 3}), None, "nothing binds"),
    ],
)
def test_what_has_no_minimiser_is_bad_input(model, mesh, cause):
    with pytest.raises(gpfem.InputError, match=cause):
        gpfem.solve(model, mesh)


@pytest.mark.long
def test_a_droplet_with_just_too_few_atoms_is_unbound():
    # In Petrov's units this is N = 15, and a droplet needs 18.65.
    summary = gpfem.solve(bao(0, -300, lhy=2.5e5 / 15), accuracy(1e-3)).summary
    assert summary["stop_reason"] == "unbound" and "nothing binds" in summary["warnings"][0]


@pytest.mark.long
def test_a_droplet_of_positive_energy_is_metastable():
    # From N = 22.55 down, a thin gas has less.
    result = gpfem.solve(bao(0, -300, lhy=2.5e5 / 20.5), accuracy(1e-4))
    assert result.converged and result.energy > 0 and "metastable" in result.summary["warnings"][0]
