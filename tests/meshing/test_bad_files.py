"""Meshes that must be refused, by a message that names the cause."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

from gpfem.errors import InputError
from gpfem.meshing.readers.files import read_mesh

DATA = Path(__file__).parent / "data"
SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
HALVES = [[0, 1, 2], [0, 2, 3]]
MIDDLES = [[0.5, 0, 0], [1, 0.5, 0], [0.5, 0.5, 0], [0.5, 1, 0], [0, 0.5, 0]]


def assert_refused(path, cause):
    with pytest.raises(InputError) as caught:
        read_mesh(path)
    prefix = f"domain.file: {path} "
    assert str(caught.value).startswith(prefix)
    assert cause in str(caught.value).removeprefix(prefix)


def write_xdmf(folder, points, cells):
    path = folder / "mesh.xdmf"
    meshio.xdmf.write(path, meshio.Mesh(np.array(points, dtype=float), cells))
    return path


def test_missing_file_and_folder(tmp_path):
    assert_refused(tmp_path / "mesh.msh", "does not exist")
    assert_refused(tmp_path, "is not a file")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", "", "is empty"),
        ("a.stl", "solid", "neither a Gmsh"),
        ("a.msh", "Point(1) = {0, 0, 0};", "no $MeshFormat"),
        ("a.msh", "$NOD\n0\n$ENDNOD\n", "MSH format 1.0; save it"),
        ("a.msh", "$MeshFormat\n4.1 1 4\n\1\0\0\0\n", "32-bit"),
        ("a.msh", "$MeshFormat\n4.1 1 8\n\0\0\0\1\n", "big-endian"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", "mesh the geometry"),
        ("a.xdmf", "<Xdmf><Domain>", "is damaged"),
        ("a.xdmf", "<Xdmf><Domain/></Xdmf>", "no grid"),
        ("a.xdmf", f"<Xdmf><Grid>{2 * '<Grid><Geometry/></Grid>'}</Grid></Xdmf>", "several pieces"),
    ],
)
def test_file_without_a_mesh(name, content, cause, tmp_path):
    (tmp_path / name).write_text(content)
    assert_refused(tmp_path / name, cause)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ("plate_41_wall_only", "physical group"),
        ("plate_22_wall_only", "physical group"),
        ("sector_quad12", "Mesh.SecondOrderIncomplete = 0"),
        ("strip_40", "MSH format 4.0; save it"),
    ],
)
def test_gmsh_settings_that_leave_no_usable_cells(saved, cause):
    assert_refused(DATA / f"{saved}.msh", cause)


@pytest.mark.parametrize(
    "piece", ["41_piece_1", "41_piece_binary_1", "22_piece_1", "22_piece_2", "22_piece_binary_1"]
)
def test_piece_of_a_split_mesh(piece):
    assert_refused(DATA / f"strip_{piece}.msh", f"only partition {piece[-1]}")
    assert_refused(DATA / f"strip_{piece}.msh", "Mesh.PartitionSplitMeshFiles = 0")


@pytest.mark.parametrize("binary", [False, True])
def test_ansys_mesh_from_meshio(binary, tmp_path):
    mesh = meshio.Mesh(np.array(SQUARE, dtype=float), {"triangle": HALVES})
    meshio.ansys.write(tmp_path / "a.msh", mesh, binary=binary)
    assert_refused(tmp_path / "a.msh", "ANSYS")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("$Nodes\n3", "$Nodes\n99999999999999", "less than it announces"),
        ("$Elements\n1", "$Elements\n0", "more than it announces"),
        ("1 2 3\n", "1 2 0\n", "node that is not there"),
        ("3 0 1 0", "2 0 1 0", "same number"),
        ("3 0 1 0", "3 0 one 0", "is damaged"),
        ("3 0 1 0", "3 0 nan 0", "not finite"),
        ("3 0 1 0", "3 0 1e200 0", "too large"),
        ("$EndElements", "", "is truncated"),
    ],
)
def test_edited_msh(old, new, cause, tmp_path):
    sound = (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
        "$Elements\n1\n1 2 0 1 2 3\n$EndElements\n"
    )
    (tmp_path / "a.msh").write_text(sound.replace(old, new))
    assert_refused(tmp_path / "a.msh", cause)


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE + MIDDLES, {"triangle6": [[0, 1, 2, 4, 5, 6]], "triangle": HALVES[1:]}, "mixed"),
        ([*SQUARE, [2, 0, 0]], {"quad": [[0, 1, 3, 2]], "triangle": [[1, 4, 2]]}, "folded"),
        ([[x, y, x + y] for x, y, _ in SQUARE], {"triangle": HALVES}, "plane is tilted"),
        (SQUARE, {"line": [[0, 2]]}, "straight line that is tilted"),
        ([*SQUARE, [0, 0, 1]], {"pyramid": [[0, 1, 2, 3, 4]]}, "pyramids"),
        (SQUARE, {"vertex": [[0]]}, "no cells"),
        (SQUARE, {"triangle": [[0, 1, 4]]}, "node that is not there"),
        ([*SQUARE[:3], [0, 1, 0.1]], {"triangle": HALVES}, "not flat"),
        (
            [*SQUARE[:3], [2, 2, 0]],
            {"triangle": HALVES},
            "degenerate cell, of no volume, near (1, 1)",
        ),
        ([*SQUARE[:3], [0.8, 0.2, 0]], {"triangle": HALVES}, "overlaps its neighbour"),
        (SQUARE, {"quad": [[0, 1, 3, 2]]}, "folded over itself"),
        ([*SQUARE, [0.5, 0.9, 0], *MIDDLES[1:]], {"triangle6": [[0, 1, 2, 4, 5, 6]]}, "folded"),
        ([*SQUARE, [-1, 2, 0]], {"triangle": [*HALVES, [0, 2, 4]]}, "more than two cells"),
        ([*SQUARE, MIDDLES[2]], {"triangle": [[0, 1, 2], [0, 4, 3], [4, 2, 3]]}, "inner wall"),
        (
            [*SQUARE, *MIDDLES, [0.45, 0.55, 0]],
            {"triangle6": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 9, 7, 8]]},
            "disagree",
        ),
    ],
)
def test_unsound_cells(points, cells, cause, tmp_path):
    assert_refused(write_xdmf(tmp_path, points, cells), cause)


def test_xdmf_whose_data_is_huge_damaged_or_gone(tmp_path):
    path = write_xdmf(tmp_path, SQUARE, {"triangle": HALVES})
    data = path.with_suffix(".h5")
    with h5py.File(data, "w") as store:
        store.create_dataset("data0", (10**12, 3), float, chunks=True)
    assert_refused(path, "too large")
    data.write_bytes(data.read_bytes()[:500])
    assert_refused(path, "cannot be read")
    data.unlink()
    assert_refused(path, "needs its data file")


@pytest.mark.parametrize("shape", ["4000000000000 3", "5 3", "-4 3"])
def test_binary_xdmf_that_announces_more_than_it_holds(shape, tmp_path):
    path = tmp_path / "a.xdmf"
    meshio.xdmf.write(path, meshio.Mesh(SQUARE, {"triangle": HALVES}), data_format="Binary")
    path.write_text(path.read_text().replace('Dimensions="4 3"', f'Dimensions="{shape}"'))
    assert_refused(path, "a0.bin does not hold the array")


def test_cubic_sides_that_meet_only_in_the_middle(tmp_path):
    # In thirds. The second triangle's diagonal is bent into an S.
    nodes = "0 0,3 0,3 3,1 0,2 0,3 1,3 2,2 2,1 1,2 1,0 3,1.1 0.9,1.9 2.1,2 3,1 3,0 2,0 1,1 2"
    rows = "".join(f"{tag} {xy} 0\n" for tag, xy in enumerate(nodes.split(","), 1))
    (tmp_path / "a.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n18\n{rows}$EndNodes\n$Elements\n2\n"
        "1 21 0 1 2 3 4 5 6 7 8 9 10\n2 21 0 1 3 11 12 13 14 15 16 17 18\n$EndElements\n"
    )
    assert_refused(tmp_path / "a.msh", "disagree")


@pytest.mark.parametrize(
    "saved",
    [
        *(f"plate_{version}_{storage}" for version in (41, 22) for storage in ("text", "binary")),
        "plate_22_parametric_binary",
        "disc_mixed3",
    ],
)
def test_random_damage_raises_nothing_but_input_errors(saved, tmp_path):
    sound = (DATA / f"{saved}.msh").read_bytes()
    path, rng, refused = tmp_path / "a.msh", np.random.default_rng(0), 0
    for place in rng.integers(1, len(sound) - 2, 30):
        path.write_bytes(sound[:place])
        assert_refused(path, "")
        path.write_bytes(sound[:place] + rng.bytes(1) + sound[place + 1 :])
        try:
            read_mesh(path)
        except InputError:
            refused += 1
    assert refused > 5
