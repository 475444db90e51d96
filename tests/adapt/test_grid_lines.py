"""A rotating cloud's first mesh follows its local wavenumber."""

import numpy as np
import pytest

from gpfem.adapt.grid_lines import graded_lines
from gpfem.energy.clouds.expected import cloud_in_free_space
from gpfem.problem.build import problem_or_mesh_file

BETA, OMEGA = 1000, 0.9
# Thomas and Fermi's, in r²/2 less the centrifugal potential.
RADIUS = (4 * BETA / (np.pi * (1 - OMEGA**2))) ** 0.25


def cloud_of(**keys):
    model = {"convention": "bao", "potential": "r^2/2", "beta": BETA, **keys}
    return cloud_in_free_space(problem_or_mesh_file({"model": model}).equation, action=10)


@pytest.mark.parametrize("axis", [0, 1])
def test_in_a_round_trap_the_wavenumber_falls_like_the_chord(axis):
    cloud = cloud_of(omega=OMEGA)
    x = np.linspace(-0.9, 0.9, 19)
    profile = np.interp(RADIUS * x, cloud.axes[axis], cloud.wave_profiles[axis])
    assert profile == pytest.approx(np.sqrt(1 - x**2), abs=0.02)


@pytest.mark.parametrize(("omega", "wider_at_rim"), [(OMEGA, 1 / 0.7), (0, 1)])
def test_cells_widen_towards_the_rim_only_with_a_current(omega, wider_at_rim):
    cloud = cloud_of(omega=omega)
    lines = graded_lines(cloud, 0, cloud.box(8)[0], degree=8, cells_per_length=5, fewest_cells=3)
    places = np.array([0, 0.85]) * abs(cloud.semi_axes[0])
    in_middle, at_rim = np.diff(lines)[np.searchsorted(lines, places) - 1]
    assert at_rim / in_middle == pytest.approx(wider_at_rim, rel=0.02)


def test_no_cell_in_the_cloud_is_wider_than_a_start_allows():
    cloud = cloud_of(omega=OMEGA)
    lines = graded_lines(cloud, 0, cloud.box(8)[0], 8, 5, 3, least_per_length=5)
    assert np.diff(lines[abs(lines) < 0.95 * RADIUS]).max() <= 1 / 5
