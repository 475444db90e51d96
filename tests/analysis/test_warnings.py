import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from support.problems import accuracy, bao, box, cubes

import gpfem

pytestmark = pytest.mark.parallel

ROUND_TRAP_ENERGY = 3.9459441947


def sampled(folder, function, count, **keys):
    path = folder.with_name("v.npy")
    if MPI.COMM_WORLD.rank == 0:
        np.save(path, function(*np.meshgrid(*[np.linspace(-8, 8, count)] * 2, indexing="ij")))
    MPI.COMM_WORLD.barrier()
    return bao({"file": str(path), **box(8), **keys}, 100, 0, box(8))


@pytest.mark.long
def test_linear_interpolation_warns_of_its_cost_and_cubic_removes_it(folder):
    def trap(x, y):
        return (x**2 + y**2) / 2

    linear = gpfem.solve(sampled(folder, trap, 129))
    [warning] = linear.summary["warnings"]
    assert 'interpolation = "cubic"' in warning
    size = float(re.search(r"differ by (\S+)", warning)[1])
    assert size == pytest.approx(linear.energy - ROUND_TRAP_ENERGY, rel=0.03)
    assert not gpfem.solve(sampled(folder, trap, 129), accuracy(1e-2)).summary["warnings"]

    model = sampled(folder, trap, 129, interpolation="cubic")
    for space in None, accuracy(1e-6, cell="triangle"):
        cubic = gpfem.solve(model, space)
        assert cubic.energy == pytest.approx(ROUND_TRAP_ENERGY, abs=1e-6)
        assert cubic.summary["warnings"] == []


def test_cubic_interpolation_of_too_few_samples_warns_too(folder):
    model = sampled(
        folder, lambda x, y: (x**2 + y**2) / 2 + np.cos(2 * x), 17, interpolation="cubic"
    )
    [warning] = gpfem.solve(model, accuracy(1e-4)).summary["warnings"]
    assert "even with cubic" in warning


@pytest.mark.parametrize(
    ("geometry", "frequencies"), [("quasi-2d", [20, 20, 200]), ("quasi-1d", [20, 200, 4000])]
)
def test_an_axis_that_is_not_frozen(geometry, frequencies):
    def warnings(atoms):
        experiment = {
            "species": "87Rb",
            "atoms": atoms,
            "scattering_length": "100 a0",
            "trap_frequencies": [f"{f} Hz" for f in frequencies],
            "geometry": geometry,
        }
        return gpfem.solve({"experiment": experiment}, accuracy(1e-3)).summary["warnings"]

    assert warnings(100) == []
    [warning] = warnings(200_000)
    assert "not " + geometry in warning.lower() and '"3d"' in warning


def test_si_units_are_pointed_to_the_experiment_table():
    trap = "0.5*1.44e-25*(2*pi*100)^2*r^2"
    for omega in (0, 300):
        with pytest.raises(gpfem.InputError, match=r"too weak.*\[experiment\]"):
            gpfem.solve(bao(trap, 1e-44, omega))
    summary = gpfem.solve(bao(trap, 1e-44, 0, box(1e-5)), cubes(3, 3)).summary
    assert any("[experiment]" in warning for warning in summary["warnings"])


def test_a_warning_about_the_mesh_file_reaches_the_summary():
    path = Path(__file__).parents[1] / "meshing" / "data" / "strip_41_periodic.msh"
    [warning] = gpfem.solve(bao(0, 0, 0, {"file": str(path)}), cubes(1, 3)).summary["warnings"]
    assert "$Periodic" in warning
