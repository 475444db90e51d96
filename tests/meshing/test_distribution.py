"""A shared mesh is the whole one in pieces, whatever is done to it."""

import numpy as np
import pytest
from meshing.measures import CELLS, volume, wall_points
from support.problems import COMM, shared

from gpfem.meshing.distribution import partitioned, scattered
from gpfem.meshing.grid import grid
from gpfem.meshing.round import round_skeleton
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import Round

pytestmark = pytest.mark.parallel


def assert_is_shared_evenly(mesh):
    assert max(COMM.allgather(len(mesh))) <= 1 + 1.1 * mesh.count / COMM.size


def assert_same(mesh, whole):
    def centres(m):
        middles = m.points[m.nodes].mean(axis=1).round(9)
        return middles[np.lexsort(middles.T)]

    gathered = mesh.gathered()
    assert len(gathered.points) == len(whole.points)
    np.testing.assert_allclose(centres(gathered), centres(whole), atol=1e-8)
    assert COMM.allreduce(mesh.wall.sum()) == whole.wall.sum()


@pytest.mark.parametrize("cell", CELLS)
def test_each_rank_makes_its_slab_of_a_box(cell):
    lines = [np.linspace(0, 1, 4 + axis) for axis in range(CELLS[cell])]
    mesh, whole = grid(cell, lines, COMM), grid(cell, lines)
    assert_is_shared_evenly(mesh)
    np.testing.assert_array_equal(mesh.gathered().nodes, whole.nodes)
    assert_same(mesh, whole)
    assert_same(partitioned(mesh), whole)


@pytest.mark.parametrize("cell", list(CELLS)[1:])
def test_round_meshes_and_their_refinements(cell):
    domain = Round("disc" if CELLS[cell] == 2 else "ball", 1.0)
    skeleton, whole = round_skeleton(domain, cell, (4,), COMM), round_skeleton(domain, cell, (4,))
    assert_same(skeleton.curved(3), whole.curved(3))
    fine = skeleton.refined().curved(2)
    assert_is_shared_evenly(fine)
    assert volume(fine.gathered()) == pytest.approx(volume(whole.refined().curved(2)), rel=1e-6)
    assert np.linalg.norm(wall_points(fine.gathered()), axis=1) == pytest.approx(1)


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_local_refinement_of_a_curved_mesh_stays_conforming_and_balanced(cell):
    box = grid(cell, [np.linspace(0, 1, 4)] * CELLS[cell])
    whole = Skeleton(box, lambda x: x + 0.1 * np.sin(3 * x[:, ::-1])).curved(2)
    skeleton = Skeleton.of(shared(whole))
    for _ in range(3):
        straight = skeleton.straight
        skeleton = skeleton.refined(straight.points[straight.nodes][..., 0].min(axis=1) < 0.01)
    fine = skeleton.curved(2)
    assert_is_shared_evenly(fine)
    assert volume(fine.gathered()) == pytest.approx(volume(whole), rel=1e-12)
    assert len(wall_points(fine.gathered())) == len(np.unique(wall_points(fine.gathered()), axis=0))


def test_a_single_cell_is_refined_until_every_rank_has_some():
    cell = grid("quadrilateral", [np.array([0.0, 1])] * 2)
    skeleton = Skeleton(scattered(None if COMM.rank else cell, COMM)).refined()
    assert len(skeleton.straight) == 4 // COMM.size
