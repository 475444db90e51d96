import numpy as np
import pytest
from support.problems import COMM, OPEN_SPACES, accuracy, bao, box, cubes, equation_with, triangles

import gpfem
from gpfem.adapt.layouts import GridLayout
from gpfem.adapt.state_mesh import fitted_to_states
from gpfem.analysis.wall import room_for_tails
from gpfem.energy.energy import Energy
from gpfem.meshing.grid import grid
from gpfem.methods.polishing import polished
from gpfem.problem.field import Field
from gpfem.problem.spec import Target
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace

pytestmark = pytest.mark.parallel

# In the henning convention, its ground state is sech(4(x − 1)) exp(−y²/2), with E = (1 − 16)/2.
WELL = Field(lambda x: x[:, 1] ** 2 - 32 / np.cosh(4 * (x[:, 0] - 1)) ** 2, True)


def exact_state(lines):
    space = TensorLagrangeSpace(grid("quadrilateral", lines, COMM), 8)
    u = space.interpolate(lambda x: np.exp(-(x[:, 1] ** 2) / 2) / np.cosh(4 * (x[:, 0] - 1)))
    return space.state(u * np.sqrt(2 / np.sqrt(np.pi)))


@pytest.mark.parametrize("error", [1e-4, 1e-7])
def test_a_fitted_mesh_has_about_the_error_that_was_asked(error):
    ends = np.array([-6.0, 6.0])
    planned = GridLayout("quadrilateral", 6, [np.linspace(*ends, 3)] * 2, [ends] * 2, COMM)
    state = exact_state([np.linspace(*ends, 61), np.linspace(*ends, 17)])
    fitted = fitted_to_states(planned, [state], error)
    OPEN_SPACES.append(space := TensorLagrangeSpace(fitted.mesh, 6))
    energy = Energy(equation_with(2, WELL, beta=0.0, omega=0.0), space)
    minimum = polished(energy, space.receive(state), 1e-7, Target.MINIMUM).point
    assert error / 30 < minimum.energy + 7.5 < error


def test_only_a_side_that_cuts_the_tail_gets_room():
    state = exact_state([np.linspace(-6, 2, 33), np.linspace(-6, 6, 9)])
    room = room_for_tails(state, depth=16, cost=1e-8)
    assert room[0, 1] > 1 and np.count_nonzero(room) == 1


@pytest.mark.parametrize("mesh", [cubes(24, 1), triangles(8, 3)], ids=["degree 1", "triangles"])
def test_a_start_that_no_mesh_can_be_fitted_to_serves_as_well(mesh):
    model = bao("r^2/2", -2, domain=box(5))
    rough = gpfem.solve(model, mesh, starts=1)
    refined, fresh = (gpfem.solve(model, accuracy(1e-3), initial=u) for u in (rough, "gaussian"))
    assert refined.energy == pytest.approx(fresh.energy, abs=1e-3)
