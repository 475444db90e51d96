import numpy as np
import pytest
from meshing.measures import CELLS, least_stretch, nearest, volume, wall_points

from gpfem.meshing.elements import lagrange
from gpfem.meshing.grid import grid
from gpfem.meshing.round import round_skeleton
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import Round


def unit_box(cell, count=2):
    return grid(cell, [np.linspace(0, 1, count + 1)] * CELLS[cell])


def wavy(points):
    return points + 0.1 * np.sin(3 * points[:, ::-1])


def second_order(cell):
    return Skeleton(unit_box(cell), wavy).curved(2)


def assert_fills_unit_box(cells):
    assert volume(cells) == pytest.approx(1, rel=1e-13)
    assert np.isclose(np.abs(wall_points(cells) - 0.5).max(axis=1), 0.5).all()


@pytest.mark.parametrize("order", [1, 2, 5])
@pytest.mark.parametrize("cell", CELLS)
def test_curved_rows_are_images_of_straight_rows(cell, order):
    skeleton = Skeleton(unit_box(cell, 1), wavy).refined()
    curved = skeleton.curved(order)
    flat = skeleton.straight.positions(lagrange(cell, order).points).reshape(-1, CELLS[cell])
    np.testing.assert_allclose(curved.points[curved.nodes.ravel()], wavy(flat), atol=1e-14)
    assert len(curved.points) == (2 * order + 1) ** CELLS[cell]


def test_mesh_without_a_bend_stays_straight():
    cells = unit_box("triangle")
    assert Skeleton.of(cells).curved(4) is cells


@pytest.mark.parametrize("cell", CELLS)
def test_uniform_refinement_halves_every_edge(cell):
    coarse = unit_box(cell)
    fine = Skeleton(coarse).refined().straight
    assert len(fine) == 2 ** CELLS[cell] * len(coarse)
    np.testing.assert_allclose(np.ptp(fine.points[fine.nodes], axis=1), 0.25)
    assert_fills_unit_box(fine)


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_local_refinement_stays_near_the_marked_cells(cell):
    skeleton, corner = Skeleton(unit_box(cell, 4)), np.eye(CELLS[cell])[0]
    for _ in range(3):
        skeleton = skeleton.refined(nearest(skeleton.straight, corner))
    fine = skeleton.straight
    sizes = np.ptp(fine.points[fine.nodes], axis=1).max(axis=1)
    assert sizes[nearest(fine, corner)] <= 1 / 32
    assert sizes[nearest(fine, 1 - corner)] == 1 / 4
    assert_fills_unit_box(fine)


def test_cubes_refuse_local_refinement():
    with pytest.raises(ValueError, match="quadrilateral"):
        Skeleton(unit_box("quadrilateral")).refined(np.ones(4, dtype=bool))


def test_simplicial_cuts_only_quadrilaterals():
    triangles = Skeleton(unit_box("quadrilateral")).simplicial().straight
    np.testing.assert_array_equal(np.sort(triangles.nodes), np.sort(unit_box("triangle").nodes))
    for cell in ("interval", "triangle", "tetrahedron", "hexahedron"):
        skeleton = Skeleton(unit_box(cell))
        assert skeleton.simplicial() is skeleton


@pytest.mark.parametrize("cell", CELLS)
def test_refinement_keeps_the_domain_of_a_curved_mesh(cell):
    cells = second_order(cell)
    skeleton = Skeleton.of(cells)
    assert skeleton.curved(2) is skeleton.curved(6) is cells
    fine = skeleton.refined().curved(6)
    assert fine.order == 2
    assert volume(fine) == pytest.approx(volume(cells), rel=1e-12)


def test_cutting_and_local_refinement_keep_the_domain_of_curved_quadrilaterals():
    cells = round_skeleton(Round("disc", 1.0), "quadrilateral", (4,)).curved(2)
    skeleton = Skeleton.of(cells).simplicial()
    for _ in range(3):
        skeleton = skeleton.refined(nearest(skeleton.straight, 1.0))
    assert volume(skeleton.curved(2)) == pytest.approx(volume(cells), rel=1e-12)
    assert least_stretch(skeleton, 2) > 0.5
