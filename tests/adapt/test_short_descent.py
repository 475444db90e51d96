from itertools import count
from types import SimpleNamespace

import pytest
from support.problems import bao, box, cubes

import gpfem
from gpfem.adapt import error_estimate
from gpfem.adapt.short_descent import descend


def descent_along(energy_after):
    """The descent through made-up energies, with the error estimate's rule for stopping."""
    start = SimpleNamespace(energy=energy_after(0))
    steps = ((SimpleNamespace(energy=energy_after(n)), 1.0) for n in count(1))
    return descend(steps, start, lambda reached: 0.02 * (start.energy - reached))


def test_a_descent_that_settles_has_no_remaining_fall():
    descent = descent_along(lambda n: 0.3**n)
    assert 0 < descent.point.energy < 0.01
    assert descent.remaining_fall == 0


def test_a_geometric_fall_that_is_cut_off_is_extrapolated_to_its_limit():
    descent = descent_along(lambda n: 0.988**n)
    assert descent.point.energy > 0.4
    assert descent.remaining_fall == pytest.approx(descent.point.energy)


@pytest.mark.parametrize("energy_after", [lambda n: -n, lambda n: -(n**2)])
def test_a_fall_that_does_not_slow_down_is_capped(energy_after):
    last_ten_steps = energy_after(50) - energy_after(60)
    assert descent_along(energy_after).remaining_fall == pytest.approx(9 * last_ten_steps)


@pytest.mark.parallel
def test_the_estimate_is_the_same_if_its_descent_is_slow(monkeypatch):
    model, mesh = bao("x^2/2", 10, 0, box(6, 1)), cubes(8, 3)
    usual = gpfem.solve(model, mesh).summary["energy_error_estimate"]
    cg_steps = error_estimate.cg_steps

    def slow_steps(energy, start, metric):
        """They close 0.6% of the distance to the minimum each, so 60 show half of the fall."""
        minimum = descend(cg_steps(energy, start, metric), start, lambda _: 1e-13).point
        for n in count(1):
            yield energy.point(minimum.u + 0.994**n * (start.u - minimum.u)), 1.0

    monkeypatch.setattr(error_estimate, "cg_steps", slow_steps)
    slow = gpfem.solve(model, mesh).summary["energy_error_estimate"]
    assert slow == pytest.approx(usual, rel=0.05)
