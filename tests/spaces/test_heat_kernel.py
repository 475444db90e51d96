"""The preconditioner that follows a rotating cloud's flow."""

from itertools import islice

import numpy as np
import pytest
from support.problems import COMM, OPEN_SPACES, equation_with

from gpfem.energy.energy import Energy
from gpfem.forms import operators
from gpfem.linalg.precision import to_single
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.settling import settling_steps
from gpfem.problem.field import Field
from gpfem.spaces.space import Workload
from gpfem.spaces.tensor import heat_kernel
from gpfem.spaces.tensor.schrodinger import by_component
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel

TRAP = Field(lambda x: x**2 @ [1, 1.05, 2][: x.shape[1]], True)


def cloud_on(cells, half_width, beta, omega):
    """The energy on a grid, and a cloud with three vortices."""
    count = len(np.atleast_2d(beta))
    equation = equation_with(len(cells), TRAP, beta, omega, [1 / count] * count)
    bounds = np.tile([-half_width, half_width], (len(cells), 1))
    OPEN_SPACES.append(space := SineGrid(bounds, cells, COMM, equation.components))
    energy = Energy(equation, space)

    def cloud(x):
        z = x[:, 0] + 1j * x[:, 1]
        return (z - 1) * (z + 1 + 1j) * (z - 0.3j) * np.exp(-(x**2).sum(axis=1) / 3)

    return energy, energy.point(space.interpolate(cloud))


def test_the_gauge_field_is_read_from_the_form():
    energy, point = cloud_on([12, 9], 4.0, beta=10.0, omega=1.4)
    space = energy.space
    form = space.tensor_operator(energy.shifted(operators.hessian), energy.u, energy.shifts)
    operator = form(point.u, np.zeros(1))
    diagonal = operator.on_vectors(space).diagonal()
    [part] = by_component(space, space.laplacian, operator, diagonal, point.u)
    x, y = space.points.T
    # −Δ − ΩL₃ is (−i∇ − A)² − |A|², with A = Ω(−y, x)/2.
    assert part.gauge_field().reshape(2, -1) == pytest.approx(0.7 * np.array([-y, x]), abs=1e-12)


@pytest.mark.parametrize(
    ("cells", "beta"), [([12, 9], 10.0), ([7, 6, 5], 10.0), ([9, 8], [[10, 4], [4, 30]])]
)
def test_it_is_symmetric_and_definite_in_both_precisions(cells, beta, monkeypatch):
    used = []
    call = heat_kernel._Inverse.__call__
    monkeypatch.setattr(
        heat_kernel._Inverse, "__call__", lambda *given: used.append(1) or call(*given)
    )
    energy, point = cloud_on(cells, 4.0, beta, omega=1.8)
    space, hessian = energy.space, ShiftedHessian(energy, Workload.DESCENTS)
    hessian.update(point, point.depth)
    first = COMM.exscan(space.size) or 0
    units = np.eye(space.unknowns)[:, first : first + space.size].copy()
    matrix = np.hstack(COMM.allgather(np.array([*map(hessian.solver.precondition, units)])))
    assert used
    assert matrix == pytest.approx(matrix.T, abs=1e-13 * matrix.max())
    assert np.linalg.eigvalsh(matrix)[0] > 0
    rounded = hessian.solver.precondition(to_single(point.residual))
    assert rounded == pytest.approx(hessian.solver.precondition(point.residual), abs=1e-4)


def test_it_halves_the_steps_where_the_flow_is_fast(monkeypatch):
    off_axis = Field(lambda x: (x[:, 0] - 2) ** 2 + x[:, 1] ** 2, True)
    OPEN_SPACES.append(space := SineGrid(np.array([[0.0, 11], [-5.5, 5.5]]), [44, 44], COMM))
    energy = Energy(equation_with(2, off_axis, beta=0.0, omega=1.6), space)
    start = energy.point(space.interpolate(lambda x: np.exp(-((x - [5, 1]) ** 2).sum(axis=1))))
    # The centrifugal potential −0.64 r² moves the oscillator outwards, and lowers its bottom.
    exact = (2 - 2**2 * 0.64 / (1 - 0.64)) / 2

    def steps_needed():
        steps = settling_steps(energy, start, ShiftedHessian(energy, Workload.DESCENTS))
        energies = (reached.energy for reached, _ in islice(steps, 600))
        return next(k for k, value in enumerate(energies) if abs(value - exact) < 1e-5)

    with_the_flow = steps_needed()
    monkeypatch.setattr(heat_kernel, "_FINEST", 0)
    assert with_the_flow < steps_needed() / 2


def test_a_rotation_about_x_converges_as_one_about_z_does():
    def steps_needed(a, b):
        turn = f"-0.8*({a}*real(conj(u)*p{b}(u)) - {b}*real(conj(u)*p{a}(u)))"
        round_trap = Field(lambda x: (x**2).sum(axis=1), True)
        OPEN_SPACES.append(space := SineGrid(np.tile([-5.0, 5], (3, 1)), [18] * 3, COMM))
        energy = Energy(equation_with(3, round_trap, 0.0, 0.0, terms={"turn": turn}), space)
        start = energy.point(space.interpolate(lambda x: np.exp(-((x - 1) ** 2).sum(axis=1))))
        steps = islice(
            settling_steps(energy, start, ShiftedHessian(energy, Workload.DESCENTS)), 300
        )
        return next(k for k, (point, _) in enumerate(steps) if abs(point.energy - 1.5) < 1e-4)

    assert steps_needed("y", "z") < 2 * steps_needed("x", "y")


def test_an_axis_may_have_one_node():
    energy, point = cloud_on([2, 9], 4.0, beta=10.0, omega=1.0)
    steps = settling_steps(energy, point, ShiftedHessian(energy, Workload.DESCENTS))
    assert next(steps)[0].energy < point.energy
