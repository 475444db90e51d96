import numpy as np
import pytest
from support.evolutions import initial_value_problem
from support.problems import COMM, EVERY_KIND, OPEN_SPACES, bao, box, triangles

from gpfem.dynamics.elements.resolution import Resolution
from gpfem.dynamics.elements.run import ElementRun
from gpfem.dynamics.grid.axis import Axis, Ends
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.spaces.lagrange import preconditioners

pytestmark = pytest.mark.parallel

SHAKEN = "r^2/2 + x*sin(3*t)"
CLOUD = "exp(-r^2/2) * (1 + 0.3*i*y)"
PAIR = [[2, 1], [1, 3]]
DISSIPATION = {"damping": 0.1, "loss": "0.1*t + n^2"}


def order(coarse, middle, fine):
    def size(v):
        return np.sqrt(COMM.allreduce(np.vdot(v, v).real))

    return np.log2(size(coarse - middle) / size(middle - fine))


@pytest.mark.parametrize(
    ("model", "options", "ends"),
    [
        (bao(SHAKEN, PAIR, [0.3, 0.1], masses=[1, 1.5], rabi=1), {}, Ends.OPEN),
        (bao(SHAKEN, PAIR, "t/2", box(6), masses=[1, "1 + t"]), {}, Ends.WALLS),
        (bao(SHAKEN, PAIR, 0.3, rabi="cos(t)"), DISSIPATION, Ends.OPEN),
        (bao(SHAKEN, PAIR, terms=EVERY_KIND), {"damping": 0.1}, Ends.OPEN),
    ],
    ids=["rotating", "between walls", "dissipative", "every kind of term"],
)
def test_the_splitting_has_order_4(model, options, ends):
    splitting = Splitting(initial_value_problem(model, start=[CLOUD, CLOUD], **options))
    grid = Grid((Axis(ends, -6, 12 / 32, 32), Axis(ends, -6, 12 / 36, 36)), COMM)
    x, y = grid.coordinates
    cloud = np.exp(-(x**2 + y**2) / 2) * (1 + 0.3j * y)
    start = Wave(grid, np.array([cloud, 0.5 * cloud]) / 2)
    ends = (splitting.advance(start, 0.0, 0.3 / count, count).values for count in (6, 12, 24))
    assert order(*ends) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(
    ("factorised", "options"),
    [(10**6, {}), (0, {}), (10**6, DISSIPATION)],
    ids=["LU", "GMRES", "dissipative"],
)
def test_gauss_collocation_has_order_6(factorised, options, monkeypatch):
    monkeypatch.setattr(preconditioners, "_FACTORISED", {2: factorised})
    # On so coarse a mesh no mode is stiff.
    model = bao(SHAKEN, 5, 0.4, box(3))
    ivp = initial_value_problem(model, triangles(3, 2), start=CLOUD, **options)
    run = ElementRun(ivp, Resolution(ivp.start.source.mesh, 2))
    OPEN_SPACES.append(run.space)
    start = run.first_state(ivp.start.source)
    ends = (run.advance(start, 0.0, 0.8, count, 1e-13) for count in (8, 16, 32))
    assert order(*ends) == pytest.approx(6, abs=0.3)
