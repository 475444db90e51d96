"""Starts, coefficients that change, damping and loss.

docs/validation.md gives the origin of each known value.
"""

import numpy as np
import pytest
from support.evolutions import (
    GAUSSIAN,
    LINE,
    assert_covers,
    distance,
    line,
    on_grid_and_elements,
    series,
)
from support.problems import bao, box, cubes, triangles

import gpfem

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def plane():
    return gpfem.solve(bao("r^2/2", 50))


@pytest.mark.parametrize(
    ("options", "times", "known"),
    [
        (
            {"changes": {"model.potential": "(1.21*x^2 + 0.81*y^2)/2", "model.omega": 0.5}}
            | {"damping": 0.05},
            [2, 6],
            [[1, 1.2716844, 1.7893503, 0.1262788], [1, 0.8769328, 2.5384139, 0.4631132]],
        ),
        (
            {
                "changes": {
                    "model.potential": "(1.1*x^2 + 0.9*y^2)/2",
                    "model.beta": "50 + 10*sin(2*t)",
                    "model.omega": "0.1*t",
                }
            },
            [2, 4],
            [[1, 1.3280866, 1.8863083, 0.0088139], [1, 1.5277053, 1.7767133, 0.0197037]],
        ),
        (
            {"loss": "0.02 + 30*n^2"},
            [2, 4],
            [[0.8231818, 1.2885397, 1.2885397, 0], [0.6926191, 1.2891964, 1.2891964, 0]],
        ),
    ],
    ids=["damped", "ramped", "lossy"],
)
def test_known_moments(plane, options, times, known):
    result = gpfem.evolve(plane, times[-1], every=2, **options)
    found = series(result)
    moments = np.c_[found["norm"], found["rms_radii"] ** 2, found["angular_momentum"]]
    assert moments[np.isin(found["time"], times)] == pytest.approx(np.array(known), abs=1e-5)
    assert result.converged and result.summary["warnings"] == []


def test_damping_in_a_disc_of_triangles_lowers_the_energy_at_every_output():
    model = bao("r^2/2", 20, domain={"shape": "disc", "radius": 4})
    ground = gpfem.solve(model, triangles(4, 3))
    options = {"every": 0.1, "accuracy": 1e-2, "damping": 0.3}
    found = series(gpfem.evolve(ground, 0.6, imprint="1 + 0.5*x + 0.3*i*y", **options))
    assert np.all(np.diff(found["energy"]) < 0) and found["energy"][-1] > ground.energy
    assert found["norm"] == pytest.approx(1, abs=1e-5)


@on_grid_and_elements
def test_damping_keeps_the_norm_of_each_component(mesh):
    """Without interactions the level n falls like exp(−Gnt) against the lowest."""
    model = line("x^2/2", np.zeros((2, 2)), mesh)
    start = [f"{GAUSSIAN} * (1 + sqrt(2)*x)", f"{GAUSSIAN} * (1 + sqrt(8)*x)"]
    found = series(gpfem.evolve(model, 1, every=1, start=start, damping=0.5, discretization=mesh))
    excited = np.array([1, 4]) * np.exp(-1)
    assert found["fractions"] == pytest.approx(np.array([[2 / 7, 5 / 7]] * 2), abs=1e-6)
    assert found["energy"][1] == pytest.approx(
        0.5 + excited / (1 + excited) @ [2 / 7, 5 / 7], abs=1e-5
    )


@on_grid_and_elements
def test_a_loss_leaves_the_rest_per_atom_and_lasts_into_the_next_evolution(mesh):
    options = {"every": 1, "observe": {"square": "x^2*n"}}
    model = line("x^2/2", 0, mesh)
    result = gpfem.evolve(model, 1, start=GAUSSIAN, loss="0.5 + t", discretization=mesh, **options)
    found = series(result)
    assert found["norm"] == pytest.approx([1, np.exp(-1)], abs=1e-6)
    for name, value in ("energy", 0.5), ("square", 0.5), ("peak_density", np.pi**-0.5):
        assert found[name] == pytest.approx(value, abs=1e-4)
    assert result.chemical_potential == pytest.approx(0.5, abs=1e-5)
    # The clock runs on, too.
    later = series(gpfem.evolve(result, 1, imprint="exp(i*x)", loss="t", **options))
    assert later["norm"] == pytest.approx(np.exp([-1, -2.5]), abs=1e-5)


@on_grid_and_elements
def test_a_loss_too_fast_for_the_first_steps_is_in_the_estimate(mesh):
    model = line("x^2/2", 0, mesh)
    options = {"every": 1, "accuracy": 1e-2, "discretization": mesh}
    result = gpfem.evolve(model, 0.5, start=GAUSSIAN, loss=40, **options)
    error = abs(np.sqrt(series(result)["norm"][-1]) - np.exp(-10))
    assert_covers(result, error, 1e-2)


def test_a_loss_may_leave_nothing():
    result = gpfem.evolve(bao("x^2/2", 1), 10, every=1, start=GAUSSIAN, loss=100)
    assert series(result)["norm"][-1] == 0 and np.isfinite(series(result)["energy"]).all()
    assert "by t = 1 the norm is only" in result.summary["warnings"][0]


def test_a_very_weak_damping_at_a_tight_accuracy():
    options = {"every": 1, "damping": 1e-5, "accuracy": 1e-8}
    result = gpfem.evolve(bao("x^2/2", 0), 0.2, start=f"{GAUSSIAN} * (1 + sqrt(2)*x)", **options)
    assert result.converged and result.energy == pytest.approx(1 - 1e-6, abs=1e-8)


def test_an_absorbing_edge_takes_what_reaches_it():
    start, edge = f"{GAUSSIAN} * exp(6*i*x)", "10*(1 + tanh(x - 9))"
    result = gpfem.evolve(bao(0, 0), 5, every=5, start=start, loss=edge, accuracy=1e-3)
    assert result.converged and series(result)["norm"][-1] < 1e-5


def test_a_ramp_goes_on_through_a_release_and_a_new_clock_is_told():
    ramp = gpfem.evolve(bao("x^2/2", "10 + 20*t"), 0.5, every=1, start=GAUSSIAN)
    flight, known = (
        gpfem.evolve(ramp, 0.2, every=1, changes={"model.potential": 0} | more)
        for more in ({}, {"model.beta": "20 + 20*t"})
    )
    assert flight.energy == pytest.approx(known.energy)
    assert flight.summary["warnings"] == known.summary["warnings"] == []
    pushed = gpfem.evolve(ramp, 0.2, every=1, changes={"model.potential": "t*x"})
    assert "model.beta begins again" in pushed.summary["warnings"][0]


def test_what_a_loss_has_left_has_no_spectrum():
    result = gpfem.evolve(bao("x^2/2", 10), 0.1, every=1, start=GAUSSIAN, loss=1)
    with pytest.raises(gpfem.InputError, match=r"has the norm 0\.9048"):
        result.spectrum("bogoliubov", 2)


@pytest.mark.parametrize(
    ("start", "centre"),
    [
        ("u + exp(-(x - 14)^2/2) / pi^0.25", 7),
        ("exp(-(x - 60)^2/2)", 60),
        (f"{GAUSSIAN} + exp(-(x - 500)^2/2)", 250),
        ("sqrt(n + 1e-30)", 0),
        ("sqrt(n + 2e-12) + exp(-(x - 14)^2/2) / pi^0.25", 7),
    ],
)
def test_a_start_may_put_atoms_far_from_the_stored_cloud(start, centre):
    ground = gpfem.solve(bao("x^2/2", 0))
    result = gpfem.evolve(ground, 0.1, every=1, start=start, changes={"model.potential": 0})
    assert result.converged and series(result)["centre"] == pytest.approx(centre, abs=1e-4)


@on_grid_and_elements
def test_a_start_from_the_stored_state_may_leave_a_component_empty(mesh):
    ground = gpfem.solve(line("x^2/2", np.full((2, 2), 5), mesh), mesh)
    changes = {"parameters.area": "2*t", "model.rabi": "area"}
    result = gpfem.evolve(ground, 1, every=0.5, start=["3*u1", 0], changes=changes, accuracy=1e-3)
    found, radius = series(result), ground.summary["observables"]["rms_radii"]
    assert found["fractions"][:, 1] == pytest.approx(np.sin(found["time"] ** 2 / 2) ** 2, abs=1e-4)
    assert found["components"][0, 1] == {"centre": [0], "rms_radii": [0]}
    assert found["components"][-1, 1]["rms_radii"] == pytest.approx(radius, abs=1e-4)


@pytest.mark.parametrize(
    ("initial", "centre"),
    [("exp(-(x - 40)^2/2)", 40), (lambda x: np.exp(-((x[0] + 1) ** 2) / 2), -1), ("gaussian", 0)],
    ids=["far away", "function", "named"],
)
def test_a_problem_begins_with_its_initial_state_as_it_is(initial, centre):
    model = {"convention": "bao", "potential": "x^2/2", "beta": 0}
    result = gpfem.evolve({"model": model, "solver": {"initial": initial}}, 1, every=1)
    assert series(result)["centre"][:, 0] == pytest.approx(centre * np.cos([0, 1]), abs=1e-4)
    assert result.converged and result.summary["start_correction"] is None


@on_grid_and_elements
def test_a_mass_that_changes(mesh):
    """A free Gaussian spreads with ∫ dt/m."""
    model = line(0, 0, mesh, masses=["1 + t"])
    result = gpfem.evolve(model, 0.5, every=1, start=GAUSSIAN, discretization=mesh)
    width = 1 + 1j * np.log(1.5)
    exact = np.exp(-(LINE**2) / (2 * width)) / np.sqrt(width * np.sqrt(np.pi))
    assert result.converged and distance(result, exact) < 1e-4


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("12*real(conj(u)*px(u))", lambda x, w: np.exp(-((x - 6) ** 2) / (2 * w)) / np.sqrt(w)),
        # A change of gauge, exp(ix²/2), takes this vector potential away.
        (
            "x^2/2*n - x*real(conj(u)*px(u))",
            lambda x, w: np.exp(0.5j * x**2 - (1 + 1j) * x**2 / (1 + 1j)) / np.sqrt((1 + 1j) / 2),
        ),
    ],
    ids=["drift", "along its own axis"],
)
def test_a_sudden_vector_potential(term, exact):
    result = gpfem.evolve(bao(0, 0, terms={"gauge": term}), 0.5, every=1, start=GAUSSIAN)
    assert_covers(result, distance(result, exact(LINE, 1 + 0.5j) / np.pi**0.25))


@pytest.mark.long
@pytest.mark.parametrize("mesh", [None, cubes(3, 6)], ids=["grid", "elements"])
def test_dipoles_that_are_switched_on(mesh):
    """The energy changes by ∫ (d strength/dt) × the dipolar energy of a unit strength."""
    trap = "(x^2 + y^2 + 4*z^2)/2"
    model = bao(trap, 1, domain=box(3.6, 3) if mesh else None, dipolar="5*t")
    options = {"every": 1, "accuracy": 1e-2, "discretization": mesh}
    result = gpfem.evolve(model, 0.1, start="exp(-(x^2 + y^2 + 2*z^2)/2)", **options)
    # For a Gaussian of aspect ratio √2 the anisotropy function is 3π/2 − 5.
    of_unit_strength = (5 - 1.5 * np.pi) * np.sqrt(2) / (2 * (2 * np.pi) ** 1.5)
    assert np.diff(series(result)["energy"]) == pytest.approx(0.5 * of_unit_strength, rel=0.03)


def test_an_experiment_ramps_a_quantity_and_gives_lengths_in_micrometres(folder):
    experiment = {"species": "87Rb", "atoms": 100, "geometry": "quasi-1d"}
    experiment |= {"scattering_length": "100 a0", "trap_frequencies": ["10 Hz", "1 kHz", "1 kHz"]}
    ground = gpfem.solve({"experiment": experiment})
    ramp = {"experiment.scattering_length": "(100 - 2*t/ms) a0"}
    found = series(
        gpfem.evolve(ground, "20 ms", every="20 ms", changes=ramp, output=folder, plots=False)
    )
    # Programs that were written for earlier releases may read these by position.
    first = "time,time_ms,norm,energy,angular_momentum,centre_x,rms_radii_x,vortices,error_estimate"
    assert (folder / "series.csv").read_text().startswith(first)
    beta = gpfem.load(folder)._problem.equation.terms[3].constants["β"] / 0.6
    radius = ground.summary["laboratory"]["rms_radii_um"]
    assert found["rms_radii_um"][0] == pytest.approx(radius, rel=1e-4)
    # The same in the oscillator's units, in which 20 ms are 0.4π.
    plain = gpfem.solve(bao("x^2/2", beta.item()))
    ramp = {"model.beta": f"{beta.item()} * (1 - t/pi)"}
    known = series(gpfem.evolve(plain, 0.4 * np.pi, every=2, changes=ramp))["rms_radii"]
    assert found["rms_radii"] == pytest.approx(known, abs=1e-5) and known[1] < 0.99 * known[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": None}, "solver.initial: an evolution of a problem needs"),
        ({"start": [1, 1]}, "start: give it once for each component"),
        ({"start": "0*x"}, "start: it makes the state zero"),
        ({"start": "1"}, "start: it does not decay"),
        ({"start": "u"}, "start: unknown name 'u'"),
        ({"start": "log(x)"}, "start: is not finite"),
        ({"damping": -0.1}, "damping: cannot be negative"),
        ({"damping": "weak"}, "damping: expected a number"),
        ({"loss": "i*n"}, "loss: is not real"),
        ({"loss": "u"}, "loss: is not real"),
        ({"loss": "real(u)"}, "loss: cannot depend on the phase"),
        ({"loss": "sqrt(n - 1)"}, "loss: is not real and finite"),
        ({"loss": "sqrt(0.5 - t)"}, "loss: is not finite at x = .*, t = 0.5"),
        ({"loss": "n*y"}, "loss: uses y"),
        ({"observe": {"energy": "n"}}, "observe.energy: the series has"),
        ({"observe": {"centre_x": "n"}}, "observe.centre_x: the series has"),
        ({"observe": {"a b": "n"}}, "observe: 'a b' cannot be a name"),
        ({"observe": {"a": "x"}}, "observe.a: is not 0 where u = 0"),
        ({"observe": {"a": "u^2"}}, "observe.a: is not real"),
        ({"changes": {"model.beta": "1/(t - 0.5)"}}, "model.beta: is not finite"),
        ({"changes": {"model.masses": ["0.5 - t"]}}, "model.masses: must be positive"),
        ({"changes": {"model.terms": {"m": "-t*abs(px(u))^2"}}}, "model.terms: with these the"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(gpfem.InputError, match=f"^{message}"):
        gpfem.evolve(bao("x^2/2", 1), 1, **{"start": GAUSSIAN, "every": 1} | arguments)
