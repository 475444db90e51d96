"""The summary's `search` counts the starts that reached the state that is reported."""

import re

import pytest
from support.problems import bao, box, cubes, triangles

import gpfem
from gpfem.search import rounds
from gpfem.search.proposals import Proposals

pytestmark = pytest.mark.parallel


def last_energies(result):
    """Of each start, from the history."""
    rows = zip(result.history["stage"], result.history["energy"], strict=True)
    return [
        *{found[0]: e for stage, e in rows if (found := re.match(r"start \d+", stage))}.values()
    ]


def test_every_start_reaches_the_only_minimum():
    summary = gpfem.solve(bao("x^2/2", 10), starts=3).summary
    assert summary["search"] == {"starts": 3, "reached_lowest": 3}


def test_a_rival_that_wins_on_the_mesh_brings_its_own_count(folder):
    # Just above the critical rotation, a coarse mesh makes a vortex too dear to pay.
    model = bao("(x^2 + 1.1*y^2)/2", 60, 0.51, box(6))
    options = {"starts": 8, "output": folder, "plots": False}
    result = gpfem.solve(model, triangles(64), **options)
    ends = last_energies(result)
    assert result.summary["vortices"]["count"] == 0 and min(ends) < result.energy - 3e-3
    without_vortex = sum(abs(end - result.energy) < 1e-3 for end in ends)
    assert result.summary["search"] == {"starts": 8, "reached_lowest": without_vortex}
    again = gpfem.solve(model, triangles(64), resume=True, **options)
    assert again.summary["search"] == result.summary["search"]


def test_no_start_reached_a_well_that_the_search_did_not_see():
    model = bao("x^2/2 - 4000*exp(-500000*(x - 6)^2)", 0, 0, box(8, 1))
    result = gpfem.solve(model, cubes(4000, 4), starts=3)
    assert last_energies(result) == pytest.approx([0.5] * 3, abs=1e-3) and result.energy < -30
    assert result.summary["search"] == {"starts": 3, "reached_lowest": 0}


@pytest.mark.parametrize("tolerance", [1e-9, 1e-3], ids=["slides off", "is pushed off"])
def test_no_start_reached_what_lies_beyond_their_saddle(folder, monkeypatch, tolerance):
    # Every start ends in a double well's even state, and the minimum leans to one side.
    monkeypatch.setattr(Proposals, "next", starting_evenly)
    monkeypatch.setattr(rounds, "leave_saddles", lambda _, name, at, run: run(name, at))
    model = bao("(x^2 - 1)^2", -2, 0, box(4, 1))
    options = {"initial": "exp(-x^2)", "starts": 2, "output": folder, "plots": False}
    for resume in False, True:
        result = gpfem.solve(model, cubes(40, 4), tolerance=tolerance, resume=resume, **options)
        assert min(last_energies(result)) > result.energy + 1e-3
        assert result.summary["search"] == {"starts": 2, "reached_lowest": 0}


def starting_evenly(proposals, *_):
    proposals.count += 1
    return {2: lambda x: 16 - x[:, 0] ** 2}


@pytest.mark.long
def test_a_neighbour_that_wins_is_not_a_start(folder):
    model = bao("(x^2 + 1.1*y^2) / 2", 60, 0, box(6))
    options = {"initial": "gaussian", "starts": 1, "output": folder, "plots": False}
    points = gpfem.sweep(model, cubes(6, 5), vary="model.omega", values=[0.68, 0.6], **options)
    assert min(last_energies(gpfem.load(folder / "point-001"))) > points[1]["energy"] + 1e-3
    assert [point["search"]["reached_lowest"] for point in points] == [1, 0]
