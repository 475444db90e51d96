from mpi4py import MPI

import numpy as np
import pytest
from scipy.special import erfc
from support.problems import (
    COMM,
    EVERY_KIND,
    OPEN_SPACES,
    energy_on,
    equation_with,
    uneven_grid,
    wavy,
)

from gpfem.energy.energy import Energy
from gpfem.energy.solvers import solver_for
from gpfem.forms import observables, operators
from gpfem.linalg.mpi import even_share
from gpfem.meshing.grid import grid
from gpfem.problem.field import Field
from gpfem.spaces.lagrange import space as lagrange
from gpfem.spaces.space import Workload
from gpfem.spaces.tensor import products, rules
from gpfem.spaces.tensor.axes import WaveAxis, axes_on
from gpfem.spaces.tensor.fitted_grids import Spectrum
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel

TWISTED = Field(lambda x: np.cos(x[:, 0] * x[:, -1]) + x[:, 1] ** 2, True, "")
MIXTURE = {"beta": [[30, 8], [8, 20]], "fractions": (0.6, 0.4)}


@pytest.mark.parametrize(
    ("cell", "degree", "model"),
    [
        ("quadrilateral", 3, {}),
        ("hexahedron", 2, {"potential": TWISTED}),
        ("quadrilateral", 2, MIXTURE),
        ("quadrilateral", 2, MIXTURE | {"terms": EVERY_KIND}),
    ],
)
def test_forms_on_a_tensor_grid_equal_those_of_ffcx(cell, degree, model, monkeypatch):
    monkeypatch.setattr(lagrange, "_HIGHEST_COMPILED_DEGREE", 8)
    monkeypatch.setattr(products, "_ROWS_IN_A_BLOCK", 3)
    monkeypatch.setattr(products, "_ROWS_IN_A_THIN_BLOCK", 2)
    monkeypatch.setattr(products, "_MANY_LINES", 20)
    monkeypatch.setattr(rules, "_POINTS_PER_BATCH", 100)
    compiled = energy_on(uneven_grid(cell, 2 + (cell == "hexahedron"), 3), degree, **model)
    OPEN_SPACES.append(TensorLagrangeSpace(compiled.space.mesh, degree, compiled.space.components))
    outcomes = []
    for energy in compiled, Energy(compiled.equation, OPEN_SPACES[-1]):
        space = energy.space
        point, v = energy.point(wavy(space, 1)), wavy(space, 2)
        hessian = space.operator(energy.shifted(operators.hessian), energy.u, energy.shifts)(
            point.u, 0.3
        )
        vectors = [
            point.residual,
            energy.hessian(point.u, 0.3)(v),
            hessian.apply(v),
            hessian.diagonal(),
        ]
        shift, spin = space.constant([0.3, 0.1, 0.2]), space.constant([0.5, 0.4, 1])
        moving = observables.moving(energy.setting, shift, spin, energy.u, space.test)
        vectors += [energy.manifold.lumped_mass, *space.assembler([moving], energy.u)(point.u)]
        terms = energy.integrals(operators.energy_by_term, point.u)
        numbers = [point.energy, *terms, *energy.nonlinear[0].along(point.u, v, 0.7)]
        outcomes.append(
            np.concatenate([numbers, *(compiled.space.receive(space.state(w)) for w in vectors)])
        )
    assert np.abs(outcomes[0]).max() > 1
    assert outcomes[1] == pytest.approx(outcomes[0], abs=1e-11, rel=1e-12)


@pytest.mark.parametrize("bump", [0, 1e-3])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_high_wall_does_not_hide_the_trap_beside_it(axis, bump):
    def potential(x):
        return np.vecdot(x, x) + bump * np.exp(-np.vecdot(x, x)) + 1e15 * (abs(x[:, axis]) > 3)

    def inside(x):
        return np.maximum(9 - x**2, 0).prod(axis=1) + 0j

    mesh = grid("quadrilateral", [np.array([-4, -3, 0, 3, 4.0])] * 2, COMM)
    compiled = energy_on(mesh, 3, potential=Field(potential, True, ""))
    with TensorLagrangeSpace(mesh, 3) as space:
        energies = [
            energy.point(energy.space.interpolate(inside)).energy
            for energy in (compiled, Energy(compiled.equation, space))
        ]
    assert energies[1] == pytest.approx(energies[0], rel=1e-12)


@pytest.mark.parametrize("source", [COMM, MPI.COMM_SELF], ids=["shared", "whole"])
@pytest.mark.parametrize("target", [COMM, MPI.COMM_SELF], ids=["shared", "whole"])
def test_transfer_between_grids_is_interpolation(source, target):
    coarse = TensorLagrangeSpace(grid("hexahedron", uneven_grid("hexahedron", 3).lines, source), 3)
    fine = TensorLagrangeSpace(grid("hexahedron", [np.linspace(-2.5, 2, 4)] * 3, target), 4)
    state = coarse.state(wavy(coarse, 1))
    assert fine.receive(state) == pytest.approx(fine.from_values(state.at(fine.points)), abs=1e-12)


def test_a_sine_grid_has_the_levels_of_a_rotating_oscillator():
    trap = equation_with(2, Field(lambda x: np.vecdot(x, x), True), 0.0, 0.6)
    with SineGrid(np.array([[-7, 7], [-7.5, 7]]), [36, 40], COMM) as space:

        def vortex(x):
            return (x[:, 0] + 1j * x[:, 1]) * np.exp(-np.vecdot(x, x) / 2) / np.sqrt(np.pi)

        point = Energy(trap, space).point(space.interpolate(vortex))
        assert point.eigenvalue == pytest.approx(4 - 0.6, abs=1e-12) and point.residual_norm < 1e-7
        assert space.receive(space.state(point.u)) == pytest.approx(point.u, abs=1e-14)
        points = np.random.default_rng(0).uniform(-3, 3, (50, 2))
        assert space.smooth_state(point.u).at(points)[0] == pytest.approx(vortex(points), abs=1e-4)


def test_equal_axes_are_shared_unless_only_one_is_periodic():
    line = np.linspace(-3, 3, 8)
    x, y, z = axes_on([line, line + 1e-15, line], (2,), WaveAxis)
    assert x is y and z is not x and z.periodic
    assert len(set(axes_on([line, line + 1e-10], (), WaveAxis))) == 2


@pytest.mark.parametrize("periodic", [(), (1,)])
def test_the_coarsest_grid_follows_a_gaussian_spectrum(periodic):
    widths, depth = np.array([0.25, 0.5]), 3.0
    mesh = grid("quadrilateral", [np.linspace(-4, 4, 25)] * 2, COMM, periodic=periodic)
    with TensorLagrangeSpace(mesh, 8) as space:
        u = space.interpolate(lambda x: np.exp(-((x / widths) ** 2).sum(axis=1) / 2))
        state = space.state(u / np.sqrt(np.pi * widths.prod()))
    cells = Spectrum(state, mesh.bounds).coarsest_cells(depth)
    for count, width in zip(cells, widths, strict=True):
        # The Gaussian's kinetic energy beyond a wavenumber, from the error function.
        q = width * np.pi * count / 8 * np.array([0.8, 0.8**2])
        beyond = (erfc(q) + 2 * q * np.exp(-(q**2)) / np.sqrt(np.pi)) / (4 * width**2)
        assert beyond[0] < 2e-5 * depth and beyond[1] > 0.5e-5 * depth


def test_fast_diagonalisation_takes_no_more_iterations_on_a_finer_grid():
    iterations = []
    for count in (4, 16):
        equation = energy_on(uneven_grid("quadrilateral", 2), 1).equation
        with TensorLagrangeSpace(
            grid("quadrilateral", [np.linspace(-4, 4, count + 1)] * 2, COMM), 5
        ) as space:
            energy = Energy(equation, space)
            point, exact = energy.point(wavy(space, 1)), wavy(space, 2)
            solver = solver_for(energy, operators.linearized, "test_", Workload.NEWTON)
            solver.update(point.u, 0.0)
            assert solver.solve(solver.form, solver.form(exact), 1e-10) == pytest.approx(
                exact, abs=1e-7
            )
            iterations.append(solver.iterations)
    assert iterations[1] <= 1.5 * iterations[0] < 100


@pytest.mark.parametrize(
    ("rows", "columns", "band"),
    [(40, 17, 2), (17, 40, 3), (9, 9, 0.1), (1, 5, 9), (8, 7, 9), (1, 1, 9)],
)
def test_a_matrix_along_the_shared_axis_is_the_dense_product(rows, columns, band):
    rng = np.random.default_rng(0)
    offsets = np.subtract.outer(np.linspace(0, columns - 1, rows), np.arange(columns))
    dense, array = (
        rng.normal(size=offsets.shape) * (abs(offsets) < band),
        rng.normal(size=(2, columns, 3)),
    )
    own = np.ascontiguousarray(array[:, even_share(COMM, columns)])
    [product] = products.along_x(COMM, [products.AxisMatrix(dense)], own)
    assert product == pytest.approx((dense @ array)[:, even_share(COMM, rows)])
