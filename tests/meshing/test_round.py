import basix
import numpy as np
import pytest
from meshing.measures import least_stretch, nearest, volume, wall_points
from scipy.sparse import csc_array
from scipy.sparse.linalg import eigsh
from scipy.special import jn_zeros

from gpfem.meshing.elements import tabulate
from gpfem.meshing.round import round_skeleton
from gpfem.problem.spec import Round

DISC, BALL, CYLINDER = Round("disc", 2.0), Round("ball", 2.0), Round("cylinder", 2.0, 3.0)
VOLUME = {DISC: 4 * np.pi, BALL: 32 * np.pi / 3, CYLINDER: 12 * np.pi}
SIMPLICES = [(DISC, "triangle"), (BALL, "tetrahedron"), (CYLINDER, "tetrahedron")]
MESHES = [*SIMPLICES, (DISC, "quadrilateral"), (BALL, "hexahedron"), (CYLINDER, "hexahedron")]


def skeleton_of(domain, cell, across):
    return round_skeleton(domain, cell, (across, across, 1) if domain.height else (across,))


def assert_sound(domain, skeleton, order):
    assert least_stretch(skeleton, order) > 0.05
    wall = wall_points(skeleton.curved(order))
    if domain.height:
        wall = wall[~np.isclose(np.abs(wall[:, 2]), domain.height / 2), :2]
    np.testing.assert_allclose(np.linalg.norm(wall, axis=1), domain.radius, rtol=1e-13)


@pytest.mark.parametrize(("across", "order"), [(2, 1), (2, 4), (4, 3), (5, 2), (6, 1), (7, 2)])
@pytest.mark.parametrize(("domain", "cell"), MESHES)
def test_cells_are_upright_and_end_at_the_wall(domain, cell, across, order):
    assert_sound(domain, skeleton_of(domain, cell, across), order)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("across", [3, 4, 9, 10])
def test_count_is_that_across_the_diameter(cell, across):
    cells = skeleton_of(DISC, cell, across).straight
    x, y = cells.points.T
    # A line just off the axis meets one cube, or one pair of triangles, for each value of x.
    met = (y[cells.nodes].min(axis=1) < 1e-3) & (y[cells.nodes].max(axis=1) > 1e-3)
    assert len(np.unique(x[cells.nodes[met]].round(9))) == across + 1


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize(("domain", "cell"), MESHES)
def test_volume_converges(domain, cell, order):
    rate = min(2 * order, order + 2) if cell == "tetrahedron" else 2 * order
    coarse = skeleton_of(domain, cell, 4)
    errors = [abs(volume(s.curved(order)) - VOLUME[domain]) for s in (coarse, coarse.refined())]
    assert np.log2(errors[0] / errors[1]) > 0.75 * rate


@pytest.mark.parametrize(("domain", "cell"), SIMPLICES)
def test_local_refinement_follows_the_wall(domain, cell):
    coarse = skeleton = skeleton_of(domain, cell, 3)
    for _ in range(3):
        skeleton = skeleton.refined(nearest(skeleton.straight, 2.0))
    assert_sound(domain, skeleton, 2)
    errors = [abs(volume(s.curved(2)) - VOLUME[domain]) for s in (coarse, skeleton)]
    assert errors[1] < 0.95 * errors[0]


def lowest_eigenvalue(cells):
    """Of the Dirichlet Laplacian on the disc, with isoparametric elements."""
    points, weights = basix.make_quadrature(basix.CellType[cells.cell], 2 * cells.order + 4)
    table, jacobians = tabulate(cells.cell, cells.order, points, 1), cells.jacobians(points)
    dx = np.abs(np.linalg.det(jacobians)) * weights
    slopes = table[1:].transpose(1, 2, 0) @ np.linalg.inv(jacobians)
    rows, columns = np.broadcast_arrays(cells.nodes[:, :, None], cells.nodes[:, None, :])
    free = np.linalg.norm(cells.points, axis=1) < DISC.radius - 1e-9

    def matrix(local):
        return csc_array((local.ravel(), (rows.ravel(), columns.ravel())))[free][:, free]

    stiffness = matrix(np.einsum("cq,cqia,cqja->cij", dx, slopes, slopes, optimize=True))
    mass = matrix(np.einsum("cq,qi,qj->cij", dx, table[0], table[0], optimize=True))
    return eigsh(stiffness, 1, mass, sigma=0)[0][0]


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_degree_p_has_order_2p_in_the_energy(cell, degree):
    exact = (jn_zeros(0, 1)[0] / DISC.radius) ** 2
    coarse = skeleton_of(DISC, cell, 8)
    errors = [lowest_eigenvalue(s.curved(degree)) - exact for s in (coarse, coarse.refined())]
    assert np.log2(errors[0] / errors[1]) > 2 * degree - 0.7
