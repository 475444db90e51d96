import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import pyvista
from support.problems import bao, box, cubes

import gpfem
from gpfem.problem.editing import with_keys
from gpfem.run import sweep

pytestmark = pytest.mark.parallel

MODEL = bao("(x^2 + 1.1*y^2) / 2", 60, 0, box(6))
MESH = cubes(6, 5)


@pytest.mark.long
def test_a_sweep_follows_the_lowest_branch(folder):
    omegas = [0.0, 0.3, 0.6]
    points = gpfem.sweep(MODEL, MESH, vary="model.omega", values=omegas, output=folder, starts=4)
    energies = [point["energy"] for point in points]
    assert np.all(np.diff(energies) < 0)
    assert [point["vortices"]["count"] for point in points] == [0, 0, 1]
    assert energies[-1] <= gpfem.solve(replace(MODEL, omega=0.6), MESH).energy + 1e-10
    with (folder / "sweep.csv").open() as table:
        assert [float(row["energy"]) for row in csv.DictReader(table)] == energies
    assert pyvista.get_reader(folder / "sweep.pvd").time_values == omegas
    assert (folder / "sweep.png").stat().st_size > 10_000
    assert gpfem.load(folder / "point-002").energy == energies[-1]


@pytest.mark.long
def test_the_way_back_replaces_a_metastable_state(folder):
    # From a Gaussian a vortex enters only well above the rotation at which it first pays.
    options = {"initial": "gaussian", "starts": 1}
    alone = gpfem.solve(replace(MODEL, omega=0.6), MESH, **options)
    points = gpfem.sweep(
        MODEL, MESH, vary="model.omega", values=[0.6, 0.68], output=folder, plots=False, **options
    )
    assert alone.summary["vortices"]["count"] == 0 < points[0]["vortices"]["count"]
    assert gpfem.load(folder / "point-000").energy == points[0]["energy"] < alone.energy - 1e-3
    assert points[0]["search"] == {"starts": 1, "reached_lowest": 0}


def test_a_failed_point_loses_no_other(folder):
    model = replace(bao("a^2 * x^2 / 2", 0), parameters={"a": 1})
    points = gpfem.sweep(model, vary="a", values=[-1, 0, 2], output=folder)
    assert [point["converged"] for point in points] == [True, False, True]
    assert [points[0]["energy"], points[2]["energy"]] == pytest.approx([0.5, 1], abs=1e-6)
    assert "does not hold" in points[1]["warnings"][0]

    with pytest.raises(gpfem.InputError, match="holds a result already"):
        gpfem.sweep(model, vary="a", values=[-1, 0, 2], output=folder)
    with pytest.raises(gpfem.InputError, match="values of --vary"):
        gpfem.sweep(model, vary="a", values=[1, 2], output=folder, resume=True)
    again = gpfem.sweep(model, vary="a", values=[-1, 0, 2], output=folder, resume=True, plots=False)
    assert again == points


def test_a_problem_that_is_bad_at_every_point_is_bad_input(folder):
    with pytest.raises(gpfem.InputError, match="not finite"):
        gpfem.sweep(bao("log(x)", 0, 0, box(1, 1)), vary="model.beta", values=[0, 1], output=folder)


@pytest.mark.parametrize("failure", ["error", "max_iterations"])
def test_what_fails_on_the_way_back_is_told(folder, monkeypatch, failure):
    solve = sweep.Sweep._solve

    def failing_on_the_way_back(self, k, neighbour, destination, hooks):
        if destination is None and failure == "error":
            raise gpfem.SolverError("the error")
        if destination is None:
            self._tables[k] = with_keys(self._tables[k], {"solver.max_iterations": 1})
        return solve(self, k, neighbour, destination, hooks)

    monkeypatch.setattr(sweep.Sweep, "_solve", failing_on_the_way_back)
    first, last = gpfem.sweep(
        bao("x^2/2", 0), vary="model.beta", values=[0, 50], output=folder, plots=False
    )
    assert first["energy"] == pytest.approx(0.5, abs=1e-6) and last["warnings"] == []
    (warning,) = first["warnings"]
    assert "neighbouring point failed" in warning and failure in warning
    assert json.loads((folder / "sweep.json").read_text())["points"][0] == first
