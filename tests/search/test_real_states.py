"""Solves in real arithmetic, against the same in complex."""

import pytest
from support.problems import accuracy, bao, box, cubes

import gpfem
from gpfem.run import ground_state
from gpfem.search import real_states
from gpfem.spaces.lagrange import preconditioners

pytestmark = pytest.mark.parallel

DOUBLE_WELL = bao("(x^2 + y^2)/2 + 8*exp(-x^2)", 5, domain=box(6))


@pytest.fixture
def were_real(monkeypatch):
    """For each space of the levels, whether it was real. No space has a factorisation."""
    found = []

    def space_for_starts(*arguments):
        space = real_states.space_for_starts(*arguments)
        found.append(space.is_real)
        return space

    monkeypatch.setattr(preconditioners, "_FACTORISED", {2: 0})
    monkeypatch.setattr(preconditioners, "_MOST_CONDENSED", 0)
    monkeypatch.setattr(ground_state, "space_for_starts", space_for_starts)
    return found


@pytest.mark.parametrize(
    "model",
    [
        DOUBLE_WELL,
        bao("(x^2 + 2*y^2)/2", -3, domain=box(5)),
        bao("(x^2 + 2*y^2)/2", [[20, 30], [30, 20]], domain=box(5)),
    ],
    ids=["soft phase", "attraction", "soft interface"],
)
def test_the_energy_and_the_gap_are_those_of_complex_arithmetic(model, were_real):
    result = gpfem.solve(model, cubes(5, 7), starts=3)
    assert were_real and all(were_real)
    again = gpfem.solve(model, cubes(5, 7), method="newton", initial=result)
    assert again.summary["unknowns"] == result.summary["unknowns"]
    assert again.energy == pytest.approx(result.energy, abs=1e-12)
    real, full = result.summary["stability"], again.summary["stability"]
    assert real["verdict"] == full["verdict"] == "minimum"
    assert real["gap"] == pytest.approx(full["gap"], rel=2e-2)


def test_a_start_with_a_current_keeps_it(were_real):
    ring = bao("2*(r - 3)^2", 200, domain=box(7))
    start = "(x + i*y) * exp(-(r - 3)^2)"
    summary = gpfem.solve(ring, accuracy(1e-3), initial=start, starts=1).summary
    assert were_real and not any(were_real)
    assert summary["angular_momentum"] == pytest.approx(1, abs=1e-3)


def test_a_well_with_the_wrong_sign_is_seen_and_turned_round(were_real, monkeypatch):
    # No real direction leads down from that state, and a descent might end in it by chance.
    lowest = gpfem.solve(DOUBLE_WELL, cubes(6, 7))
    monkeypatch.setattr(real_states, "_is_like_its_modulus", lambda *_: True)
    odd = gpfem.solve(DOUBLE_WELL, cubes(6, 7), method="newton", initial="x * exp(-r^2/4)")
    assert odd.energy > lowest.energy + 1e-4
    turned = gpfem.solve(DOUBLE_WELL, cubes(6, 7), initial=odd)
    assert all(were_real)
    assert turned.energy == pytest.approx(lowest.energy, abs=1e-10)
