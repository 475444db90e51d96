"""Vortices of closed forms, whose zeros are known."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support.states import box, cloud, disc, interpolate, mirrored, without

from gpfem.analysis.vortices.census import find_vortices

pytestmark = pytest.mark.parallel


def noisy(state, size):
    noise = np.random.default_rng(0).normal(size=(len(state.values), 2)) @ [size, 1j * size]
    return replace(state, values=state.values + noise * (state.values != 0))


def ring(winding, at=0):
    def function(x, y, z=0):
        offset = x + 1j * y - at
        return np.exp(-4 * (np.abs(offset) - 3) ** 2 - z**2 + 1j * winding * np.angle(offset))

    return function


@pytest.mark.parametrize(
    ("mesh", "degree", "tolerance"),
    [
        (box("triangle", 100), 1, 5e-3),
        (mirrored(box("quadrilateral", 12)), 8, 1e-4),
        (mirrored(disc("triangle", 20)), 5, 1e-3),
    ],
)
def test_positions_are_finer_than_a_cell(mesh, degree, tolerance):
    state = interpolate(mesh, degree, cloud([-1.23 + 0.31j, 0.87 + 0.94j], [0.21 - 1.17j], core=1))
    found = find_vortices(state)
    assert found.charges.tolist() == [1, -1, 1]
    assert found.winding == 1
    assert not found.holes
    expected = np.array([[-1.23, 0.31], [0.21, -1.17], [0.87, 0.94]])
    assert found.positions == pytest.approx(expected, abs=tolerance)
    assert np.abs(state.at(found.positions)).max() < 1e-7


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("at", [0, 0.25, 0.25j, 0.25 + 0.25j])
@pytest.mark.parametrize("phase", [1, -1, 1j, np.exp(0.7j)])
def test_zero_on_a_vertex_or_an_edge_counts_once(cell, at, phase):
    def function(x, y):
        return phase * (x + 1j * y - at) * np.exp(-((np.hypot(x, y) / 3) ** 8))

    found = find_vortices(interpolate(box(cell, 20), 1, function))
    assert found.charges.tolist() == [1]
    assert found.positions[0] == pytest.approx([at.real, at.imag], abs=1e-4)


def test_core_narrower_than_the_samples_is_found():
    found = find_vortices(interpolate(box("triangle", 200), 1, cloud([0.513 + 0.02j], core=0.01)))
    assert found.positions == pytest.approx(np.array([[0.513, 0.02]]), abs=0.03)


def test_rim_vortex_counts_but_ghosts_and_noise_do_not():
    state = interpolate(box("quadrilateral", 16, 8.0), 6, cloud([0, 2.3, 4.5j, -4 - 3j]))
    found = find_vortices(noisy(state, 1e-6))
    assert found.positions == pytest.approx(np.array([[0, 0], [2.3, 0]]), abs=0.01)
    assert found.winding == 2


@pytest.mark.parametrize("winding", [1, -7])
@pytest.mark.parametrize("pierced", [False, True])
def test_hole_of_a_ring_is_one_entry(winding, pierced):
    mesh = without(box("triangle", 40), lambda x, y: pierced & (np.hypot(x - 0.5, y) < 2.5))
    found = find_vortices(noisy(interpolate(mesh, 3, ring(winding, at=0.5)), 1e-9))
    summary = json.loads(json.dumps(found.as_summary()))
    middle = pytest.approx([0.5, 0], abs=0.02)
    assert summary == {
        "count": 1,
        "positions": [middle],
        "charges": [winding],
        "winding": winding,
        "holes": [{"position": middle, "winding": winding}],
    }


def test_giant_vortex_stands_beside_a_single_one():
    state = interpolate(box("quadrilateral", 14), 5, cloud([0.1, 0.1, 0.1, -2], core=0.7))
    found = find_vortices(noisy(state, 1e-8))
    assert found.charges.tolist() == [1, 3]
    assert [hole.winding for hole in found.holes] == [3]


@pytest.mark.parametrize("well_phase", [0, 1])
def test_separate_wells_have_no_vortices(well_phase):
    def wells(x, y):
        phase = 0.4 + well_phase * np.rint(x / 2) * (1 + 2 * np.rint(y / 2))
        return (np.cos(np.pi * x / 2) * np.cos(np.pi * y / 2)) ** 8 * np.exp(1j * phase)

    assert find_vortices(noisy(interpolate(box("triangle", 30), 3, wells), 1e-12)).count == 0


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_nodes_of_a_real_state_are_no_vortices(cell):
    state = interpolate(box(cell, 8), 2, lambda x, *rest: np.exp(0.3j) * x * cloud()(x, *rest))
    summary = find_vortices(noisy(state, 1e-12)).as_summary()
    assert (summary["count"], summary["positions"], summary["winding"]) == (0, [], 0)


@pytest.mark.parametrize(
    ("mesh", "degree"), [(box("tetrahedron", 10), 3), (mirrored(box("hexahedron", 8)), 4)]
)
def test_lines_are_joined_ordered_and_clipped(mesh, degree):
    def function(x, y, z):
        bent = x - 1j * y - (1.3 + 0.1 * z**2)
        return cloud([0, 4.4j], core=1)(x, y, z) * bent / np.hypot(np.abs(bent), 1)

    found = find_vortices(noisy(interpolate(mesh, degree, function), 1e-9))
    assert found.charges.tolist() == [1, -1]
    assert found.winding == 0
    assert found.positions == pytest.approx(np.array([[0, 0, 0], [1.3, 0, 0]]), abs=0.15)
    straight, bent = found.lines
    assert np.abs(straight[:, :2]).max() < 1e-4
    assert bent[:, 0] == pytest.approx(1.3 + 0.1 * bent[:, 2] ** 2, abs=0.03)
    assert np.all(np.diff(straight[:, 2]) > 0)
    assert np.all(np.diff(bent[:, 2]) < 0.02)
    assert 2 < straight[-1, 2] < 4
    assert len(found.as_summary()["lines"]) == 2


def test_vortex_ring_is_one_closed_line():
    def function(x, y, z):
        return (x**2 + y**2 - 1.44 + 2j * z) * cloud(width=1.2)(x, y, z)

    found = find_vortices(interpolate(box("hexahedron", 6, 4.0), 4, function))
    (line,) = found.lines
    assert line[0] == pytest.approx(line[-1], abs=1e-3)
    assert np.linalg.norm(line, axis=1) == pytest.approx(1.2, abs=0.01)
    assert found.charges.tolist() == [0]


def test_hole_of_a_torus_is_one_upright_line():
    found = find_vortices(noisy(interpolate(box("hexahedron", 8), 5, ring(-4)), 1e-8))
    assert (found.charges.tolist(), found.winding) == ([-4], -4)
    assert found.holes[0].position == pytest.approx([0, 0, 0], abs=0.02)
    assert found.lines[0][0, 2] > 1 > -1 > found.lines[0][-1, 2]
