"""The moments in the series, and observables of the user's own, against closed forms."""

import numpy as np
import pytest
from scipy.special import erfc, gammainc
from support.evolutions import (
    GAUSSIAN,
    RING,
    line,
    on_grid_and_elements,
    series,
)
from support.problems import bao, cubes

import gpfem

pytestmark = pytest.mark.parallel


@on_grid_and_elements
def test_observables_of_the_users_own(mesh):
    observe = {"right": "n*(x > a + t)", "current": "real(conj(u)*px(u))", "pairs": "n^2"}
    model, start = line("x^2/2", 0, mesh), f"{GAUSSIAN} * exp(2*i*x)"
    changes = {"parameters.a": 0.3}
    found = series(
        gpfem.evolve(
            model, 1, every=0.5, start=start, observe=observe, changes=changes, discretization=mesh
        )
    )
    t = found["time"]
    assert found["right"] == pytest.approx(erfc(0.3 + t - 2 * np.sin(t)) / 2, abs=1e-4)
    assert found["current"] == pytest.approx(2 * np.cos(t), abs=1e-4)
    assert found["momentum"][:, 0] == pytest.approx(2 * np.cos(t), abs=1e-4)
    assert found["pairs"] == pytest.approx((2 * np.pi) ** -0.5, abs=1e-4)


def test_a_power_of_the_density_has_shorter_waves_than_the_grid():
    """cos⁴ and cos⁶ have the means 3/8 and 5/16, and x² cos² that of x²/2 and a little more."""
    observe, k = {"pairs": "n^2", "triples": "n^3", "square": "x^2*n"}, 0.8 * np.pi
    model = bao(0, 0, domain=RING)
    result = gpfem.evolve(model, 0.1, every=1, start="cos(0.8*pi*x)", observe=observe)
    found = series(result)
    assert found["pairs"] == pytest.approx(0.15) and found["triples"] == pytest.approx(0.025)
    assert found["square"] == pytest.approx(100 / 3 + 1 / (2 * k**2))
    assert found["rms_radii"] ** 2 == pytest.approx(100 / 12 + 1 / (2 * k**2))
    assert result.summary["warnings"] == []


def test_moments_between_walls():
    """The levels 10 and 11 of a box, between which x has the element −8mn/(π(m² − n²))²."""
    model, start = bao(0, 0, domain={"bounds": [0, 1]}), "sin(10*pi*x) + i*sin(11*pi*x)"
    found = series(gpfem.evolve(model, 0.01, every=1, start=start))
    swing, beat = -8 * 110 / (21 * np.pi) ** 2, 21 * np.pi**2 / 2
    assert found["centre"][:, 0] == pytest.approx(0.5 + swing * np.sin(beat * found["time"]))
    assert found["momentum"][:, 0] == pytest.approx(swing * beat * np.cos(beat * found["time"]))


def test_a_component_that_is_no_larger_than_the_error_is_warned_of():
    start = [GAUSSIAN, "3e-3 * exp(-8*(x - 1)^2 + 6*i*x)"]
    result = gpfem.evolve(bao("x^2/2", np.zeros((2, 2))), 1, every=1, start=start, accuracy=1e-2)
    assert [warning[:11] for warning in result.summary["warnings"]] == ["component 2"]


@on_grid_and_elements
def test_an_observables_weight_may_be_finer_than_the_space(mesh):
    observe = {"slit": "n*exp(-((x - 0.3)/0.01)^2)", "fringes": "n*cos(16*x)"}
    options = {"every": 1, "observe": observe, "discretization": mesh}
    found = series(gpfem.evolve(line("x^2/2", 0, mesh), 0.1, start=GAUSSIAN, **options))
    assert found["slit"] == pytest.approx(np.exp(-0.09 / 1.0001) / np.sqrt(10001), abs=1e-6)
    assert found["fringes"] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("dimension", "width", "until"), [(1, 0.01, 200), (2, 0.05, 20), (3, 0.2, 10)]
)
def test_a_small_detector_in_an_expanding_cloud(dimension, width, until):
    weight = f"exp(-r^2 / {width}^2)"
    observe = {
        "soft": f"n * {weight}",
        "hard": f"n * (r < {width})",
        "rest": f"n - n * {weight}",
        "inside": f"sqrt((n * {weight})^2)",
        "flux": f"x * real(conj(u) * px(u)) * {weight}",
    }
    model = bao(0, 0, domain={"dimension": dimension})
    result = gpfem.evolve(model, until, every=until, start="exp(-r^2/2)", observe=observe)
    found = series(result)
    t = found["time"]
    ratio = width**2 / (1 + t**2)
    soft = (ratio / (1 + ratio)) ** (dimension / 2)
    assert found["soft"] == pytest.approx(soft, rel=1e-4)
    assert found["hard"] == pytest.approx(gammainc(dimension / 2, ratio), rel=3e-4)
    assert 1 - found["rest"] == pytest.approx(soft, rel=1e-4)
    assert found["inside"] == pytest.approx(soft, rel=1e-4)
    assert found["flux"] == pytest.approx(soft * t * ratio / (2 + 2 * ratio), rel=1e-3, abs=1e-10)
    assert not result.summary["warnings"]


def test_a_detector_at_the_seam_of_a_ring_ends_there():
    observe = {"seam": "n * exp(-(x / 0.1)^2)", "inside": "n * exp(-((x - 3) / 0.1)^2)"}
    found = series(gpfem.evolve(bao(0, 1, domain=RING), 0.1, every=1, start="1", observe=observe))
    assert found["inside"] == pytest.approx(0.01 * np.sqrt(np.pi), rel=1e-6)
    assert found["seam"] == pytest.approx(found["inside"] / 2, rel=1e-6)


@on_grid_and_elements
def test_a_singular_weight_is_warned_of(mesh):
    observe = {"singular": "n / abs(x - 0.3)^0.8", "smooth": "n * exp(-x^2)", "half": "n * (x > 0)"}
    options = {"every": 1, "observe": observe, "discretization": mesh}
    result = gpfem.evolve(line("x^2/2", 0, mesh), 0.1, start=GAUSSIAN, **options)
    assert [text.split()[0] for text in result.summary["warnings"]] == ["observe.singular"]


@on_grid_and_elements
def test_a_ring_has_no_seam(mesh):
    mesh = mesh and cubes(20, 8)
    options = {"every": 0.25, "accuracy": 1e-3, "discretization": mesh}
    uniform = series(gpfem.evolve(bao(0, 1, domain=RING), 0.25, start=1, **options))
    assert uniform["centre"] == pytest.approx(5) and uniform["rms_radii"] == pytest.approx(
        10 / 12**0.5
    )
    start = "(sech(3*(x - 9)) + sech(3*(x + 1))) * exp(0.8*pi*i*x)"
    soliton = series(gpfem.evolve(bao(0, -6, domain=RING), 0.5, start=start, **options))
    assert soliton["centre"][:, 0] == pytest.approx(
        (9 + 0.8 * np.pi * soliton["time"]) % 10, abs=1e-4
    )
    assert soliton["rms_radii"] == pytest.approx(np.pi / 12**0.5 / 3, abs=1e-4)


def test_a_shallow_dip_has_one_radius_wherever_it_lies_on_a_ring():
    starts = [f"1 - 0.1*exp(4*(cos(pi*(x - {place})/5) - 1))" for place in (2, 10)]
    one, other = (series(gpfem.evolve(bao(0, 0, domain=RING), 0.01, start=s)) for s in starts)
    assert [one["centre"][0, 0], other["centre"][0, 0]] == pytest.approx([7, 5])
    assert one["rms_radii"] == pytest.approx(other["rms_radii"])


def test_the_peak_density_is_that_of_the_highest_of_many_peaks():
    start, x = "1 + 0.01*cos(2*pi*x) + 5e-4*cos(pi*x/5 - 4)", np.linspace(0, 10, 100_001)
    result = gpfem.evolve(bao(0, 0, domain=RING), 0.01, every=1, start=start)
    peak = abs(result.sample(x)).max() ** 2
    assert series(result)["peak_density"][-1] == pytest.approx(peak, rel=1e-5)


def test_the_radius_of_a_soliton_on_a_long_ring():
    ring = {"bounds": [-500, 500], "periodic": ["x"]}
    found = series(gpfem.evolve(bao(0, -2, domain=ring), 0.1, every=1, start="sech(x)"))
    assert found["rms_radii"] == pytest.approx(np.pi / 12**0.5, abs=1e-4)
