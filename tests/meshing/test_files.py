"""Meshes that must be read. data/regenerate.sh says how Gmsh wrote each file."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from meshing.measures import CELLS, volume, wall_points

from gpfem.meshing.files import read_mesh
from gpfem.meshing.grid import grid
from gpfem.meshing.skeleton import Skeleton

DATA = Path(__file__).parent / "data"
MESHES = Path(__file__).parents[2] / "meshes"
SAVED = ["41_binary", "41_save_all", "41_parametric", "22_text", "22_binary"]
SECTORS = ["triangle6", "quad9", "quad8", "tetra10", "hexahedron27", "hexahedron20"]
# A square without a regular octagon of radius 1.
PLATE_AREA = 16 - 2 * np.sqrt(2)


def assert_same_cells(one, other):
    def sorted_nodes(cells):
        rows = cells.points[cells.nodes].reshape(len(cells), -1)
        return rows[np.lexsort(rows.round(9).T)]

    assert (one.cell, one.order, len(one.points)) == (other.cell, other.order, len(other.points))
    np.testing.assert_allclose(sorted_nodes(one), sorted_nodes(other), atol=1e-12)


@pytest.mark.parametrize("saved", SAVED)
def test_every_way_to_save_gives_the_same_mesh(saved):
    cells = read_mesh(DATA / f"plate_{saved}.msh")
    assert cells.dimension == 2
    assert volume(cells) == pytest.approx(PLATE_AREA)
    assert_same_cells(cells, read_mesh(DATA / "plate_41_text.msh"))


@pytest.mark.parametrize("saved", ["41_text", "22_text"])
def test_windows_text_is_read(saved, tmp_path):
    original = DATA / f"plate_{saved}.msh"
    path = tmp_path / "PLATE.MSH"
    path.write_text(original.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert_same_cells(read_mesh(path), read_mesh(original))


@pytest.mark.parametrize("kind", SECTORS)
def test_second_order_nodes_follow_the_arcs(kind):
    cells = read_mesh(DATA / f"sector_{kind}.msh")
    assert (cells.order, len(cells.points)) == (2, 15 if cells.dimension == 2 else 45)
    assert volume(cells) == pytest.approx(3 * np.pi / 8, rel=1e-4)


@pytest.mark.parametrize(
    ("serendipity", "full"), [("quad8", "quad9"), ("hexahedron20", "hexahedron27")]
)
def test_serendipity_cells_are_completed(serendipity, full):
    assert_same_cells(*(read_mesh(DATA / f"sector_{kind}.msh") for kind in (serendipity, full)))


@pytest.mark.parametrize("storage", ["HDF", "XML"])
@pytest.mark.parametrize("name", ["plate_41_text", *(f"sector_{kind}" for kind in SECTORS)])
def test_xdmf_from_meshio_with_all_its_points_and_lines(name, storage, tmp_path):
    source = meshio.gmsh.read(DATA / f"{name}.msh")
    path = tmp_path / "mesh.xdmf"
    meshio.xdmf.write(path, meshio.Mesh(source.points, source.cells), data_format=storage)
    assert_same_cells(read_mesh(path), read_mesh(DATA / f"{name}.msh"))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_xdmf_from_dolfinx_with_tags_and_a_function(cell, order, tmp_path):
    box = grid(cell, [np.linspace(1, 2, 3)] * CELLS[cell])
    cells = Skeleton(box, lambda x: x + 0.1 * x[:, ::-1] ** 2).curved(order)
    mesh, first = cells.serial, np.zeros(1, dtype=np.int32)
    mesh.topology.create_connectivity(cells.dimension - 1, cells.dimension)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        tags = dolfinx.mesh.meshtags(mesh, cells.dimension - 1, first, first)
        file.write_meshtags(tags, mesh.geometry)
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0))))
    assert_same_cells(read_mesh(tmp_path / "mesh.xdmf"), cells)


@pytest.mark.parametrize(("middle", "order"), [(0.5, 1), (0.4, 2)])
def test_second_order_is_kept_only_where_it_bends(middle, order, tmp_path):
    path = tmp_path / "line.msh"
    line = meshio.Mesh([[0, 0, 0], [1, 0, 0], [middle, 0, 0]], [("line3", [[0, 1, 2]])])
    meshio.gmsh.write(path, line)
    cells = read_mesh(path)
    assert (cells.order, volume(cells)) == (order, pytest.approx(1))


def test_coincident_nodes_make_no_inner_wall(tmp_path):
    square = grid("triangle", [np.linspace(-1, 1, 4)] * 2)
    loose = square.points[square.nodes].reshape(-1, 2)
    loose += np.random.default_rng(0).normal(scale=1e-12, size=loose.shape)
    nodes = np.arange(len(loose)).reshape(-1, 3)
    meshio.xdmf.write(tmp_path / "loose.xdmf", meshio.Mesh(loose, [("triangle", nodes)]))
    wall = wall_points(read_mesh(tmp_path / "loose.xdmf"))
    np.testing.assert_allclose(np.abs(wall).max(axis=1), np.ones(12))


@pytest.mark.parametrize(
    ("name", "order", "exact"),
    [("ring", 2, 15 * np.pi), ("l_shape", 1, 3), ("cylinder", 2, 16 * np.pi)],
)
def test_shipped_meshes_fill_their_domains_before_and_after_refinement(name, order, exact):
    cells = read_mesh(MESHES / f"{name}.msh")
    assert (cells.order, volume(cells)) == (order, pytest.approx(exact, rel=1e-4))
    assert volume(Skeleton.of(cells).refined().curved(3)) == pytest.approx(volume(cells), rel=1e-12)
