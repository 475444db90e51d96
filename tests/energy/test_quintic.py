from dataclasses import replace

import numpy as np
import pytest
from support.derivatives import downhill, energy_of, taylor_orders
from support.problems import accuracy, bao, box, cubes, energy_on, triangles, uneven_grid

import gpfem
from gpfem.methods import line_search

pytestmark = pytest.mark.parallel


def with_quintic(model, strength):
    return replace(model, quintic=strength)


@pytest.mark.parametrize("term", [{"quintic": 2000.0}, {"lhy": 400.0}], ids=str)
@pytest.mark.parametrize("degree", [1, 3])
def test_derivatives_and_line_search(degree, term):
    energy = energy_on(uneven_grid("triangle", 2), degree, **term)
    assert taylor_orders(energy) == pytest.approx([1, 2, 3], abs=0.05)
    start, line = downhill(energy)
    point, step = line.minimum()
    least = min(line.point(t).energy for t in step * np.geomspace(0.2, 5, 30))
    assert point.energy == pytest.approx(energy_of(energy, point.u), rel=1e-12)
    assert start.energy - point.energy > 0.9 * (start.energy - least) > 0


def test_a_step_that_no_correction_mends_does_not_raise_the_energy(monkeypatch):
    energy = energy_on(uneven_grid("interval", 1, 12), 3, quintic=1e4)
    space = energy.space
    start = energy.point(space.interpolate(lambda x: np.exp(-(x[:, 0] ** 2))))
    line = line_search.Line(
        energy, start, space.interpolate(lambda x: np.exp(-400 * (x[:, 0] - 1) ** 2))
    )
    assert line.point(line.optimal_step()).energy > start.energy
    monkeypatch.setattr(line_search, "_MOST_CORRECTIONS", 0)
    assert line.minimum()[0].energy < start.energy


def test_a_state_that_is_known_exactly():
    # The Gaussian solves this problem, since the last part of V cancels its three-body repulsion.
    model = with_quintic(bao("x^2/2 - 20 / pi * exp(-2*x^2)", 0), 20)
    summary = gpfem.solve(model, accuracy(1e-7)).summary
    term = 20 / 3 / (np.pi * np.sqrt(3))
    assert 0 < summary["energy"] - (0.5 - 2 * term) < summary["energy_error_estimate"] < 1e-7
    assert summary["chemical_potential"] == pytest.approx(0.5, abs=1e-6)
    assert summary["energy_terms"]["quintic"] == pytest.approx(term, abs=1e-6)
    assert summary["stability"]["verdict"] == "minimum"


def test_the_modes_of_a_tonks_gas():
    # In 1D this term scales like the kinetic energy, so the breathing mode stays at 2.
    result = gpfem.solve(with_quintic(bao("x^2/2", 0), 5000), accuracy(1e-7))
    assert result.spectrum("bogoliubov", 2).eigenvalues == pytest.approx([1, 2], abs=1e-5)
    assert result.spectrum("linearized", 1).eigenvalues == pytest.approx(
        [result.chemical_potential]
    )
    assert result.chemical_potential == pytest.approx(np.sqrt(2 * 5000) / np.pi, rel=1e-3)
    assert abs(result.summary["observables"]["virial_defect"]) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("mesh", [triangles(12), cubes(5, 4)], ids=["compiled", "tabulated"])
def test_all_methods_agree_on_a_vortex(mesh):
    model = with_quintic(bao("(x^2 + 1.2*y^2)/2", 5, 0.7, box(4)), 300)
    energies = []
    for method in ("newton", "gradient", "cg"):
        result = gpfem.solve(model, mesh, method=method, initial="vortex", tolerance=1e-6)
        assert result.converged and np.diff(result.history["energy"]).max() < 1e-12
        energies.append(result.energy)
    assert energies == pytest.approx([energies[0]] * 3, abs=1e-10)


def test_the_key_is_checked_and_can_be_swept(folder):
    model = bao("x^2/2", 1, 0, box(5, 1))
    with pytest.raises(gpfem.InputError, match=r"model\.quintic: must be at least 0"):
        gpfem.solve(with_quintic(model, -1))
    options = {"vary": "model.quintic", "values": [0, 1], "output": folder, "plots": False}
    none, some = gpfem.sweep(model, cubes(6, 4), **options)
    assert "quintic" not in none["energy_terms"]
    assert 0 < some["energy_terms"]["quintic"] < some["energy"] - none["energy"]
