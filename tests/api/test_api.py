import json
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import pyvista
import ufl
from scipy import constants
from support.problems import PAPER, accuracy, bao, box, cubes, triangles

import gpfem

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD


def integral(integrand):
    return COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(integrand * ufl.dx)))


def trap(x):
    return 0.5 * ((0.9 * x[0]) ** 2 + (1.2 * x[1]) ** 2)


def test_a_callers_mesh_and_function(folder):
    mesh = dolfinx.mesh.create_rectangle(
        COMM, [[-6, -6], [6, 6]], [32, 32], ghost_mode=dolfinx.mesh.GhostMode.shared_facet
    )
    model = replace(PAPER, potential=trap, domain=mesh)
    result = gpfem.solve(
        model,
        gpfem.Discretization(degree=1),
        initial="vortex",
        starts=1,
        output=folder,
        plots=False,
    )
    assert result.energy == pytest.approx(1.7402894642, abs=1e-9)
    assert result.state.function_space.mesh is mesh
    assert integral(ufl.inner(result.state, result.state)) == pytest.approx(1)
    assert integral(result.density) == pytest.approx(1)

    # Neither the mesh nor the function is at hand any more.
    stored = gpfem.load(folder)
    assert stored.spectrum("hessian", 1).eigenvalues[0] == pytest.approx(4.650406482, abs=1e-8)
    assert stored.stability()["verdict"] == "minimum"
    other = replace(model, potential=lambda x: 1.01 * trap(x))
    with pytest.raises(gpfem.InputError, match="values of the potential"):
        gpfem.solve(
            other,
            gpfem.Discretization(degree=1),
            initial="vortex",
            starts=1,
            output=folder,
            resume=True,
        )


def test_a_callers_mesh_is_refined_for_an_accuracy():
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 2, dolfinx.mesh.CellType.quadrilateral)
    result = gpfem.solve(bao(0, 0, 0, mesh), accuracy(1e-7, degree=4))
    assert result.energy == pytest.approx(np.pi**2, abs=1e-7)


def test_a_result_survives_the_disk_and_a_change_of_ranks(paper_64, folder):
    paper_64.save(folder, plots=False)
    alone = gpfem.load(folder, MPI.COMM_SELF)
    assert alone.summary == json.loads((folder / "summary.json").read_text()) == paper_64.summary
    assert alone.history["energy"].tolist() == paper_64.history["energy"].tolist()
    assert gpfem.load(folder).distance(paper_64) < 1e-12
    assert alone.stability()["gap"] == pytest.approx(paper_64.summary["stability"]["gap"], abs=1e-8)
    with pytest.raises(gpfem.InputError, match="holds a result already"):
        paper_64.save(folder)


@pytest.mark.parametrize(("dimension", "mesh"), [(2, cubes(5, 6)), (3, cubes(4, 4))])
def test_paraview_files_hold_the_mass_once(dimension, mesh, folder):
    gpfem.solve(bao("r^2/2", 5, 0.3, box(4, dimension)), mesh, starts=1, output=folder, plots=False)
    grid = pyvista.read(folder / "solution.pvd").combine()
    assert set(grid.point_data) == {"density", "phase", "real", "imag", "current", "potential"}
    integrals = grid.integrate_data()
    assert integrals["density"][0] == pytest.approx(1, abs=1e-3)
    assert integrals["Area" if dimension == 2 else "Volume"][0] == pytest.approx(8**dimension)
    assert grid["potential"] == pytest.approx((grid.points**2).sum(axis=1) / 2)


def test_the_summarys_problem_gives_the_same_result_again():
    first = gpfem.solve(bao("r^2/2", 10, 0.3), accuracy(1e-4), starts=2)
    assert gpfem.solve(first.summary["problem"]).energy == pytest.approx(first.energy, abs=1e-12)


def test_observables_of_a_gaussian():
    seen = []
    summary = gpfem.solve(bao("((x - 1)^2 + (2*y)^2) / 2", 0), callback=seen.append).summary
    observables = summary["observables"]
    assert observables["centre"] == pytest.approx([1, 0], abs=1e-5)
    assert observables["rms_radii"] == pytest.approx([np.sqrt(0.5), 0.5], abs=1e-5)
    assert observables["peak_density"] == pytest.approx(np.sqrt(2) / np.pi, rel=5e-3)
    assert observables["healing_length"] is None
    assert [record.iteration for record in seen] == list(range(summary["iterations"] + 1))


MASS = 86.909180531 * constants.atomic_mass
LENGTH = np.sqrt(constants.hbar / (MASS * 2 * np.pi * 20))
SCATTERING = 100 * constants.physical_constants["Bohr radius"][0]


def rubidium(atoms, geometry, axial, rotation=0):
    frequencies = ["20 Hz", "20 Hz", f"{axial} Hz"]
    keys = {
        "species": "87Rb",
        "atoms": atoms,
        "scattering_length": "100 a0",
        "trap_frequencies": frequencies,
    }
    return {"experiment": keys | {"geometry": geometry, "rotation_frequency": f"{rotation} Hz"}}


@pytest.mark.long
def test_an_experiment_equals_its_dimensionless_twin():
    summary = gpfem.solve(rubidium(300, "quasi-2d", 800, 10), starts=1).summary
    beta = 4 * np.pi * 300 * SCATTERING / LENGTH * np.sqrt(40 / (2 * np.pi))
    twin = gpfem.solve(bao("r^2/2", beta, 0.5), starts=1).summary
    assert summary["energy"] == pytest.approx(twin["energy"], abs=1e-7)
    laboratory = summary["laboratory"]
    assert laboratory["chemical_potential_hz"] == pytest.approx(
        20 * twin["chemical_potential"], rel=1e-6
    )
    assert laboratory["rms_radii_um"][0] == pytest.approx(
        1e6 * LENGTH * twin["observables"]["rms_radii"][0], rel=1e-5
    )


@pytest.mark.long
def test_a_large_cloud_approaches_thomas_fermi():
    excess = []
    for atoms in (1e4, 1e5):
        beta = 4 * np.pi * atoms * SCATTERING / LENGTH * np.sqrt(40 / (2 * np.pi))
        result = gpfem.solve(rubidium(atoms, "quasi-2d", 800), accuracy(1e-4))
        excess.append(result.chemical_potential / np.sqrt(beta / np.pi) - 1)
        # In that limit the peak density is μ/β, so the healing length is 1/√(2μ).
        assert result.summary["observables"]["healing_length"] == pytest.approx(
            (2 * result.chemical_potential) ** -0.5, rel=5e-3
        )
    assert 0 < 5 * excess[1] < excess[0] < 1e-2


def test_an_error_in_one_ranks_callback_reaches_every_rank():
    def callback(record):
        if COMM.rank == COMM.size - 1:
            raise RuntimeError("enough")

    with pytest.raises(RuntimeError, match="enough"):
        gpfem.solve(PAPER, cubes(4, 3), method="cg", callback=callback)


def test_a_misspelt_option_gets_a_suggestion():
    with pytest.raises(gpfem.InputError, match=r"solver\.metod.*method"):
        gpfem.solve(PAPER, triangles(8), metod="cg")


def test_a_result_serves_on_other_ranks_and_after_its_communicator_is_freed():
    comm = COMM.Dup()
    result = gpfem.solve(PAPER, cubes(6, 4), starts=1, comm=comm)
    comm.Free()
    assert integral(result.density) == pytest.approx(1)
    if COMM.rank == 0:
        alone = gpfem.solve(PAPER, cubes(6, 4), initial=result, comm=MPI.COMM_SELF)
        assert alone.summary["iterations"] == 0 and alone.distance(result) < 1e-12


def test_samples_are_the_state_on_a_grid():
    result = gpfem.solve(bao("(x^2 + 4*y^2)/2", 0), gpfem.Discretization(accuracy=1e-9))
    x, y = np.array([-1, 0.3, 2, 99]), np.array([0.1, -0.7])
    exact = np.outer(np.exp(-(x**2) / 2), np.exp(-(y**2))) * (2 / np.pi**2) ** 0.25
    assert result.sample(x, y) == pytest.approx(exact, abs=1e-5)
    assert result.sample(x, 0.1) == pytest.approx(exact[:, 0], abs=1e-5)
    with pytest.raises(gpfem.InputError, match="a 2D state needs x, y"):
        result.sample(x)


def test_a_notebook_shows_the_summary_and_the_density(paper_64):
    page = paper_64._repr_html_()
    assert "1.672201601" in page and "touches the wall" in page and "base64,iVBORw0KGgo" in page
