"""Meshes that must be refused, by a message that names the cause."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

from gpfem.errors import InputError
from gpfem.meshing.files import read_mesh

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
        ("a.msh", "$MeshFormat\n4 0 8\n$EndMeshFormat\n", "MSH format 4;"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", "mesh the geometry"),
        ("a.xdmf", "<Xdmf><Domain>", "is damaged"),
        ("a.xdmf", "<Xdmf><Domain/></Xdmf>", "no grid"),
    ],
)
def test_file_without_a_mesh(name, content, cause, tmp_path):
    (tmp_path / name).write_text(content)
    assert_refused(tmp_path / name, cause)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ("41_wall_only", "physical group"),
        ("22_wall_only", "physical group"),
        ("third_order", "order"),
    ],
)
def test_gmsh_settings_that_leave_no_usable_cells(saved, cause):
    assert_refused(DATA / f"plate_{saved}.msh", cause)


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
        ([*SQUARE, [2, 0, 0]], {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]}, "mixed cells"),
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


@pytest.mark.parametrize("saved", ["41_text", "41_binary", "22_text", "22_binary"])
def test_random_damage_raises_nothing_but_input_errors(saved, tmp_path):
    sound = (DATA / f"plate_{saved}.msh").read_bytes()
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
