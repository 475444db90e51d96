"""Files that dd40914 wrote. Never regenerate them: they stand for those that users hold.

The energies here are those that dd40914 reached without a break.
"""

import json
import shutil
from pathlib import Path

import dolfinx
import numpy as np
import pytest
from support.problems import COMM, bao, box, cubes

import gpfem
from gpfem.linalg.mpi import on_root

pytestmark = pytest.mark.parallel

DATA = Path(__file__).parent / "data" / "format-1"
L_SHAPE = Path(__file__).parents[2] / "meshes" / "l_shape.msh"
QUIET = {"resume": True, "plots": False}


def copy(name, folder):
    return on_root(COMM, lambda: shutil.copytree(DATA / name, folder))


@pytest.mark.parametrize("name", [".", "sampled", "function", "solid", "own-mesh"])
def test_a_result_opens_whole_and_survives_the_new_format(name, folder):
    old = gpfem.load(DATA / name)
    old.save(folder, plots=False)
    for result in old, gpfem.load(folder):
        assert result.summary["format_version"] == 1 and result.summary == old.summary
        assert result.history["energy"][-1] == result.energy
        # The state still solves its problem.
        lowest = result.spectrum("hessian", 1).eigenvalues[0]
        assert lowest == pytest.approx(result.chemical_potential, abs=1e-8)
        assert result.stability() == pytest.approx(result.summary["stability"], abs=1e-6)


@pytest.mark.parametrize("name", [".", "sampled", "solid", "own-mesh"])
def test_a_finished_run_resumes_without_a_step(name, folder):
    old = gpfem.load(copy(name, folder))
    tables = old._stored.tables
    if name == "sampled":
        path = tables["model"]["potential"]["file"] = str(folder / "v.npy")
        on_root(COMM, lambda: np.save(path, old._stored.samples[0]))
    if name == "own-mesh":
        tables["domain"] = {"mesh": dolfinx.mesh.create_rectangle(COMM, [[-4, -4], [4, 4]], [6, 6])}
        tables["model"]["potential"] = lambda x: x[0] ** 2 + x[1] ** 2
    resumed = gpfem.solve(tables, output=folder, **QUIET)
    assert resumed.energy == pytest.approx(old.energy, abs=1e-12)
    assert resumed.summary["iterations"] == old.summary["iterations"]


@pytest.mark.parametrize(
    ("name", "energy", "within"),
    [("in-search", 2.092235378223351, 1e-11), ("in-refinement", 5.029886321718261, 1e-3)],
)
def test_a_checkpoint_goes_on(name, energy, within, folder):
    old = gpfem.load(copy(name, folder))
    tables = old._stored.tables
    if "file" in tables["domain"]:
        tables["domain"]["file"] = str(L_SHAPE)
    resumed = gpfem.solve(tables, output=folder, **QUIET)
    assert not old.converged and resumed.converged
    assert resumed.energy == pytest.approx(energy, abs=within)
    before = old.history["energy"].tolist()
    assert resumed.history["energy"][: len(before)].tolist() == before


def test_a_sweep_goes_on(folder):
    first = json.loads((copy("sweep", folder) / "sweep.json").read_text())["points"][0]
    model, values = bao("x^2/2", 1, 0, box(6, 1)), [1, 2, 3]
    points = gpfem.sweep(
        model, cubes(6, 4), vary="model.beta", values=values, output=folder, **QUIET
    )
    assert points[0] == first
    expected = [0.6895584804038281, 0.8625125369274743, 1.0229373899824947]
    assert [point["energy"] for point in points] == pytest.approx(expected, abs=1e-11)
