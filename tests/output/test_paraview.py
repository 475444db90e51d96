"""The ParaView files, read back through PyVista."""

from dataclasses import replace

import numpy as np
import pytest
import pyvista
from support.problems import COMM
from support.states import box, cloud, disc, interpolate, mirrored

from gpfem.analysis.vortices.census import Vortices
from gpfem.linalg.mpi import on_root
from gpfem.output.paraview import cuts
from gpfem.output.paraview.states import write_modes, write_solution
from gpfem.output.paraview.vtk_files import write_collection

pytestmark = pytest.mark.parallel

NONE = Vortices(np.empty((0, 2)), np.empty(0, dtype=int))


@pytest.fixture
def tmp_path(tmp_path):
    return COMM.bcast(tmp_path)


def read_solution(folder):
    (grid,) = pyvista.read(folder / "solution.pvd")
    return grid


def mass(grid):
    return grid.integrate_data()["density"][0]


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (box("interval", 8), 1),
        (box("triangle", 8), 1),
        (mirrored(box("quadrilateral", 4)), 8),
        (disc("triangle", 4), 2),
        (mirrored(disc("quadrilateral", 6)), 1),
        (mirrored(box("tetrahedron", 4, 4.0)), 5),
        (mirrored(disc("hexahedron", 3)), 5),
    ],
)
def test_density_integrates_to_the_mass(tmp_path, mesh, degree):
    write_solution(tmp_path, interpolate(mesh, degree, cloud(width=1.3)), [], NONE)
    grid = read_solution(tmp_path)
    assert mass(grid) == pytest.approx(1, abs=5e-4)
    np.testing.assert_allclose(grid["density"], grid["real"] ** 2 + grid["imag"] ** 2)
    assert "potential" not in grid.point_data
    assert grid.n_points == len(np.unique(grid.points.round(9), axis=0))


def test_at_the_cap_density_is_scaled_and_the_file_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(cuts, "MAX_POINTS", 5000)
    write_solution(tmp_path, interpolate(box("tetrahedron", 8), 1, cloud()), [], NONE)
    grid = read_solution(tmp_path)
    (scale,) = grid.field_data["density_scale"]
    assert grid.n_points <= 5000
    assert scale < 0.99
    assert mass(grid) == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(grid["density"], scale * (grid["real"] ** 2 + grid["imag"] ** 2))


@pytest.mark.parametrize("mesh", [mirrored(box("triangle", 10, 6.0)), disc("quadrilateral", 10, 6)])
def test_arrays_match_the_closed_form(tmp_path, mesh):
    state = interpolate(mesh, 8, lambda x, y: (x + 1j * y) * np.exp(-(x**2 + y**2) / 2))
    write_solution(tmp_path, state, [lambda points: points[:, 0] - 2 * points[:, 1]], NONE)
    grid = read_solution(tmp_path)
    x, y, z = np.array(grid.points).T
    envelope = np.exp(-(x**2 + y**2) / 2) / np.sqrt(np.pi)
    u = (x + 1j * y) * envelope
    np.testing.assert_allclose(grid["real"] + 1j * grid["imag"], u, atol=1e-4)
    np.testing.assert_allclose(np.abs(u) * np.exp(1j * grid["phase"]), u, atol=1e-4)
    np.testing.assert_allclose(grid["current"].T, envelope**2 * [-y, x, z], atol=1e-4)
    np.testing.assert_allclose(grid["potential"], x - 2 * y)


def test_lines_go_to_a_file_of_their_own(tmp_path):
    state = interpolate(box("hexahedron", 2), 3, cloud(width=2))
    lines = (np.array([[0, 0, -1.0], [0, 0, 0], [0, 0, 2]]), np.array([[1, 0, 1.0], [1, 0, 0]]))
    write_solution(tmp_path, state, [], Vortices(np.zeros((2, 3)), np.array([1, -1]), lines=lines))
    assert {path.name for path in tmp_path.iterdir()} == {
        "solution.pvd",
        "solution.vtu",
        "vortices.vtu",
    }
    assert mass(read_solution(tmp_path)) == pytest.approx(1, abs=5e-4)
    grid = pyvista.read(tmp_path / "vortices.vtu")
    assert grid.compute_cell_sizes()["Length"].tolist() == [1, 2, 1]
    assert grid["charge"].tolist() == [1, 1, 1, -1, -1]


def test_modes_are_time_steps_from_one(tmp_path):
    u = interpolate(box("triangle", 4), 3, cloud())
    modes = [{"u": u, "v": replace(u, values=k * 1j * u.values)} for k in (1, 2, 3)]
    write_modes(tmp_path / "bogoliubov.pvd", modes, [u] * 3)
    write_modes(tmp_path / "bogoliubov.pvd", modes[:2], [u] * 2)
    assert {path.stem for path in tmp_path.rglob("*.*")} == {"bogoliubov", "mode_1", "mode_2"}
    reader = pyvista.get_reader(tmp_path / "bogoliubov.pvd")
    assert reader.time_values == [1, 2]
    reader.set_active_time_value(2)
    (grid,) = reader.read()
    assert grid["u_magnitude"].max() == pytest.approx(u.peak)
    np.testing.assert_allclose(grid["v_imag"], 2 * grid["u_real"])
    np.testing.assert_allclose(grid["density_change"], grid["u_real"])


def test_series_plays_in_rising_time_after_a_move(tmp_path):
    sweep, steps = tmp_path / "sweep", []
    for width in (2.0, 1.0):
        folder = sweep / f'"a" & {width}'
        folder.mkdir(parents=True, exist_ok=True)
        write_solution(folder, interpolate(box("interval", 8), 4, cloud(width=width)), [], NONE)
        steps.append((np.float64(width), folder / "solution.vtu"))
    on_root(COMM, lambda: write_collection(sweep / "series.pvd", steps))
    reader = pyvista.get_reader(
        on_root(COMM, lambda: sweep.rename(tmp_path / "moved")) / "series.pvd"
    )
    assert [step.time for step in reader.datasets] == [1, 2]
    assert reader.read()[0]["density"].max() == pytest.approx(1 / np.sqrt(np.pi), rel=0.01)
