"""What the pictures show, read from their figures and their pixels."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from support.states import box, cloud, disc, interpolate

from gpfem.analysis.vortices.census import Vortices, find_vortices
from gpfem.output.pictures import isosurface, view
from gpfem.output.pictures.charts import draw_convergence, draw_sweep
from gpfem.output.pictures.states import draw_state
from gpfem.output.pictures.view import view_of

AXIS = Vortices(np.zeros((1, 3)), np.array([1]), lines=(np.array([[0, 0, -3.0], [0, 0, 3]]),))


@pytest.fixture
def figures(monkeypatch):
    """The figures that were saved, by file name."""
    saved, save = {}, Figure.savefig

    def record(figure, path):
        saved[path.name] = figure
        save(figure, path)

    monkeypatch.setattr(Figure, "savefig", record)
    return saved


@pytest.fixture(scope="module")
def ball():
    return interpolate(box("hexahedron", 4), 4, cloud([0], core=1))


def colour_at(path, figure, point):
    column, row = figure.axes[0].transData.transform(point).astype(int)
    return imread(path)[-1 - row, column, :3]


def test_maps_are_cropped_scaled_and_marked(tmp_path, figures):
    state = interpolate(box("quadrilateral", 24, 12.0), 4, cloud([1]))
    assert draw_state(tmp_path, state, find_vortices(state), (2.0, "µm")) == []
    axes, bar = figures["density.png"].axes
    assert (axes.get_xlabel(), bar.get_ylabel()) == ("x (µm)", "density |u|² (µm⁻²)")
    assert 7 < axes.get_xlim()[1] < 12
    assert bar.get_ylim()[1] == pytest.approx(np.abs(state.values).max() ** 2 / 4, rel=0.02)
    assert axes.lines[0].get_xydata() == pytest.approx(np.array([[2, 0]]), abs=0.02)

    density, phase = ((tmp_path / name, figures[name]) for name in ("density.png", "phase.png"))
    assert colour_at(*density, (2, 0)).max() < 0.1 < 0.9 < colour_at(*density, (0, 0)).max()
    assert colour_at(*phase, (7, 7)).min() > 0.97
    above, below, opposite = (colour_at(*phase, at) for at in [(0, 0.05), (0, -0.05), (4, 0)])
    assert np.abs(above - below).max() < 0.05 < 0.3 < np.abs(above - opposite).max()


def test_curved_wall_is_drawn(tmp_path, figures):
    state = interpolate(disc("triangle", 6), 2, lambda x, y: 25 - x**2 - y**2)
    draw_state(tmp_path, state, find_vortices(state), None)
    wall = np.array(figures["density.png"].axes[0].collections[1].get_segments())
    assert np.linalg.norm(wall, axis=-1) == pytest.approx(5, abs=0.02)
    assert np.linalg.norm(np.diff(wall, axis=1), axis=-1).sum() == pytest.approx(10 * np.pi, 0.01)


def test_curve_in_one_dimension_keeps_the_mass(tmp_path, figures):
    state = interpolate(box("interval", 6), 7, cloud())
    draw_state(tmp_path, state, find_vortices(state), (3.0, "µm"))
    x, density = figures["density.png"].axes[0].lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-3)


def test_three_dimensions_give_the_isosurface_or_say_how_to_get_it(tmp_path, figures, ball):
    warnings = draw_state(tmp_path, ball, AXIS, None)
    titles = [axes.get_title() for axes in figures["density.png"].axes[:3]]
    assert titles == ["z = 0", "y = 0", "x = 0"]
    if warnings:
        assert "libosmesa6" in warnings[0]
        assert not (tmp_path / "isosurface.png").exists()
    else:
        red, _, blue = np.moveaxis(imread(tmp_path / "isosurface.png")[150:, :, :3], -1, 0)
        assert np.mean(blue > red + 0.1) > 0.03
        assert np.sum(red > blue + 0.1) > 100


def test_renderer_that_hangs_becomes_a_warning(tmp_path, monkeypatch, ball):
    monkeypatch.setattr(isosurface, "TIMEOUT_SECONDS", 0.01)
    (tmp_path / "isosurface.png").write_text("of an earlier state")
    (warning,) = isosurface.draw_isosurface(tmp_path, ball, AXIS, view_of(ball, None))
    assert "took more than" in warning
    assert f"gpfem plot {tmp_path}" in warning
    assert not (tmp_path / "isosurface.png").exists()


def test_renderer_that_crashes_becomes_a_warning(tmp_path, monkeypatch, ball):
    (tmp_path / "pyvista.py").write_text("import os, signal; os.kill(os.getpid(), signal.SIGSEGV)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (warning,) = isosurface.draw_isosurface(tmp_path, ball, AXIS, view_of(ball, None))
    assert "crashed with signal 11" in warning


def test_renderer_that_a_signal_stops_is_not_blamed_on_opengl(tmp_path, monkeypatch, ball):
    (tmp_path / "pyvista.py").write_text("import os, signal; os.kill(os.getpid(), signal.SIGINT)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (warning,) = isosurface.draw_isosurface(tmp_path, ball, AXIS, view_of(ball, None))
    assert "a signal to stop" in warning and "OpenGL" not in warning


# The oldest Matplotlib calls pyparsing by names that the newest has deprecated.
@pytest.mark.filterwarnings("error", "ignore:.*deprecated.* use:DeprecationWarning")
@pytest.mark.parametrize(("stages", "rows"), [(1, 1), (50, 300)])
def test_each_stage_is_a_curve_of_its_own(tmp_path, figures, stages, rows):
    stage, step = np.divmod(np.arange(stages * rows), rows)
    history = {
        "iteration": step,
        "energy": 3 + 0.01 * stage + 0.9**step,
        "residual": step * 0.9**step,
        "unknowns": 100 * (1 + stage),
        "stage": np.array([f"start {k}" for k in stage]),
    }
    draw_convergence(tmp_path, history)
    *curves, ends = figures["convergence.png"].axes[0].lines
    assert [len(curve.get_xdata()) for curve in curves] == [rows] * stages
    assert np.array_equal(ends.get_ydata(), history["energy"][rows - 1 :: rows])


def test_sweep_is_sorted_and_marks_failed_points(tmp_path, figures):
    nan = np.nan
    columns = np.array([[0.8, 0.4, 0], [3, nan, 4], [5, nan, 0], [7, nan, 0]])
    draw_sweep(tmp_path / "s.png", "model.omega", *columns)
    counts = figures["s.png"].axes[2]
    curve, failure = counts.lines
    assert counts.get_xlabel() == "model.omega"
    np.testing.assert_array_equal(curve.get_xydata(), [[0, 0], [0.4, nan], [0.8, 7]])
    assert failure.get_xdata()[0] == 0.4


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_large_state_is_drawn_from_samples_that_end_at_the_wall(cell, monkeypatch):
    monkeypatch.setattr(view, "_MOST_NODES_ACROSS", {2: 30, 3: 20})
    state = interpolate(disc(cell, 8), 4, lambda x, y, z=0: (25 - x**2 - y**2) * (25 - z**2))
    whole = view.sketch(state)
    assert whole.mesh.comm.size == 1 and len(whole.values) < state.nodes
    assert np.hypot(*whole.mesh.points.T[:2]).max() == pytest.approx(5, abs=0.1)
    points = np.random.default_rng(0).uniform(-2, 2, (20, whole.mesh.dimension))
    assert whole.at(points) == pytest.approx(state.at(points), rel=0.02)
