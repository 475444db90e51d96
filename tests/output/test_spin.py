"""A spinor's spin in the summary, the ParaView file and the pictures, for a known texture."""

from dataclasses import replace

import numpy as np
import pytest
import pyvista
from matplotlib.figure import Figure
from support.problems import COMM
from support.results import result_of
from support.states import on_grid

from gpfem.analysis.spin import describe_spin
from gpfem.output.result_files import write_views
from gpfem.output.summary_rows import stability_text

pytestmark = pytest.mark.parallel


def direction(points):
    """It tilts away from z along x, and turns about z along the last axis."""
    tilt, turn = 1 + 0.3 * points[:, 0], 0.2 * points[:, -1]
    return np.array([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)])


def ferromagnet(cell, dimension):
    def values(points):
        x, y, z = direction(points)
        cloud = np.exp(-np.vecdot(points, points) / 2) / np.pi ** (dimension / 4)
        phase = np.exp(1j * np.arctan2(y, x))
        return cloud * np.array([(1 + z) / 2 / phase, np.hypot(x, y) / 2**0.5, (1 - z) / 2 * phase])

    components = [lambda *x, j=j: values(np.transpose(x))[j] for j in range(3)]
    return on_grid(cell, [np.linspace(-3.2, 3.2, 7)] * dimension, 6, *components)


def write(folder, state):
    potential = "+".join(f"{x}^2" for x in "xyz"[: state.mesh.dimension])
    model = {"convention": "bao", "potential": potential, "beta": 0, "spin": 1}
    result = result_of(state, tables={"model": model})
    if COMM.rank == 0:
        folder.mkdir()
    COMM.barrier()
    return write_views(folder, result._problem, result._stored, plots=True)


def test_the_magnetisation_and_the_length_of_the_spin():
    # The mean of cos(1 + 0.3x) over exp(−x²).
    expected = {"magnetization": np.cos(1) * np.exp(-0.09 / 4), "spin_length": 1}
    assert describe_spin(ferromagnet("quadrilateral", 2)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("cell", "dimension"), [("interval", 1), ("quadrilateral", 2)])
def test_paraview_has_the_spin_as_a_vector(folder, cell, dimension):
    assert write(folder, ferromagnet(cell, dimension)) == []
    grid = pyvista.read(folder / "solution.vtu")
    expected = grid["density"] * direction(grid.points[:, :dimension])
    assert grid["spin"] == pytest.approx(expected.T, abs=1e-4)
    assert all((folder / f"{name}.png").exists() for name in ("spin", "density_3", "phase_1"))


def test_the_arrows_follow_the_spin(folder, monkeypatch):
    figures = {}
    save = Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda f, path: save(figures.setdefault(path.name, f), path)
    )
    write(folder, ferromagnet("quadrilateral", 2))
    if COMM.rank == 0:
        arrows = figures["spin.png"].axes[0].collections[-1]
        assert len(arrows.XY) > 100
        assert np.array([arrows.U, arrows.V]) == pytest.approx(direction(arrows.XY)[:2], abs=1e-3)


# An old Matplotlib calls pyparsing by names that this has deprecated.
@pytest.mark.filterwarnings("error", "ignore:'[a-z]+[A-Z][A-Za-z]+' .*deprecated")
@pytest.mark.parametrize(("cell", "dimension"), [("interval", 1), ("hexahedron", 3)])
def test_an_empty_component_is_drawn_empty(folder, cell, dimension, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "gpfem.output.pictures.states.draw_isosurface", lambda *arguments: drawn.append(1) or []
    )
    state = ferromagnet(cell, dimension)
    write(folder, replace(state, values=state.values * [[1e-9], [1], [0]]))
    assert all((folder / f"density_{j}.png").exists() for j in (1, 2, 3))
    # Only the middle component and the total have a surface.
    assert len(drawn) == (2 if dimension == 3 and COMM.rank == 0 else 0)


def test_the_gap_beyond_a_turn_of_the_spins_is_printed():
    stability = {"verdict": "degenerate-minimum", "gap": 0.0, "gap_beyond_turning": 0.25}
    assert (
        stability_text(stability) == "degenerate-minimum  (gap 0, and 0.25 beyond its symmetries)"
    )
