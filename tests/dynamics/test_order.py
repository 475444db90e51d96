import numpy as np
import pytest
from support.problems import COMM, OPEN_SPACES, energy_on, equation_with

from gpfem.dynamics.gauss import Gauss
from gpfem.dynamics.splitting import Splitting
from gpfem.meshing.grid import grid
from gpfem.problem.field import Field
from gpfem.spaces.lagrange import preconditioners
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel


def trap(time):
    return lambda x: np.vecdot(x, x) + np.sin(3 * time) * x[:, 0]


def cloud(x):
    return np.exp(-np.vecdot(x, x) / 2) * (1 + 0.3j * x[:, 1])


SHAKEN = Field(trap(0), True, "", later=trap)


def order(coarse, middle, fine):
    def size(v):
        return np.sqrt(COMM.allreduce(np.vdot(v, v).real))

    return np.log2(size(coarse - middle) / size(middle - fine))


def test_the_splitting_has_order_4():
    OPEN_SPACES.append(space := SineGrid(np.array([[-7, 7], [-7, 7]]), [44, 48], COMM, 2))
    equation = equation_with(2, SHAKEN, np.eye(2), [0.6, 0.3], masses=[1, 1.5], rabi=2.0)
    splitting = Splitting(space, equation)
    start = np.outer([1, 0.5], cloud(space.points)).reshape(2, *space.rule(1).shape)
    ends = (splitting.advance(start, 0.0, 0.4 / count, count) for count in (8, 16, 32))
    assert order(*ends) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("factorised", [10**6, 0], ids=["LU", "GMRES"])
def test_gauss_collocation_has_order_6(factorised, monkeypatch):
    monkeypatch.setattr(preconditioners, "_FACTORISED", {2: factorised})
    # On so coarse a mesh no mode is stiff.
    energy = energy_on(grid("triangle", [np.linspace(-3, 3, 4)] * 2), 2, SHAKEN, beta=5.0)
    start = energy.point(energy.space.interpolate(cloud))
    gauss = Gauss(energy, start.multipliers)
    ends = (gauss.advance(start.u, 0.0, 0.4 / count, count, 1e-13) for count in (8, 16, 32))
    assert order(*ends) == pytest.approx(6, abs=0.3)
