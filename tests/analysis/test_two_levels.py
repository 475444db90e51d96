"""The verdict with no factorisation: from a grid's soft modes, or by multigrid."""

import numpy as np
import pytest
from support.problems import COMM, OPEN_SPACES, PAPER, bao, box, cubes, equation_with

import gpfem
from gpfem.analysis import soft_modes, stability
from gpfem.energy import coarse_level
from gpfem.energy.energy import Energy
from gpfem.linalg.eigensolvers import Davidson
from gpfem.linalg.precision import to_single
from gpfem.methods.metrics import ShiftedHessian
from gpfem.problem.field import Field
from gpfem.spaces.lagrange import preconditioners
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel

# The Gaussian leaves a well empty, which lies beyond the grid's box.
FAR_WELL = bao("r^2/2 - 80*exp(-10*((x - 8)^2 + y^2))", 0, domain={"bounds": [[-6, 10], [-6, 6]]})
# Atoms would gain 0.05 in the empty second component, but only as a wave too short for the grid.
SHORT_WAVE = bao(
    "r^2/2",
    [[0, 0], [0, 0]],
    domain=box(4.5),
    fractions="free",
    terms={"band": "-12*real(conj(u2)*px(u2)) + 71.95*n2"},
)


@pytest.fixture
def on_two_levels(monkeypatch):
    """A function that gives a result's stability with no factorisation, and with a coarse level."""

    def stability(result):
        levels = []

        def add_coarse_level(*arguments):
            levels.append(coarse_level.add_coarse_level(*arguments))
            return levels[-1]

        with monkeypatch.context() as patch:
            patch.setattr(preconditioners, "_FACTORISED", {2: 0})
            patch.setattr(preconditioners, "_MOST_CONDENSED", 0)
            patch.setattr(coarse_level, "_FEWEST_UNKNOWNS", 0)
            patch.setattr(coarse_level, "_SOFT", 0.3)
            patch.setattr(soft_modes, "add_coarse_level", add_coarse_level)
            found = result.stability()
        assert levels and all(level.softest(1) for level in levels)
        return found

    return stability


@pytest.mark.parametrize(
    ("model", "initial", "verdict"),
    [
        (bao("(x^2 + 2*y^2)/2", 40, 0.7, box(6)), "vortex", "minimum"),
        (PAPER, "gaussian", "saddle"),
        (bao("r^2/2", 40, 0.7, box(6)), "((x + i*y)^2 - 1) * exp(-r^2/6)", "degenerate-minimum"),
    ],
)
def test_it_agrees_with_a_factorisation(model, initial, verdict, on_two_levels):
    result = gpfem.solve(model, cubes(8, 8), method="newton", initial=initial, tolerance=1e-7)
    factorised, iterated = dict(result.summary["stability"]), on_two_levels(result)
    assert factorised.pop("verdict") == iterated.pop("verdict") == verdict
    for name, gap in factorised.items():
        assert iterated[name] == (gap and pytest.approx(gap, rel=1e-2, abs=1e-5))


def saddle_from(model, initial):
    result = gpfem.solve(model, cubes([12, 5], 8), method="newton", initial=initial, tolerance=1e-3)
    assert result.energy == pytest.approx(1) and result.summary["stability"]["verdict"] == "saddle"
    return result


def test_an_empty_well_beyond_the_grid_is_found(on_two_levels):
    assert on_two_levels(saddle_from(FAR_WELL, "exp(-r^2/2)"))["verdict"] == "saddle"


def test_a_negative_mode_too_short_for_the_grid_is_found(on_two_levels, monkeypatch):
    result = saddle_from(SHORT_WAVE, ["exp(-r^2/2)", "0"])
    assert on_two_levels(result)["verdict"] == "saddle"
    monkeypatch.setattr(soft_modes, "_lower_direction", lambda *_, **__: None)
    assert on_two_levels(result)["verdict"] == "minimum", "the grid alone should be fooled"


def test_a_start_that_leads_multigrid_past_the_lowest_mode_is_found_out(monkeypatch):
    result = gpfem.solve(bao("(x^2 + 4*y^2)/2", 0, 0, box(5)), cubes(40, 1))

    def from_the_second_mode(energy, point, *given, **more):
        # The modes are the oscillator's levels, and y u is the second.
        [u] = energy.space.values(point.u)
        more["guesses"] = [energy.space.from_values(energy.space.points[:, 1] * u)]
        return soft_modes.lowest_modes(energy, point, *given, **more)

    monkeypatch.setattr(preconditioners, "_COARSEST", {2: 800})
    monkeypatch.setattr(stability, "is_surely_minimiser", lambda *_: False)
    monkeypatch.setattr(stability, "lowest_modes", from_the_second_mode)
    assert result.stability()["gap"] == pytest.approx(1, rel=0.03)
    monkeypatch.setattr(soft_modes, "_lower_direction", lambda *_, **__: None)
    assert result.stability()["gap"] == pytest.approx(2, rel=0.05), "the start alone should mislead"


def test_a_start_in_single_precision_leaves_no_round_off_along_the_normals():
    OPEN_SPACES.append(space := SineGrid(np.tile([-7.0, 7.0], (2, 1)), [32, 32], COMM))
    trap = Field(lambda x: x[:, 0] ** 2 + 4 * x[:, 1] ** 2, True)
    energy = Energy(equation_with(2, trap, beta=0.0, omega=0.0), space)
    point = energy.point(space.interpolate(lambda x: np.exp(-(x**2) @ [0.5, 1])))
    (hessian := ShiftedHessian(energy)).update(point, 1.0)
    tangent = energy.manifold.horizontal_space(point)
    davidson = Davidson(hessian.solver, energy.manifold.mass, tangent, point.depth, True)
    start = to_single(space.interpolate(lambda x: (x[:, 0] + 0.5) * np.exp(-(x**2) @ [0.6, 1])))
    pairs = davidson.find(1, [], 1e-4, absolute=True, starts=[start])
    # The oscillator's first level, above the margin.
    assert pairs.values - hessian.margin == pytest.approx([2], abs=1e-5)
    # They are penalised, so it would put a floor under the residual, and stall a large verdict.
    assert np.abs(space.dots(tangent.forms, pairs.vectors[0])).max() < 1e-13
