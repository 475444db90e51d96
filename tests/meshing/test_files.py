"""Meshes that must be read. data/regenerate.sh says how Gmsh wrote each file."""

import shutil
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from meshing.measures import CELLS, volume, wall_points
from scipy.special import jn_zeros

import gpfem
from gpfem.meshing.distribution import to_dolfinx
from gpfem.meshing.grid import grid
from gpfem.meshing.readers.files import read_mesh
from gpfem.meshing.skeleton import Skeleton

DATA = Path(__file__).parent / "data"
MESHES = Path(__file__).parents[2] / "meshes"
SAVED = ["41_binary", "41_save_all", "41_parametric", "22_text", "22_binary"]
SAVED += ["22_parametric", "22_parametric_binary"]
SECTORS = ["triangle6", "quad9", "quad8", "tetra10", "hexahedron27", "hexahedron20"]
# A square without a regular octagon of radius 1.
PLATE_AREA = 16 - 2 * np.sqrt(2)


def assert_same_cells(one, other):
    def sorted_nodes(cells):
        rows = cells.points[cells.nodes].reshape(len(cells), -1)
        return rows[np.lexsort(rows.round(9).T)]

    assert (one.cell, one.order, len(one.points)) == (other.cell, other.order, len(other.points))
    np.testing.assert_allclose(sorted_nodes(one), sorted_nodes(other), atol=1e-12)


def read_with_warnings(path):
    warnings = []
    return read_mesh(path, warn=warnings.append), warnings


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


@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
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
    mesh, first = to_dolfinx(cells).mesh, np.zeros(1, dtype=np.int32)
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


def test_parametric_nodes_of_a_solid():
    assert_same_cells(
        *(read_mesh(DATA / f"sector_tetra10{end}.msh") for end in ("_parametric", ""))
    )


@pytest.mark.parametrize("saved", ["41_whole", "41_whole_binary", "22_whole", "22_whole_binary"])
def test_partitioned_mesh_in_one_file_has_each_cell_once(saved):
    cells, warnings = read_with_warnings(DATA / f"strip_{saved}.msh")
    assert (volume(cells), warnings) == (pytest.approx(2), [])
    assert_same_cells(cells, read_mesh(DATA / "strip_plain.msh"))


def test_physical_group_within_one_partition_is_no_piece():
    assert volume(read_mesh(DATA / "strip_41_left.msh")) == pytest.approx(1)


def test_mesh_of_a_single_partition_is_no_piece(tmp_path):
    (tmp_path / "a.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
        "$Elements\n1\n1 2 4 0 1 1 1 1 2 3\n$EndElements\n"
    )
    assert volume(read_mesh(tmp_path / "a.msh")) == pytest.approx(0.5)


@pytest.mark.parametrize("storage", ["", "_binary"])
@pytest.mark.parametrize("version", [41, 22])
def test_periodic_sides_give_a_warning(version, storage):
    cells, (warning,) = read_with_warnings(DATA / f"strip_{version}_periodic{storage}.msh")
    assert volume(cells) == pytest.approx(2)
    assert "$Periodic" in warning and "u = 0" in warning


@pytest.mark.parametrize(("saved", "zero"), [("41_text", b"0"), ("41_binary", bytes(8))])
def test_periodic_section_without_ties_gives_none(saved, zero, tmp_path):
    plate = (DATA / f"plate_{saved}.msh").read_bytes()
    (tmp_path / "a.msh").write_bytes(plate + b"$Periodic\n" + zero + b"\n$EndPeriodic\n")
    assert read_with_warnings(tmp_path / "a.msh")[1] == []


@pytest.mark.parametrize(
    ("axes", "said"),
    [
        ([0, 2], "x and z are gpfem's x and y"),
        ([1, 2], "y and z are gpfem's x and y"),
        ([1], "y is gpfem's x"),
        ([2], "z is gpfem's x"),
    ],
)
def test_varying_coordinates_become_the_first(axes, said, tmp_path):
    cell, name = ("interval", "line") if len(axes) == 1 else ("triangle", "triangle")
    flat = grid(cell, [np.linspace(0, 1, 3), np.linspace(2, 5, 3)][: len(axes)])
    points = np.full((len(flat.points), 3), 7.0)
    points[:, axes] = flat.points
    meshio.gmsh.write(tmp_path / "a.msh", meshio.Mesh(points, [(name, flat.nodes)]))
    cells, (warning,) = read_with_warnings(tmp_path / "a.msh")
    assert_same_cells(cells, flat)
    assert said in warning


@pytest.mark.parametrize(("kind", "order"), [("quad16", 3), ("hexahedron64", 3), ("tetra35", 4)])
def test_higher_orders_fill_the_sector(kind, order):
    cells = read_mesh(DATA / f"sector_{kind}.msh")
    assert (cells.order, volume(cells)) == (order, pytest.approx(3 * np.pi / 8, rel=1e-5))


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("order3", 3),
        ("order5", 5),
        ("mixed1", 1),
        ("mixed2", 2),
        ("mixed2_incomplete", 2),
        ("mixed3", 3),
    ],
)
def test_disc_is_bounded_by_the_polynomials_through_its_equispaced_nodes(name, order):
    cells = read_mesh(DATA / f"disc_{name}.msh")
    sides = len(wall_points(cells)) // order
    along = np.linspace(0, 2 * np.pi / sides, order + 1)
    x, y = (np.polynomial.Polynomial.fit(along, f(along), order) for f in (np.cos, np.sin))
    area = sides * (x * y.deriv() - y * x.deriv()).integ(lbnd=0)(along[-1]) / 2
    assert (cells.cell, cells.order, sides) == ("triangle", order, 9)
    assert volume(cells) == pytest.approx(area, rel=1e-9)


@pytest.mark.parametrize("name", ["order3", "order5", "mixed3"])
def test_disc_of_higher_order_has_the_bessel_ground_state(name):
    path = DATA / f"disc_{name}.msh"
    model = gpfem.Model(convention="henning", potential=0, beta=0, domain={"file": str(path)})
    result = gpfem.solve(model, gpfem.Discretization(accuracy=1e-5))
    # An eigenvalue varies as the inverse of the area, which is not quite π.
    exact = jn_zeros(0, 1)[0] ** 2 * np.pi / volume(read_mesh(path))
    assert 2 * result.energy == pytest.approx(exact, rel=2e-5)


@pytest.mark.parametrize("turn", range(4))
@pytest.mark.parametrize("sense", [1, -1])
def test_quadrilateral_is_cut_through_its_reflex_corner(turn, sense, tmp_path):
    points = [[0, 0], [1, -4], [0.5, 0], [1, 4], [-1, 0]]
    blocks = [("quad", [np.roll([0, 1, 2, 3], turn)[::sense]]), ("triangle", [[0, 3, 4]])]
    meshio.xdmf.write(tmp_path / "a.xdmf", meshio.Mesh(points, blocks))
    assert volume(read_mesh(tmp_path / "a.xdmf")) == pytest.approx(4)


def test_straight_mixed_cells_of_second_order_stay_straight(tmp_path):
    corners = np.array([[0, 0], [2, 0], [1, 1], [0, 1], [2, 1]])
    edges = [[0, 1], [1, 2], [2, 3], [3, 0], [1, 4], [4, 2]]
    points = np.vstack([corners, corners[edges].mean(axis=1)])
    blocks = [("quad8", [[0, 1, 2, 3, 5, 6, 7, 8]]), ("triangle6", [[1, 4, 2, 9, 10, 6]])]
    meshio.xdmf.write(tmp_path / "a.xdmf", meshio.Mesh(points, blocks))
    cells = read_mesh(tmp_path / "a.xdmf")
    assert (cells.order, len(cells), volume(cells)) == (1, 3, pytest.approx(2))


@pytest.mark.parametrize(("endian", "sign"), [("Big", ">"), ("Little", "<")])
def test_binary_xdmf_follows_its_attributes(endian, sign, tmp_path):
    points, nodes = np.array([0, 0, 3, 0, 0, 1], f"{sign}f4"), np.array([1, 2, 3], f"{sign}u2")
    (tmp_path / "a.bin").write_bytes(b"head:" + points.tobytes() + nodes.tobytes())
    item = f'<DataItem Format="Binary" Endian="{endian}"'
    (tmp_path / "a.xdmf").write_text(
        f'<Xdmf><Domain><Grid><Geometry Type="XY">{item} Dimensions="3 2" Seek="5">a.bin'
        f'</DataItem></Geometry><Topology Type="Triangle" BaseOffset="1">{item} Dimensions="1 3" '
        'Seek="29" NumberType="UInt" Precision="2">a.bin</DataItem></Topology></Grid></Domain>'
        "</Xdmf>"
    )
    assert volume(read_mesh(tmp_path / "a.xdmf")) == pytest.approx(1.5)


@pytest.mark.parametrize("absolute", [True, False])
def test_binary_xdmf_that_was_copied_reads_the_data_beside_it(absolute, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = (tmp_path if absolute else Path()) / "first"
    first.mkdir()
    for size in (1.0, 2.0):
        mesh = meshio.Mesh(size * np.array([[0, 0], [2, 0], [0, 1]]), [("triangle", [[0, 1, 2]])])
        meshio.xdmf.write(first / "a.xdmf", mesh, data_format="Binary")
        shutil.copytree(first, f"copy{size}")
    assert volume(read_mesh(tmp_path / "copy1.0" / "a.xdmf")) == pytest.approx(1)
