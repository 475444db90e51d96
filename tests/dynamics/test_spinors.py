"""Spinors in real time."""

from functools import cache

import numpy as np
import pytest
from support.problems import box

import gpfem
from gpfem.errors import InputError

pytestmark = pytest.mark.parallel

TURNED = ["0.5*u2", "sqrt(0.5)*u2", "0.5*i*u2"]
GAUSSIANS = ["exp(-x^2/4)", "exp(-(x - 1)^2/4)", "i*exp(-x^2/3)"]
ELEMENTS = {"domain": box(9, 1), "discretization": {"cells": 16, "degree": 6}}


def polar(**keys):
    """As the tables of a problem."""
    spinor = {"spin": 1, "spin_exchange": 4, "quadratic_zeeman": 0.2}
    return {"model": {"convention": "bao", "potential": "x^2/2", "beta": 40} | spinor | keys}


@cache
def ground(magnetization=None):
    return gpfem.solve(polar(magnetization=magnetization), starts=2)


@pytest.mark.parametrize("magnetization", [None, 0])
def test_spin_mixing(magnetization):
    """The case `spin-mixing` of docs/validation.md."""
    series = gpfem.evolve(ground(magnetization), 3, every=1, start=TURNED).summary["series"]
    middle = np.array(series["fractions"])[[1, 3], 1]
    assert middle == pytest.approx(
        [0.742122, 0.451938], abs=2 * series["error_estimate"][-1] + 1e-6
    )


def test_an_evolution_goes_on_with_its_own_magnetisation_unless_another_is_set():
    def going_on(source, **options):
        return gpfem.evolve(source, 0.2, every=0.2, accuracy=1e-3, **options)

    def first_row(source, magnetization):
        series = going_on(source, changes={"model.magnetization": magnetization}).summary["series"]
        assert np.ptp(series["magnetization"]) < 1e-6
        return series["norm"][0], series["magnetization"][0]

    tilted = going_on(ground(), start=["2*u2", "u2", "u2"], loss=1)
    assert first_row(tilted, "free") == pytest.approx((np.exp(-0.2), 0.5), abs=1e-3)
    assert first_row(tilted, 0) == pytest.approx((1, 0), abs=1e-6)
    again = going_on(going_on(ground(0), start=["2*u2", "u2", "u2"]))
    assert any("has the magnetisation 0.5 and keeps" in w for w in again.summary["warnings"])


def test_a_field_turns_the_spins_of_a_state_whose_magnetisation_was_fixed():
    """The exchange commutes with the field, so the spins precess as one atom's does."""
    changes = {"model.quadratic_zeeman": 0, "model.terms.rf": "2*Fx"}
    result = gpfem.evolve(ground(1), 1, every=0.25, changes=changes, observe={"across": "Fy"})
    series = result.summary["series"]
    angles = 2 * np.array(series["time"])
    assert series["magnetization"] == pytest.approx(np.cos(angles), abs=1e-4)
    assert series["across"] == pytest.approx(-np.sin(angles), abs=1e-4)


@pytest.mark.parametrize("space", [{}, ELEMENTS], ids=["grid", "elements"])
def test_damping_keeps_a_fixed_magnetisation_and_lets_the_fractions_change(space):
    problem = polar(magnetization=0.3) | {"solver": {"initial": GAUSSIANS}} | space
    series = gpfem.evolve(problem, 1, damping=0.3, every=0.5, accuracy=1e-3).summary["series"]
    assert series["magnetization"] == pytest.approx([0.3] * 3, abs=1e-4)
    assert series["norm"] == pytest.approx([1] * 3, abs=1e-4)
    assert np.all(np.diff(series["energy"]) < 0) and np.ptp(series["fractions"], axis=0)[1] > 0.01


def test_a_start_cannot_be_given_a_magnetisation_that_a_term_changes():
    problem = polar(magnetization=0.3, terms={"rf": "Fx"}) | {"solver": {"initial": GAUSSIANS}}
    with pytest.raises(InputError, match=r"model\.magnetization: cannot be fixed"):
        gpfem.evolve(problem, 1)
