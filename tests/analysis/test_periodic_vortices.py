"""Vortices in periodic boxes, of closed forms whose zeros are known."""

import numpy as np
import pytest
from support.states import on_grid

from gpfem.analysis.vortices import lines, points
from gpfem.analysis.vortices.census import find_vortices

pytestmark = pytest.mark.parallel

BOX = np.linspace(-np.pi, np.pi, 5)


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr(points, "_SAMPLES", 5000)
    monkeypatch.setattr(lines, "_SAMPLES", 8000)
    monkeypatch.setattr(lines, "_SECTION_CELLS", 48)


def census(function, periodic, cell="quadrilateral", line=BOX, degree=6):
    axes = [line] * (3 if cell == "hexahedron" else 2)
    return find_vortices(on_grid(cell, axes, degree, function, periodic=periodic).component(0))


def assert_at(positions, expected, tolerance=1e-3):
    """Each position lies in the box, and at one of those expected but for whole periods."""
    assert np.all(np.abs(positions) <= np.pi + 1e-12)
    gaps = np.abs(np.angle(np.exp(1j * (positions[:, None] - expected)))).max(axis=2)
    assert gaps.shape == (len(expected),) * 2
    assert gaps.min(axis=0).max() < tolerance


def test_a_pair_in_a_uniform_gas_has_no_empty_region():
    def pair(x, y):
        upper, lower = x + 1j * (y - 1), x - 1j * (y + 1)
        return upper / np.hypot(abs(upper), 1) * lower / np.hypot(abs(lower), 1)

    found = census(pair, (0, 1), line=np.linspace(-32, 32, 26), degree=5)
    assert found.charges.tolist() == [-1, 1]
    assert found.positions == pytest.approx(np.array([[0, -1], [0, 1]]), abs=0.03)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
@pytest.mark.parametrize("shift", [(0, 0), (0.01, -0.02), (-1e-9, 0.7)])
@pytest.mark.parametrize("phase", [1, np.exp(2j)])
def test_a_vortex_on_a_seam_or_beside_it_counts_once(cell, shift, phase):
    a, b = shift
    found = census(lambda x, y: phase * (np.sin(x - a) + 1j * np.sin(y - b)), (0, 1), cell)
    assert_at(found.positions, shift + np.pi * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]))
    x, y = found.positions.T
    assert found.charges.tolist() == np.rint(np.cos(x - a) * np.cos(y - b)).tolist()
    assert (found.winding, found.holes) == (0, ())


def test_a_hole_across_both_seams_is_one_entry():
    def ring(x, y):
        offset = np.angle(np.exp(1j * (x - 3))) + 1j * np.angle(np.exp(1j * (y + 2.8)))
        return np.exp(-12 * (abs(offset) - 2.2) ** 2 + 3j * np.angle(offset))

    found = census(ring, (0, 1), line=np.linspace(-np.pi, np.pi, 11))
    assert (found.charges.tolist(), len(found.holes)) == ([3], 1)
    assert_at(found.positions, np.array([[3, -2.8]]), 0.02)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
@pytest.mark.parametrize("channel", [False, True])
def test_a_flow_round_the_box_is_no_vortex(cell, channel):
    def flow(x, y, z=0):
        return np.exp(2j * x) * (np.cos(y / 2) if channel else np.sin(y - 0.3) ** 2)

    periodic = [0, *[1] * (not channel), *[2] * (cell == "hexahedron")]
    found = census(flow, tuple(periodic), cell)
    assert (found.count, found.winding) == (0, 0)


@pytest.mark.parametrize("tilt", [0, 0.4])
def test_lines_that_close_round_the_box_are_whole(tilt):
    def function(x, y, z):
        return np.sin(x - tilt * np.sin(z)) + 1j * np.sin(y)

    found = census(function, (0, 1, 2), "hexahedron")
    assert sorted(found.charges) == [-1, -1, 1, 1]
    assert found.winding == 0
    assert_at(found.positions, np.pi * np.array([[0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0]]), 0.3)
    for line, charge in zip(found.lines, found.charges, strict=True):
        assert line[-1] - line[0] == pytest.approx([0, 0, 2 * np.pi * charge], abs=1e-3)
        assert np.abs(function(*line.T)).max() < 1e-3


@pytest.mark.parametrize("centre", [(0, 0, 0), (3, np.pi, -3)])
def test_a_ring_across_the_seams_is_one_closed_line(centre):
    def function(*position):
        x, y, z = (one - at for one, at in zip(position, centre, strict=True))
        return 2.5 - np.cos(x) - np.cos(y) - np.cos(z) + 1j * np.sin(z)

    found = census(function, (0, 1, 2), "hexahedron")
    (line,) = found.lines
    assert (found.charges.tolist(), found.winding) == ([0], 0)
    assert line[0] == pytest.approx(line[-1], abs=1e-3)
    assert np.abs(function(*line.T)).max() < 1e-3
    assert np.ptp(line, axis=0) == pytest.approx([2 * np.pi / 3, 2 * np.pi / 3, 0], abs=0.05)


def test_level_lines_in_the_section_give_no_holes():
    found = census(
        lambda x, y, z: np.exp(1j * y) * (np.sin(x) + 1j * np.sin(z)), (0, 1, 2), "hexahedron"
    )
    assert (found.charges.tolist(), found.winding, found.holes) == ([0] * 4, 0, ())


@pytest.mark.parametrize(("parting", "charges"), [(0, [2]), (0.6, [1, 1])])
def test_lines_that_meet_at_one_height_are_no_hole(parting, charges):
    def function(x, y, z):
        offset = parting * np.sin(z / 2) ** 2 + 0.05
        return ((x + 1j * y) ** 2 - offset**2) * (np.cos(x / 2) * np.cos(y / 2)) ** 6

    found = census(function, (2,), "hexahedron")
    assert (found.charges.tolist(), found.winding) == (charges, 2)
