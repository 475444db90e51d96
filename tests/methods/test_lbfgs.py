from itertools import islice

from mpi4py import MPI

import numpy as np
import pytest
from support.problems import COMM, OPEN_SPACES, equation_with, oscillator_energy

from gpfem.energy.energy import Energy
from gpfem.linalg.precision import is_single
from gpfem.linalg.vectors import Vectors
from gpfem.methods.lbfgs import _REMEMBERED, _InverseHessian
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.settling import settling_steps
from gpfem.problem.field import Field
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel


def iterates(equation, length=1.0, tolerance=1e-10):
    """The energy in a box of so many `length`s, and the points down to that relative residual."""
    OPEN_SPACES.append(space := SineGrid(length * np.tile([-7.0, 7.0], (2, 1)), [40, 40], COMM))
    energy = Energy(equation, space)
    start = energy.point(space.interpolate(lambda x: np.exp(-((x / length - 1) ** 2).sum(1) / 6)))
    points = [start]
    for point, _ in islice(settling_steps(energy, start, ShiftedHessian(energy)), 400):
        points.append(point)
        if point.residual_norm < tolerance * point.depth:
            return energy, points
    raise AssertionError("it has not converged")


def trap(length=1.0, a=1.0, b=1.5):
    return Field(lambda x: ((a * x[:, 0]) ** 2 + (b * x[:, 1]) ** 2) / length**4, True)


def test_it_sets_out_in_single_precision_and_ends_with_all_digits():
    energy, points = iterates(equation_with(2, trap(), beta=0.0, omega=1.4))
    assert is_single(points[1].u) and not is_single(points[-1].u)
    assert points[-1].energy == pytest.approx(oscillator_energy(), abs=1e-11)
    for point in points[1::10]:
        assert point.energy == pytest.approx(energy.in_full(point).energy, abs=1e-4)


def test_units_beyond_the_range_of_single_precision_do_no_harm():
    length = 1e-12
    _, points = iterates(equation_with(2, trap(length), beta=0.0, omega=0.0), length)
    assert points[-1].energy * length**2 == pytest.approx(1.25, abs=1e-10)


def test_a_formula_that_cancels_in_single_precision_does_no_harm():
    # The first is 10 n² as well, from terms ten thousand times as large.
    energies = [
        iterates(equation_with(2, trap(), 0.0, 0.0, terms={"term": term}), tolerance=1e-7)[1][
            -1
        ].energy
        for term in ("1e5*(sin(n)^2 + 1e-4*n^2) - 1e5*sin(n)^2", "10*n^2")
    ]
    assert energies[0] == pytest.approx(energies[1], abs=1e-7)


def test_the_compact_form_is_the_dense_update_by_the_last_pairs():
    rng, size = np.random.default_rng(0), 30
    root, diagonal = rng.normal(size=(size, size)), rng.uniform(1, 3, size)
    hessian, residual = root @ root.T + np.eye(size), rng.normal(size=size)
    inverse = _InverseHessian(Vectors(MPI.COMM_SELF, size, size), residual, lambda r: diagonal * r)
    pairs, scale = [], 1.0
    for count in range(4 * _REMEMBERED):
        s = rng.normal(size=size)
        # One negative curvature, after the oldest pairs have begun to drop out.
        y = (-1 if count == 2 * _REMEMBERED + 2 else 1) * hessian @ s
        residual = residual + y
        inverse.learn(s, residual)
        if s @ y > 0:
            pairs, scale = [*pairs, (s, y)][-_REMEMBERED:], s @ y / (y @ (diagonal * y))
        else:
            pairs = []
        dense = scale * np.diag(diagonal)
        for s, y in pairs:
            projector = np.eye(size) - np.outer(s, y) / (s @ y)
            dense = projector @ dense @ projector.T + np.outer(s, s) / (s @ y)
        assert inverse.direction() == pytest.approx(-dense @ residual, abs=1e-9)
