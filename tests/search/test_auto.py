from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from support.problems import (
    OSCILLATOR,
    PAPER,
    PAPER_CONTINUUM,
    accuracy,
    bao,
    box,
    cubes,
    henning,
    oscillator_energy,
    triangles,
)

import gpfem
from gpfem.run import first_states, ground_state
from gpfem.search import collocation
from gpfem.search.multistart import Multistart
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel


def test_the_paper_on_64_cells(paper_64):
    summary = paper_64.summary
    assert summary["energy"] == pytest.approx(1.6722016016, abs=1e-9)
    assert summary["chemical_potential"] == pytest.approx(4.507380099, abs=1e-8)
    assert summary["angular_momentum"] == pytest.approx(4.160707, abs=1e-6)
    assert sum(summary["energy_terms"].values()) == pytest.approx(summary["energy"], abs=1e-12)
    assert summary["unknowns"] == 2 * 63**2
    assert summary["vortices"]["charges"] == [1, 1, 1]
    assert summary["stability"]["verdict"] == "minimum"
    assert summary["stability"]["gap"] == pytest.approx(4.520136859 - 4.507380099, abs=1e-7)
    assert 1 < summary["energy_error_estimate"] / (summary["energy"] - PAPER_CONTINUUM) < 4


@pytest.mark.long
def test_both_conventions_give_the_same_state(paper_64):
    halved = bao("0.25 * ((0.9*x)^2 + (1.2*y)^2)", 50, 0.6, box(6))
    result = gpfem.solve(halved, triangles(64), initial="vortex", starts=1)
    assert result.energy == pytest.approx(paper_64.energy, abs=1e-12)
    assert 2 * result.chemical_potential == pytest.approx(paper_64.chemical_potential, abs=1e-8)
    assert result.summary["energy_terms"] == pytest.approx(
        paper_64.summary["energy_terms"], abs=1e-7
    )
    assert 2 * result.summary["stability"]["gap"] == pytest.approx(
        paper_64.summary["stability"]["gap"], rel=1e-5
    )


def test_angular_momentum_and_charges_follow_the_rotation():
    forward, backward = (
        gpfem.solve(replace(PAPER, omega=omega), cubes(8, 5), initial="vortex", starts=1).summary
        for omega in (1.2, -1.2)
    )
    assert forward["angular_momentum"] > 4
    assert backward["angular_momentum"] == pytest.approx(-forward["angular_momentum"], abs=1e-6)
    assert (forward["vortices"]["charges"], backward["vortices"]["charges"]) == ([1] * 3, [-1] * 3)


@pytest.mark.parametrize(("degree", "cells"), [(1, 48), (2, 24)])
@pytest.mark.long
def test_energy_errors_fall_with_twice_the_degree(degree, cells):
    coarse, fine = (
        gpfem.solve(OSCILLATOR, triangles(n, degree)).energy - oscillator_energy()
        for n in (cells, 2 * cells)
    )
    assert np.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.15)


def test_the_oscillator_in_three_dimensions():
    model = bao("(x^2 + (1.5*y)^2 + (2*z)^2) / 2", 0, 0.7, {"bounds": [[-5, 5], [-4, 4], [-3, 3]]})
    result = gpfem.solve(model, cubes(5, 5))
    assert (
        0
        < result.energy - (oscillator_energy() + 1)
        < result.summary["energy_error_estimate"]
        < 3e-4
    )
    assert result.summary["stability"]["verdict"] == "minimum"


def test_a_symmetric_start_does_not_end_on_the_plateau():
    result = gpfem.solve(PAPER, cubes(16, 6), initial="vortex", starts=1)
    assert result.energy == pytest.approx(1.6435270, abs=5e-8)


def test_an_exact_excited_state_is_left():
    model = bao("x^2/2", 0, 0, box(8, 1))
    excited = gpfem.solve(
        model, cubes(12, 6), method="newton", initial="x * exp(-x^2/2)", tolerance=1e-3
    )
    assert excited.summary["stability"] | {"gap": 0} == {
        "verdict": "saddle",
        "gap": 0,
        "gap_beyond_turning": None,
        "index": 2,  # The ground state's real and imaginary directions.
    }
    assert excited.summary["stability"]["gap"] == pytest.approx(-1, abs=1e-5)
    assert gpfem.solve(model, cubes(12, 6), initial=excited).energy == pytest.approx(0.5, abs=1e-7)


def test_default_starts_find_the_seven_vortices(seven_vortices):
    summary = seven_vortices.summary
    assert summary["energy"] == pytest.approx(3.190371, abs=2e-6)
    assert summary["vortices"]["charges"] == [1] * 7
    assert summary["stability"]["verdict"] == "degenerate-minimum"
    assert summary["minima"][0] == summary["energy"] and np.diff(summary["minima"]).min() > 1e-4
    assert abs(summary["observables"]["virial_defect"]) < 1e-5
    assert summary["warnings"] == []


def test_a_seed_gives_the_same_search_on_any_number_of_ranks():
    def energies(**options):
        return gpfem.solve(PAPER, cubes(8, 5), initial="random", starts=4, **options).history[
            "energy"
        ]

    together, alone = energies(seed=3), energies(seed=3, comm=MPI.COMM_SELF)
    assert together[:60].tolist() == alone[:60].tolist()
    assert together[-1] == pytest.approx(alone[-1], abs=1e-11)
    assert energies(seed=4)[0] != together[0]


@pytest.mark.parametrize("most_points", [0, 10**6], ids=["elements", "grid"])
def test_ranks_can_share_the_space_of_the_search(most_points, monkeypatch):
    apart = gpfem.solve(PAPER, cubes(8, 5), starts=4)
    monkeypatch.setattr(collocation, "_MOST_POINTS", most_points)
    monkeypatch.setattr(collocation, "_LARGEST_PRIVATE", 0)
    monkeypatch.setattr(first_states, "_LARGEST_PRIVATE_SPACE", 0)
    assert gpfem.solve(PAPER, cubes(8, 5), starts=4).energy == pytest.approx(apart.energy, abs=1e-9)


def test_a_pattern_does_not_stay_at_the_angle_that_a_coarse_mesh_likes_least():
    model, starts = bao("r^2/2", 100, 0.55, box(6)), ("1.5", "1.5*i")
    pairs = [f"((x + i*y)^2 - {start}) * exp(-r^2/6)" for start in starts]
    first, second = (gpfem.solve(model, cubes(6, 4), initial=pair, starts=1) for pair in pairs)
    assert first.energy == pytest.approx(second.energy, abs=1e-9)


def test_a_lower_angle_is_not_dropped_for_want_of_iterations():
    model, pair = bao("r^2/2", 100, 0.55, box(6)), "((x + i*y)^2 - 1.5*i) * exp(-r^2/6)"
    worst = gpfem.solve(model, cubes(12, 3), method="newton", initial=pair)
    result = gpfem.solve(model, cubes(12, 3), initial=worst, max_iterations=4)
    assert result.summary["stop_reason"] == "max_iterations"
    assert result.energy < worst.energy - 1e-6


@pytest.mark.parametrize(
    "initial",
    ["gaussian", "thomas-fermi", "lattice", "random", "(x - i*y) * exp(-r^2)", lambda x: 4 - x[0]],
)
@pytest.mark.long
def test_every_start_ends_in_the_only_minimum_at_rest(initial):
    model = henning("r^2", 20, 0, box(4))
    expected = gpfem.solve(model, cubes(4, 4))
    assert expected.summary["problem"]["solver"]["starts"] == 1
    assert gpfem.solve(model, cubes(4, 4), initial=initial).energy == pytest.approx(
        expected.energy, abs=1e-11
    )


@pytest.mark.long
def test_a_rare_minimum_in_a_rough_trap_is_found():
    waves = "sin(1.3*x + 0.4)^2 + sin(1.7*y + 1)^2 + sin(1.1*x + 1.9*y)^2"
    summary = gpfem.solve(bao(f"r^2/2 + 3*({waves})", 100, 0.6)).summary
    assert summary["energy"] == pytest.approx(7.766221, abs=1.5e-6)
    assert summary["vortices"]["count"] == 4
    assert 1 <= summary["search"]["reached_lowest"] < summary["search"]["starts"]


@pytest.fixture
def searches(monkeypatch):
    """The space of each search that a test runs."""
    spaces, run = [], Multistart.run

    def noted(search):
        spaces.append(search._pool.space)
        return run(search)

    monkeypatch.setattr(Multistart, "run", noted)
    return spaces


def test_a_lattice_is_sought_on_less_than_the_expected_cloud_at_no_cost(monkeypatch, searches):
    model = bao("r^2/2", 200, 0.9)
    trimmed = gpfem.solve(model, accuracy(1e-3), starts=1).history
    monkeypatch.setattr(collocation, "_EMPTY", 0)
    whole = gpfem.solve(model, accuracy(1e-3), starts=1).history
    assert searches[0].unknowns < 0.9 * searches[1].unknowns
    assert searches[0].spacing == pytest.approx(searches[1].spacing)
    on_grids = [h["energy"][np.char.startswith(h["stage"], "start")][-1] for h in (trimmed, whole)]
    assert on_grids[0] == pytest.approx(on_grids[1], abs=1e-5)


def test_a_narrow_start_does_not_trim_the_other_well_away(searches):
    model = bao("min((x - 6)^2, (x + 6)^2 - 2)/2 + y^2/2 + 0.3^2*r^2/2", 5, 0.3)
    result = gpfem.solve(model, accuracy(1e-3), initial="exp(-((x - 6)^2 + y^2)/2)", starts=3)
    assert searches[0].mesh.bounds[0, 0] < -8
    assert result.summary["observables"]["centre"][0] == pytest.approx(-6, abs=0.01)


@pytest.mark.parametrize(("radius", "on_a_grid"), [(7, True), (3, False)])
def test_the_grid_serves_a_disc_unless_the_cloud_feels_the_wall(radius, on_a_grid, searches):
    model = bao("r^2/2", 30, 0.7, {"shape": "disc", "radius": radius})
    result = gpfem.solve(model, accuracy(1e-4), starts=3)
    assert isinstance(searches[0], SineGrid) == on_a_grid
    by_newton = gpfem.solve(model, accuracy(1e-4), method="newton", initial="lattice")
    assert result.energy < by_newton.energy + 1e-4


@pytest.mark.long
def test_a_relaxed_tolerance_leaves_less_than_the_estimate_to_fall(monkeypatch):
    monkeypatch.setattr(ground_state, "_MOST_UNKNOWNS_IN_FULL", 0)
    model = bao("r^2/2", 100, 0.8)
    relaxed = gpfem.solve(model, accuracy(1e-4), starts=1).summary
    kept = gpfem.solve(model, accuracy(1e-4), starts=1, tolerance=1e-9).summary
    assert kept["residual"] <= 1e-9 < 1e-6 < relaxed["problem"]["solver"]["tolerance"]
    assert abs(relaxed["energy"] - kept["energy"]) < 1e-5
    assert 0 < relaxed["energy"] - 3.190371 < relaxed["energy_error_estimate"] < 1e-4
