"""Fourier transforms and column densities, against closed forms."""

import numpy as np
import pytest
from scipy.special import j0, jn_zeros
from support.problems import COMM, shared
from support.results import Packet, on_axes, product, result_of
from support.states import mirrored, nodal, on_grid, without

import gpfem
from gpfem.meshing.grid import grid
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.round import round_skeleton
from gpfem.problem.spec import Round

pytestmark = pytest.mark.parallel


def parabola(x):
    return 1 - x**2


def parabola_transform(k):
    return 4 * (np.sin(k) - k * np.cos(k)) / k**3 / np.sqrt(2 * np.pi)


def test_a_mixture_on_an_uneven_grid():
    one, other = [Packet(1, 0.5, 2), Packet(0.8, -1, 0, 0.5)], [Packet(0.9), Packet(1, 0, -1)]
    lines = [np.sinh(np.linspace(-2.7, 2.8, n)) for n in (25, 28)]
    result = result_of(on_grid("quadrilateral", lines, 8, product(*one), product(*other)))
    # The last wavenumbers are far beyond what the mesh resolves, where an FFT would alias.
    kx, ky = np.array([-1.3, 0, 2, 4.1, 90, 1e6]), np.array([0.7, -2])
    exact = [on_axes(product(a.transform, b.transform), kx, ky) for a, b in (one, other)]
    assert result.sample(kx, ky, momentum=True) == pytest.approx(np.array(exact), abs=1e-8)
    column = np.abs([one[1](ky), other[1](ky)]) ** 2
    assert result.sample(ky, column="x") == pytest.approx(column, abs=1e-7)
    assert result.sample(y=0.7, column="x") == pytest.approx(column[:, 0], abs=1e-7)
    column = np.abs([one[0].transform(kx), other[0].transform(kx)]) ** 2
    assert result.sample(kx, momentum=True, column="y") == pytest.approx(column, abs=1e-8)
    assert result.sample([], ky, momentum=True).shape == (2, 0, 2)


@pytest.mark.parametrize(
    ("cell", "dimension", "is_grid"),
    [
        ("interval", 1, False),
        ("triangle", 2, True),
        ("quadrilateral", 2, False),
        ("tetrahedron", 3, False),
        ("hexahedron", 3, True),
    ],
)
def test_a_polynomial_has_its_own_transform_and_columns(cell, dimension, is_grid):
    mesh = grid(cell, [np.array([-1, 0.25, 1])] * dimension)
    mesh = shared(mesh if is_grid else mirrored(mesh))
    degree = 2 * dimension if cell in ("triangle", "tetrahedron") else 2
    result = result_of(nodal(mesh, degree, product(*[parabola] * dimension)))
    k = [np.array([-3, 0.5, 9]), np.array([4.0, 5.5]), np.array([1.0])][:dimension]
    exact = on_axes(product(*[parabola_transform] * dimension), *k)
    assert result.sample(*k, momentum=True) == pytest.approx(exact, abs=1e-7)
    if dimension == 1:
        return
    # Some of the lines lie within the sides of cells, in the wall, or beyond it.
    x = [np.array([0.25, -0.4, 1, 0.25, 3])] * (dimension - 1)
    exact = 16 / 15 * on_axes(product(*[lambda x: parabola(x).clip(0) ** 2] * len(x)), *x)
    for axis in "xyz"[:dimension]:
        assert result.sample(*x, column=axis) == pytest.approx(exact, abs=1e-11)
    if cell != "tetrahedron":
        exact = 16 / 15 * on_axes(product(*[parabola_transform] * len(x)), *k[:-1]) ** 2
        assert result.sample(*k[:-1], momentum=True, column="y") == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_lowest_mode_of_a_disc(cell):
    zero = jn_zeros(0, 1)[0]
    mesh = round_skeleton(Round("disc", 1.0), cell, (4,), COMM).curved(6)
    result = result_of(nodal(mesh, 6, lambda x, y: j0(zero * np.hypot(x, y))))
    kx, ky = np.array([0, 1.1, -7, 20]), np.array([0.3, 5])
    k = on_axes(np.hypot, kx, ky)
    # Lommel's integral, in which J₁ at the zero is 0.5191474972894669.
    exact = zero * 0.5191474972894669 * j0(k) / (zero**2 - k**2)
    assert result.sample(kx, ky, momentum=True) == pytest.approx(exact, abs=1e-7)

    x = np.array([0, 0.3, -0.8, 0.99])
    t, weights = np.polynomial.legendre.leggauss(30)
    chords = np.sqrt(1 - x**2)
    exact = chords * (j0(zero * np.hypot(x[:, None], chords[:, None] * t)) ** 2 @ weights)
    assert result.sample(x, column="y") == pytest.approx(exact, abs=3e-6)


def test_a_column_passes_over_a_hole():
    square = grid("triangle", [np.arange(-3.0, 4, 2)] * 2)
    frame = without(Mesh(square.cell, square.points, square.nodes), lambda x, y: np.hypot(x, y) < 1)
    result = result_of(nodal(shared(frame), 1, lambda x, y: 1 + 0 * x))
    assert result.sample([0, 2], column="y") == pytest.approx([4, 6], abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"x": 0, "column": "z"}, "column: a 2D state has the axes x, y, and no axis 'z'"),
        ({"x": 0, "column": 1}, "no axis 1"),
        ({"x": 0, "y": 0, "column": "y"}, "the column along y of a 2D state needs x"),
        ({"y": 0, "column": "y"}, "needs x"),
        ({"x": 0, "momentum": True}, "a 2D state needs x, y"),
        ({"x": 1e9, "y": 0, "momentum": True}, "too high"),
    ],
)
def test_bad_requests_name_their_cause(arguments, cause):
    state = on_grid("triangle", [np.linspace(-1, 1, 3)] * 2, 2, product(parabola, parabola))
    with pytest.raises(gpfem.InputError, match=cause):
        result_of(state).sample(**arguments)
