"""Finding points and evaluating states, on curved and graded meshes."""

import numpy as np
import pytest
from meshing.measures import CELLS, nearest
from support.problems import COMM

from gpfem.meshing.distribution import raised
from gpfem.meshing.elements import centre, lagrange
from gpfem.meshing.grid import grid
from gpfem.meshing.location import locate
from gpfem.meshing.round import round_skeleton
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import Round
from gpfem.spaces.state import State

ROUND_CELLS = list(CELLS)[1:]


def unit_ball(cell, across=4):
    return round_skeleton(Round("disc" if CELLS[cell] == 2 else "ball", 1.0), cell, (across,))


def on_sphere(dimension):
    points = np.random.default_rng(0).normal(size=(400, dimension))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def assert_finds_own_points(cells):
    rng = np.random.default_rng(1)
    corners = lagrange(cells.cell, 1).points
    rows = rng.permutation(len(cells))[:500]
    reference = rng.dirichlet(np.full(len(corners), 0.5), len(rows)) @ corners
    reference += 1e-4 * (centre(cells.cell) - reference)
    found, local = locate(cells, cells.map_each(rows, reference)[0])
    np.testing.assert_array_equal(found, rows)
    np.testing.assert_allclose(local, reference, atol=1e-8)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("cell", ROUND_CELLS)
def test_locate_inverts_curved_cells(cell, order):
    assert_finds_own_points(unit_ball(cell).curved(order))


@pytest.mark.parametrize("cell", CELLS)
def test_locate_inverts_graded_cells(cell):
    assert_finds_own_points(grid(cell, [np.geomspace(1e-6, 1, 5)] * CELLS[cell]))


@pytest.mark.parametrize("cell", ROUND_CELLS)
def test_locate_finds_the_true_wall_and_nothing_beyond(cell):
    cells, wall = unit_ball(cell).curved(3), on_sphere(CELLS[cell])
    assert (locate(cells, wall)[0] >= 0).all()
    assert (locate(cells, 1.05 * wall)[0] == -1).all()


def test_locate_finds_the_wall_of_large_curved_cells_among_many_small_ones():
    skeleton = unit_ball("triangle", across=3)
    for _ in range(12):
        skeleton = skeleton.refined(nearest(skeleton.straight, 0))
    assert (locate(skeleton.curved(2), 0.998 * on_sphere(2))[0] >= 0).all()


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
def test_state_reproduces_a_polynomial_of_its_degree(cell):
    def cubic(x):
        return (1 + 2j) * x[:, 0] ** 3 - x[:, 0] * x[:, -1] ** 2 + 1j

    dimension = CELLS[cell]
    mesh = Skeleton(grid(cell, [np.array([0, 0.01, 1])] * dimension, COMM)).refined().straight
    nodal = raised(mesh, 3)
    state = State(mesh, 3, nodal.nodes, cubic(nodal.points))
    points = np.random.default_rng(COMM.rank).random((300 + COMM.rank, dimension)) ** 3
    np.testing.assert_allclose(state.at(points), cubic(points), atol=1e-12)
    assert (state.at(points + 1.5, outside=7) == 7).all()


@pytest.mark.parametrize("cell", ROUND_CELLS)
def test_isoparametric_state_reproduces_a_linear_function(cell):
    mesh = unit_ball(cell).curved(3)
    slope = np.array([1 + 1j, -2, 3j])[: mesh.dimension]
    state = State(mesh, 3, mesh.nodes, mesh.points @ slope)
    points = on_sphere(mesh.dimension) * np.linspace(0, 1, 400)[:, None]
    np.testing.assert_allclose(state.at(points), points @ slope, atol=1e-10)
    gradients = state.gradient_on_cells(lagrange(cell, 2).points)
    np.testing.assert_allclose(gradients - slope, 0, atol=1e-10)
