"""Cut cells must tile the domain once, without seams, whatever the orientation of their parents."""

import numpy as np
import pytest
import pyvista
from support.states import box, disc, interpolate, mirrored

from gpfem.meshing.elements import centre, lagrange
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.subdivision import subdivide
from gpfem.spaces.resampling import section

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.mark.parametrize("cuts", [1, 2, 5])
@pytest.mark.parametrize("cell", CELLS)
def test_small_cells_tile_the_box_and_share_their_points(cell, cuts):
    mesh = mirrored(box(cell, 2, 1.0))
    fine = subdivide(mesh, cuts)
    assert fine.size == len(np.unique(fine.points.round(9), axis=0))
    assert fine.size == (2 * cuts + 1) ** mesh.dimension
    small = Mesh(cell, fine.points, fine.cells)
    volumes = np.linalg.det(small.jacobians(centre(cell)[None]))
    assert volumes == pytest.approx(
        np.full((len(mesh) * cuts**mesh.dimension, 1), cuts**-mesh.dimension)
    )
    assert len(np.unique(np.sort(fine.cells), axis=0)) == len(fine.cells)


def test_neighbours_merge_however_their_corners_are_numbered():
    mesh = box("tetrahedron", 2)
    shuffled = Mesh(mesh.cell, mesh.points, np.random.default_rng(1).permuted(mesh.nodes, axis=1))
    fine = subdivide(shuffled, 3)
    grid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: fine.cells}, fine.points)
    assert grid.volume == pytest.approx(10**3)
    assert grid.extract_surface(algorithm="dataset_surface").area == pytest.approx(6 * 10**2)


def test_origin_leads_back_to_the_corners():
    mesh = mirrored(disc("triangle", 3))
    fine = subdivide(mesh, 3)
    parents, corners = fine.origin(np.arange(len(fine.cells)))
    for corner in range(lagrange("triangle", 1).dim):
        mapped, _ = mesh.map_each(parents, corners[:, corner])
        assert mapped == pytest.approx(fine.points[fine.cells[:, corner]])


@pytest.mark.parallel
def test_section_of_a_cylinder_ends_at_its_wall():
    state = interpolate(disc("hexahedron", 4), 2, lambda x, y, z: 25 - x**2 - y**2)
    cut = section(state, 2, 0.3, state.mesh.bounds, 40)
    radii = np.linalg.norm(cut.mesh.points, axis=1)
    assert radii.max() == pytest.approx(5, abs=0.08)
    point = np.array([[1.0, 2.0, 0.3]])
    assert cut.at(point[:, :2]) == pytest.approx(state.at(point))
