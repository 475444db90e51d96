"""Single precision and real arithmetic give what complex doubles give."""

import numpy as np
import pytest
from support.problems import (
    COMM,
    EVERY_KIND,
    OPEN_SPACES,
    equation_with,
    shared,
    uneven_grid,
    wavy,
)

from gpfem.energy.energy import Energy
from gpfem.linalg.precision import to_single
from gpfem.meshing.elements import CUBE
from gpfem.problem.terms.dipoles import Dipoles
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel

MIXTURE = {"beta": [[30, 10], [10, 20]], "fractions": (0.6, 0.4)}
TILTED = {"dipoles": Dipoles(20.0, (0.6, 0.0, 0.8)), "lhy": 5.0, "omega": 0.0}
SATURATION = {"saturation": EVERY_KIND["saturation"]}


def elements(dimension, components, is_real=False):
    mesh = shared(uneven_grid(CUBE[dimension], dimension, 3))
    return TensorLagrangeSpace(mesh, 3, components, is_real=is_real)


def sine_grid(dimension, components, is_real=False):
    box = np.tile([-2.0, 1.7], (dimension, 1))
    return SineGrid(box, [12, 10, 8][:dimension], COMM, components, is_real=is_real)


def energy_of(make_space, equation, **more):
    OPEN_SPACES.append(make_space(equation.dimension, equation.components, **more))
    return Energy(equation, OPEN_SPACES[-1])


def assert_close(space, found, expected, tolerance):
    error = found - expected
    assert space.dot(error, error) <= tolerance**2 * space.dot(expected, expected)


@pytest.mark.parametrize("make_space", [elements, sine_grid])
@pytest.mark.parametrize(
    ("dimension", "keys"), [(2, MIXTURE | {"terms": EVERY_KIND}), (3, TILTED)], ids=["2D", "3D"]
)
def test_single_precision_is_kept_throughout_and_agrees_with_double(make_space, dimension, keys):
    energy = energy_of(make_space, equation_with(dimension, **keys))
    space = energy.space
    point, v = energy.point(wavy(space, 1)), wavy(space, 2)
    rounded = energy.point(to_single(point.u))
    assert rounded.energy == pytest.approx(point.energy, rel=1e-5)
    hessian = energy.hessian(point.u, 1.0, uses=100)
    for single, double in (rounded.residual, point.residual), (hessian(to_single(v)), hessian(v)):
        assert single.dtype == np.float32
        assert_close(space, single, double, 1e-5)


@pytest.mark.parametrize("make_space", [elements, sine_grid])
@pytest.mark.parametrize(
    ("dimension", "keys"),
    [(2, MIXTURE | {"terms": SATURATION, "omega": 0.0}), (3, TILTED)],
    ids=["2D", "3D"],
)
def test_a_real_space_has_both_blocks_of_the_complex_hessian(make_space, dimension, keys):
    equation = equation_with(dimension, **keys)
    full, real = energy_of(make_space, equation), energy_of(make_space, equation, is_real=True)
    assert real.space.stored_unknowns == 2 * real.space.unknowns == full.space.unknowns

    def in_full(vector, factor=1):
        return full.space.from_values(factor * real.space.values(vector))

    u, v = (wavy(full.space, seed)[::2].copy() for seed in (1, 2))
    point, same = real.point(u), full.point(in_full(u))
    assert point.energy == pytest.approx(same.energy, rel=1e-13)
    assert_close(full.space, in_full(point.residual), same.residual, 1e-12)
    hessian = full.hessian(same.u, 0.0, uses=100)
    for uses in 1, 100:
        of_amplitude = real.hessian(point.u, 0.0, uses)(v)
        assert_close(full.space, in_full(of_amplitude), hessian(in_full(v)), 1e-12)
        of_phase = real.linearized(point.u, 0.0, uses)(v)
        assert_close(full.space, in_full(of_phase, 1j), hessian(in_full(v, 1j)), 1e-12)
