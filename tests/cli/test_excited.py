"""Excited states and their modes, from the command line."""

import numpy as np
import pyvista
from support.commands import answer, gpfem, settings

from gpfem import load

SOLITON = """
[model]
convention = "bao"
potential = "x^2/2"
beta = 31.371
[solver]
target = "stationary"
initial = "x * exp(-x^2/2)"
"""


def test_a_saddle_its_modes_and_their_pictures(tmp_path):
    (problem := tmp_path / "soliton.toml").write_text(SOLITON)
    folder = tmp_path / "soliton"
    run = gpfem("solve", problem, "-o", folder, "--no-plots")
    assert run.returncode == 0 and "warning" not in run.stderr
    assert "saddle of index 2" in run.stdout

    stored = {path: path.read_bytes() for path in folder.iterdir()}
    options = ["--operator", "bogoliubov", "--count", 2, "--accuracy", 1e-6, "--eigenfunctions"]
    spectrum = answer("spectrum", folder, *options, ranks=2)
    assert abs(spectrum["eigenvalues"][1] - 1) < spectrum["error_estimates"][1] < 1e-6
    assert all(path.read_bytes() == contents for path, contents in stored.items())
    pictures = {path.name for path in folder.glob("bogoliubov/*.png")}
    assert pictures == {"spectrum.png", "mode_1.png", "mode_2.png"}
    # Sloshing moves the density, and so changes it like the density's slope.
    mode = pyvista.read(folder / "bogoliubov/mode_2.vtu")
    x, state = mode.points[:, 0], load(folder)
    slope = abs(state.sample(x + 1e-4)) ** 2 - abs(state.sample(x - 1e-4)) ** 2
    assert abs(np.corrcoef(mode["density_change"], slope)[0, 1]) > 0.9999


def test_a_lost_state_has_status_3(tmp_path):
    (problem := tmp_path / "soliton.toml").write_text(SOLITON)
    # So weak an interaction holds no vortex in so oval a trap.
    changes = settings(model_potential="(x^2 + 4*y^2)/2", model_beta=1, solver_initial="vortex")
    mesh = settings(discretization_cells=3, discretization_degree=6)
    run = gpfem("solve", problem, *changes, *mesh, "-o", tmp_path / "lost")
    assert run.returncode == 3 and "NO (lost)" in run.stdout
    assert "the start has 1 vortex, and no such state was found" in run.stderr
