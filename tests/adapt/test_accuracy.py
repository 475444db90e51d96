from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros, k0, k1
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

pytestmark = pytest.mark.parallel

MESHES = Path(__file__).parents[2] / "meshes"
L_SHAPE = henning(0, 0, 0, {"file": str(MESHES / "l_shape.msh")})
L_SHAPE_ENERGY = 9.6397238440 / 2
DISC = henning(0, 0, 10, {"shape": "disc", "radius": 1})
DISC_ENERGY = min(jn_zeros(m, 1)[0] ** 2 - 10 * m for m in range(5)) / 2


def round_well(depth):
    """The energy in a circular well of radius 1: Bessel functions matched at its edge."""

    def mismatch(k):
        kappa = np.sqrt(depth - k**2)
        return k * j1(k) / j0(k) - kappa * k1(kappa) / k0(kappa)

    return brentq(mismatch, 0.1, 2.4, xtol=1e-14) ** 2 / 2


def square_well(depth, half_width):
    k = brentq(
        lambda k: k * np.tan(k * half_width) - np.sqrt(depth - k**2),
        0.1,
        1.57 / half_width,
        xtol=1e-14,
    )
    return k**2 / 2


CASES = {
    "paper": (PAPER, 1e-6, PAPER_CONTINUUM),
    "disc": (DISC, 1e-7, DISC_ENERGY),
    "l-shape": (L_SHAPE, 1e-5, L_SHAPE_ENERGY),
    "free space": (replace(OSCILLATOR, domain=None), 1e-6, oscillator_energy()),
    "ball": (henning(0, 0, 0, {"shape": "ball", "radius": 1}), 1e-3, np.pi**2 / 2),
    "cylinder": (
        henning(0, 0, 0, {"shape": "cylinder", "radius": 1, "height": 2}),
        1e-3,
        (jn_zeros(0, 1)[0] ** 2 + np.pi**2 / 4) / 2,
    ),
    "curved jump": (henning("where(r < 1, 0, 20)", 0, 0, box(4)), 1e-4, round_well(20)),
    "straight jumps": (
        henning("30 * (abs(x) > 0.77) + 30 * (abs(y) > 1.1)", 0, 0, box(5)),
        1e-6,
        square_well(30, 0.77) + square_well(30, 1.1),
    ),
    "two wells": (bao("min(50 * (x + 3)^2, 200 * (x - 3)^2 - 5.01)", 0, 0, box(6, 1)), 1e-6, 4.99),
    "a deeper well far off": (bao("min(x^2 / 2, (x - 20)^2 / 2 - 1)", 0), 1e-6, -0.5),
    "a huge box": (henning(0, 0, 0, {"bounds": [[0, 1e6]]}), 1e-20, np.pi**2 / 2e12),
    "far from the origin": (bao("(x - 20)^2 / 2 - 7", 0), 1e-7, -6.5),
    "small cloud in a large box": (bao("r^2 / 2", 0, 0, box(300)), 1e-6, 1.0),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.long
def test_the_accuracy_is_met_and_the_estimate_covers_the_error(case):
    model, wanted, exact = CASES[case]
    summary = gpfem.solve(model, accuracy(wanted), starts=1).summary
    assert summary["converged"]
    assert abs(summary["energy"] - exact) <= summary["energy_error_estimate"] <= wanted
    assert summary["energy_error_estimate"] < 30 * abs(summary["energy"] - exact) + 0.03 * wanted
    assert case != "paper" or summary["unknowns"] < 20_000


@pytest.mark.long
def test_a_well_narrower_than_the_quadrature_is_noticed():
    model = bao("x^2/2 - 20 * exp(-(x - 0.37)^2 / 0.002^2)", 0, 0, box(6, 1))
    uniform = gpfem.solve(model, cubes(3000, 6))
    assert gpfem.solve(model).energy == pytest.approx(uniform.energy, abs=1e-6)
    assert uniform.energy < 0.47
    # The first refinements gain nothing, and yet the tolerance is not to blame.
    assert gpfem.solve(model, tolerance=1e-3).energy == pytest.approx(uniform.energy, abs=1e-6)


def test_one_dimension():
    result = gpfem.solve(bao("x^2/2", 400, 0, box(16, 1)), accuracy(1e-7))
    assert result.energy == pytest.approx(21.36006970, abs=1e-7)
    assert result.chemical_potential == pytest.approx(35.57746, abs=5e-6)


def test_a_stepped_potential():
    model = henning("((floor(x) + 0.5)^2 + (floor(y) + 0.5)^2) / 2", 1000, 0, box(8))
    assert gpfem.solve(model, accuracy(1e-5, degree=5)).energy == pytest.approx(6.054263, abs=1e-5)


@pytest.mark.long
def test_local_refinement_beats_uniform_at_a_corner():
    local = gpfem.solve(L_SHAPE, accuracy(1e-4, degree=3))
    uniform = gpfem.solve(L_SHAPE, gpfem.Discretization(cells=8, degree=3))
    assert uniform.summary["unknowns"] > 2 * local.summary["unknowns"]
    assert uniform.energy - L_SHAPE_ENERGY > 10 * (local.energy - L_SHAPE_ENERGY) > 0


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_curved_cells_keep_the_order(cell):
    coarse, fine = (
        gpfem.solve(DISC, gpfem.Discretization(cell=cell, cells=n, degree=3)).energy - DISC_ENERGY
        for n in (8, 16)
    )
    assert np.log2(coarse / fine) == pytest.approx(6, abs=0.4)


@pytest.mark.long
def test_a_limit_on_the_unknowns_gives_the_best_result_and_says_so():
    summary = gpfem.solve(L_SHAPE, accuracy(1e-9, degree=3, max_unknowns=3000)).summary
    assert (summary["converged"], summary["stop_reason"]) == (False, "max_unknowns")
    assert summary["unknowns"] <= 3000
    assert 0 < summary["energy"] - L_SHAPE_ENERGY < summary["energy_error_estimate"] < 1e-2
    assert "accuracy was not met" in summary["warnings"][0]


def test_an_accuracy_below_round_off_ends_and_says_so():
    summary = gpfem.solve(bao("x^2/2", 0), accuracy(1e-18)).summary
    assert (summary["converged"], summary["stop_reason"]) == (False, "round_off")


def test_samples_of_a_potential(folder):
    path = folder.with_name("v.npy")
    if MPI.COMM_WORLD.rank == 0:
        x, y = np.meshgrid(np.linspace(-4, 4, 9), np.linspace(-3, 3, 7), indexing="ij")
        np.save(path, 3 * abs(x - 1) + abs(y))
    MPI.COMM_WORLD.barrier()
    domain = {"bounds": [[-4, 4], [-3, 3]]}
    sampled = gpfem.solve(henning({"file": str(path), **domain}, 10, 0, domain), accuracy(1e-5))
    # Linear interpolation reproduces this potential, whose kinks lie on the lines of this mesh.
    exact = gpfem.solve(henning("3 * abs(x - 1) + abs(y)", 10, 0, domain), cubes([8, 6], 7))
    assert sampled.converged and sampled.energy == pytest.approx(exact.energy, abs=1e-5)
    model = henning({"file": str(path), **domain}, 10, 0, domain)
    on_triangles = gpfem.solve(model, accuracy(1e-4, cell="triangle"))
    assert on_triangles.energy == pytest.approx(exact.energy, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "mesh", "expected"),
    [
        (PAPER, cubes(6, 5), ["touches the wall"]),
        (PAPER, triangles(12), ["touches the wall", "healing length"]),
        (bao("r^2/2", 0, 1.1, box(4)), cubes(6, 5), ["faster than the trap"]),
        (bao("r^2/2", 10, 0, box(7)), cubes(6, 5), []),
        (DISC, cubes(4, 4), []),
    ],
)
def test_warnings(model, mesh, expected):
    warnings = gpfem.solve(model, mesh, starts=1).summary["warnings"]
    assert len(warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, warnings, strict=True))


@pytest.mark.parametrize(
    ("model", "mesh", "cause"),
    [
        (bao("r^2/2", 10, 1.0), None, "model.potential: the trap does not hold the cloud"),
        (bao("2*pi", 10), None, "model.potential: the trap does not hold the cloud"),
        (bao("sqrt(x - 3)", 1, 0, box(4)), cubes(4, 3), "model.potential: is not finite"),
        (bao("-1/r", 0, 0, box(4)), None, "not finite at x = -?0, y = -?0"),
        (bao("1/(x - 1)", 0, 0, box(4)), triangles(8), "not finite at x = 1"),
        (bao(0, 1, 0, {"file": "absent.msh"}), None, "domain.file"),
        (PAPER, triangles(9_000), "GiB of memory"),
        (PAPER, triangles(100_000), "32-bit indices"),
        (L_SHAPE, gpfem.Discretization(cell="quadrilateral"), "the mesh is of triangle cells"),
    ],
)
def test_what_cannot_be_solved_is_refused_on_every_rank(model, mesh, cause):
    with pytest.raises(gpfem.InputError, match=cause):
        gpfem.solve(model, mesh)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "asked", "solver"),
    [
        (bao("r^2/2", 100), 1e-6, {"tolerance": 0.1}),
        (bao("x^2/2", 100), 1e-5, {"tolerance": 0.01}),
        (
            bao("x^2/2", 300),
            1e-10,
            {"tolerance": 0.01, "target": "stationary", "initial": "x*exp(-x^2/20)"},
        ),
        (bao("1e-4*(x - 1)^2", -4), 1e-8, {"tolerance": 1e-4, "initial": "sech(2*x)"}),
    ],
    ids=["far off", "off by its remaining fall", "stationary", "along a soft mode"],
)
def test_no_mesh_is_refined_for_what_a_loose_tolerance_leaves(model, asked, solver, folder):
    options = {
        "discretization": accuracy(asked, max_unknowns=30_000),
        "output": folder,
        "plots": False,
    }
    result = gpfem.solve(model, **options, **solver)
    assert result.summary["unknowns"] < 10_000
    assert (result.converged, result.summary["stop_reason"]) == (False, "accuracy")
    assert any("lower solver.tolerance" in warning for warning in result.summary["warnings"])
    assert gpfem.solve(model, resume=True, **options, **solver | {"tolerance": 1e-7}).converged


def test_a_loose_tolerance_is_named_where_the_first_mesh_is_the_last():
    result = gpfem.solve(bao("r^2/2", 100), accuracy(1e-6, max_unknowns=3500), tolerance=0.1)
    assert result.summary["stop_reason"] == "max_unknowns"
    assert "lower solver.tolerance first" in result.summary["warnings"][0]


def test_a_tight_tolerance_is_not_blamed():
    result = gpfem.solve(bao("r^2/2", 100), accuracy(1e-9, max_unknowns=3500), tolerance=1e-5)
    assert result.summary["stop_reason"] == "max_unknowns"
    assert "solver.tolerance" not in result.summary["warnings"][0]


def test_an_unchecked_state_casts_doubt_on_its_estimate():
    model, solver = bao("1e-3*(x - 2)^2", -4), {"tolerance": 0.01, "initial": "sech(2*x)"}
    summary = gpfem.solve(model, accuracy(1e-5), **solver).summary
    assert summary["stability"]["verdict"] == "unchecked"
    assert (
        summary["energy_error_estimate"] > summary["energy"] + 2 / 3 - 1e-3 * np.pi**2 / 48 > 1e-6
    )
    assert "may then exceed the estimate" in summary["warnings"][0]
