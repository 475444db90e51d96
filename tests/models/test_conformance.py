"""What every model must do. A new model is one row of `MODELS`.

docs/validation.md gives the origin of the known energies. In a harmonic trap the centre of mass
swings at the trap's frequency, whatever the interaction (Kohn's theorem).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from support.derivatives import taylor_orders
from support.problems import OPEN_SPACES, assert_meets, bao, shared, uneven_grid

import gpfem
from gpfem.energy.energy import Energy
from gpfem.meshing.elements import CUBE
from gpfem.spaces.choice import space_for_steps

pytestmark = pytest.mark.parallel


@dataclass(frozen=True)
class Row:
    model: gpfem.Model
    energy: float
    frequency: float = 1.0
    """One of the lowest so many Bogoliubov `modes`."""
    verdict: str = "minimum"
    rounding: float = 1e-8
    """Of the energy."""
    marks: tuple = ()
    modes: int = 3


# That of β = 400 in V = x²/2. Two components in one shape have it if their mean β is 400.
LINE = 21.36006970
PAIR = [[500, 300], [300, 500]]
LONG = (pytest.mark.long,)
RAMAN = {
    "coupling": "2 * real(exp(2*i*x) * conj(u1) * u2)",
    "recoil": "real(conj(u2)*px(u2) - conj(u1)*px(u1)) + n/2",
}

MODELS = {
    "contact": Row(bao("x^2/2", 400), LINE),
    "attraction": Row(bao("x^2/2", -2), 0.0457685939, marks=LONG),
    "rotation": Row(bao("1.36*r^2/2", 30, 0.6), 2.73139943, 1.36**0.5 - 0.6, marks=LONG),
    "quintic": Row(bao("x^2/2", 5, quintic=60), 2.33884850, marks=LONG),
    "lhy": Row(bao("x^2/2", -3, lhy=40), 2.17102325, marks=LONG),
    "mixture": Row(bao("x^2/2", PAIR), LINE, marks=LONG),
    "rabi": Row(bao("x^2/2", PAIR, rabi=2), LINE - 1, marks=LONG),
    # A uniform gas, whose longest wave has k = 1.
    "periodic": Row(
        bao(0, 2 * np.pi, domain={"bounds": [0, 2 * np.pi], "periodic": "x"}),
        0.5,
        1.25**0.5,
        marks=LONG,
    ),
    "dipolar": Row(
        bao("(0.25*x^2 + y^2 + 2.25*z^2)/2", 332.4918, dipolar=441.216666),
        4.339193,
        0.5,
        rounding=5e-7,
        marks=LONG,
    ),
    "free fractions": Row(bao("x^2/2", PAIR, fractions="free"), LINE, verdict="degenerate-minimum"),
    "saturation": Row(
        bao("r^2/2", 0, terms={"saturation": "30*(n - log(1 + 5*n)/5)"}), 4.51145467, marks=LONG
    ),
    "gauge field": Row(
        bao("r^2/2", 30, terms={"gauge": "-1.2*x*real(conj(u)*py(u)) + 0.72*x^2*n"}),
        2.73139943,
        1.36**0.5 - 0.6,
        marks=LONG,
    ),
    # A quarter of the mass doubles all lengths.
    "effective mass": Row(bao("x^2/8", 800, terms={"mass": "1.5*abs(px(u))^2"}), LINE, marks=LONG),
    # By a change of gauge this is the row "rabi".
    "Raman coupling": Row(bao("x^2/2", PAIR, fractions="free", terms=RAMAN), LINE - 1),
    # At a quarter turn between the two, the term lowers the mean β by 50.
    "pair tunnelling": Row(
        bao(
            "x^2/2",
            [[600, 300], [300, 600]],
            fractions="free",
            terms={"pairs": "100 * real(conj(u1)^2 * u2^2)"},
        ),
        LINE,
    ),
    # A ferromagnet has |F| = Fn, and so the β of one component is β + F² × spin_exchange.
    "spin 1": Row(bao("x^2/2", 500, spin=1, spin_exchange=-100, linear_zeeman=1.5), LINE - 1.5),
    # The cyclic phase has F = A = 0 in every direction of the spins.
    "spin 2": Row(
        bao("x^2/2", 400, spin=2, spin_exchange=300, singlet=900),
        LINE,
        verdict="degenerate-minimum",
        modes=8,
    ),
    # The polar phase, whose magnetisation has no slope.
    "fixed magnetisation": Row(
        bao("x^2/2", 400, spin=1, spin_exchange=20, quadratic_zeeman=1, magnetization=0),
        LINE,
        marks=LONG,
    ),
}


def for_each_model():
    rows = [pytest.param(name, marks=row.marks) for name, row in MODELS.items()]
    return pytest.mark.parametrize("name", rows)


@cache
def solved(name):
    return gpfem.solve(MODELS[name].model)


def density_on_a_line(result):
    """Along x through the centre, for each component."""
    dimension = result._problem.dimension
    return abs(result.sample(np.linspace(-6, 6, 49), *[0.0] * (dimension - 1))) ** 2


@for_each_model()
def test_the_derivatives_are_those_of_the_energy(name):
    problem = solved(name)._problem
    mesh = shared(uneven_grid(CUBE[problem.dimension], problem.dimension))
    OPEN_SPACES.append(space := space_for_steps(mesh, 3, problem.equation))
    assert taylor_orders(Energy(problem.equation, space)) == pytest.approx([1, 2, 3], abs=0.1)


@for_each_model()
def test_a_solve_has_its_verdict_and_its_estimate(name):
    result, row = solved(name), MODELS[name]
    assert_meets(result, row.energy, row.rounding)
    assert result.summary["stability"]["verdict"] == row.verdict


@for_each_model()
def test_a_bogoliubov_mode_has_its_exact_value(name):
    spectrum = solved(name).spectrum("bogoliubov", MODELS[name].modes)
    errors = abs(spectrum.eigenvalues - MODELS[name].frequency)
    assert errors.min() < min(spectrum.error_estimates[errors.argmin()], 1e-4)
    assert spectrum.warnings == []


@for_each_model()
def test_the_ground_state_stays_put_in_real_time(name):
    ground = solved(name)
    until, accuracy = (0.05, 3e-2) if ground._problem.dimension == 3 else (0.3, 1e-3)
    later = gpfem.evolve(ground, until, every=until, accuracy=accuracy)
    assert later.converged and later.summary["warnings"] == []
    before, after = density_on_a_line(ground), density_on_a_line(later)
    assert abs(after - before).max() < accuracy * before.max()
    # Only its phase turns, at the rate of the chemical potential.
    start, end = (np.ravel(r.sample(*[0.3] * r._problem.dimension)) for r in (ground, later))
    fullest = abs(start).argmax()
    turned = np.exp(-1j * ground.chemical_potential * until)
    assert end[fullest] / start[fullest] == pytest.approx(turned, abs=10 * accuracy)


@for_each_model()
def test_a_saved_result_opens_whole(name, folder):
    result = solved(name)
    result.save(folder, plots=False)
    loaded = gpfem.load(folder)
    assert loaded.summary["problem"] == result.summary["problem"]
    assert density_on_a_line(loaded) == pytest.approx(density_on_a_line(result), abs=1e-14)
    with loaded._energy() as (_, point):
        assert point.energy == pytest.approx(result.energy, rel=1e-12)
