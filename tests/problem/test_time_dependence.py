"""Coefficients and parameters that are formulas in t, against problems built with plain numbers."""

import json
from math import cos, pi, sin, tanh

import numpy as np
import pytest
from support.evolutions import series

import gpfem
from gpfem.errors import InputError
from gpfem.problem.build import build_problem
from gpfem.problem.compare import differing_keys
from gpfem.problem.describe import equation_lines
from gpfem.problem.editing import override, with_keys, with_value
from gpfem.problem.formulas.parser import parse_formula
from gpfem.problem.formulas.separation import separated
from gpfem.problem.spec import Moment
from gpfem.problem.time_dependence import drives_after_change, require_valid_until

SINGLE = {"model": {"convention": "bao", "potential": "(x^2 + y^2 + z^2) / 2", "beta": 50}}
MIXTURE = {"model": {"convention": "bao", "potential": "r^2 / 2", "beta": [[9, 2], [2, 7]]}}
RUBIDIUM = {
    "experiment": {
        "species": "87Rb",
        "atoms": 1e4,
        "scattering_length": "100 a0",
        "trap_frequencies": ["20 Hz", "30 Hz", "400 Hz"],
    }
}
FLAT = with_keys(RUBIDIUM, {"experiment.geometry": "quasi-2d"})
TWO_SPECIES = with_keys(
    FLAT,
    {
        "experiment.species": ["87Rb", "41K"],
        "experiment.atoms": [1e4, 3e3],
        "experiment.scattering_length": [["100 a0", "20 a0"], ["20 a0", "60 a0"]],
    },
)
COUPLED = with_keys(
    TWO_SPECIES,
    {"experiment.species": "87Rb", "experiment.atoms": 1e4, "experiment.rabi_frequency": "5 Hz"},
)
FLUCTUATING = with_keys(RUBIDIUM, {"experiment.quantum_fluctuations": True})
DYSPROSIUM = with_keys(FLUCTUATING, {"experiment.species": "164Dy"})
WITH_PARAMETER = with_keys(
    SINGLE,
    {
        "model.potential": "r^2 + depth*cos(x)*z",
        "model.terms": {"cubic": "depth * n^3"},
        "model.beta": "2*depth",
        "parameters.depth": 1,
    },
)
START = Moment()
# Every experiment keeps this unit, in which a millisecond is MS.
HERTZ = 20.0
MS = 2e-3 * pi * HERTZ
TIME = 0.8


def built(tables, *assignments, moment=START):
    return build_problem(override(tables, assignments), mesh_dimension=None, moment=moment)


def densities(equation):
    """Each term's density for one random state, and each kernel's strength."""
    points = np.random.default_rng(0).normal(size=(5, equation.dimension))

    def values(variable):
        if isinstance(variable, str):
            return equation.factor(variable, points)
        axis = 3 if variable.axis is None else variable.axis
        return [1, 1j] @ np.random.default_rng([variable.component, axis]).normal(size=(2, 5))

    of_terms = [term.density(values) + np.zeros(5) for term in equation.terms]
    return np.concatenate([*of_terms, [kernel.strength for kernel in equation.kernels]])


CASES = [
    (SINGLE, "model.beta={}", "50 + 10*sin(2*t)", 50 + 10 * sin(2 * TIME)),
    (SINGLE, "model.omega={}", "0.1*t", 0.1 * TIME),
    (SINGLE, "model.masses.1={}", "1 + t^2", 1 + TIME**2),
    (SINGLE, "model.quintic={}", "3*t", 3 * TIME),
    (SINGLE, "model.lhy={}", "min(t, 1)", TIME),
    (SINGLE, "model.dipolar={}", "20*sin(t)", 20 * sin(TIME)),
    (MIXTURE, "model.beta.1.2={}", "5*tanh(t)", 5 * tanh(TIME)),
    (MIXTURE, "model.omega.2={}", "cos(t)", cos(TIME)),
    (MIXTURE, "model.masses.2={}", "2 - t", 2 - TIME),
    (MIXTURE, "model.rabi={}", "t", TIME),
    (WITH_PARAMETER, "depth={}", "10*min(t, 1)", 10 * TIME),
    (RUBIDIUM, "experiment.scattering_length={} a0", "(100 - 2*t/ms)", 100 - 2 * TIME / MS),
    (RUBIDIUM, "experiment.trap_frequencies.x={} Hz", "(20 + t/ms)", 20 + TIME / MS),
    (RUBIDIUM, "experiment.rotation_frequency={} rad/s", "(9*t)", 9 * TIME),
    (RUBIDIUM, "experiment.dipolar_length={} nm", "(t/ms)", TIME / MS),
    (FLAT, "experiment.trap_frequencies.z={} kHz", "(0.4 + t)", 0.4 + TIME),
    (TWO_SPECIES, "experiment.scattering_length.1.2={} a0", "(-20*t)", -20 * TIME),
    (TWO_SPECIES, "experiment.trap_frequencies.2.z={} Hz", "(400 + 99*t)", 400 + 99 * TIME),
    (COUPLED, "experiment.rabi_frequency={} Hz", "(50*t)", 50 * TIME),
    (COUPLED, "experiment.trap_frequencies.z={} Hz", "(400 + 99*t)", 400 + 99 * TIME),
    (FLUCTUATING, "experiment.scattering_length={} a0", "(100 - 20*t)", 100 - 20 * TIME),
    (DYSPROSIUM, "experiment.scattering_length={} a0", "(140 - 60*t)", 140 - 60 * TIME),
    (DYSPROSIUM, "experiment.magnetic_moment={} muB", "(10*t)", 10 * TIME),
]


@pytest.mark.parametrize(("tables", "assignment", "formula", "number"), CASES)
def test_at_each_time_it_is_the_equation_of_those_numbers(tables, assignment, formula, number):
    start = Moment(0, HERTZ)
    fixed = built(tables, assignment.format(number), moment=start)
    driven = built(tables, assignment.format(formula), moment=start)
    assert driven.equation.changes and not fixed.equation.changes
    expected = pytest.approx(densities(fixed.equation), rel=1e-12)
    assert densities(driven.equation.at(TIME)) == expected
    assert densities(driven.equation.at(0.5).at(TIME - 0.5)) == expected
    assert driven.equation.at(TIME).masses == pytest.approx(fixed.equation.masses)
    require_valid_until(driven, TIME)

    stored = json.loads(json.dumps(driven.tables))
    resumed = built(stored, moment=Moment(0.3, HERTZ))
    assert resumed.tables == driven.tables
    assert densities(resumed.equation.at(TIME - 0.3)) == expected
    assert any(formula in line for line in equation_lines(resumed))


def test_terms_of_plain_numbers_are_those_of_a_ground_state():
    changes = ["model.omega=0.3", "model.quintic=2", "model.masses=[2]", "model.dipolar=4"]
    ground = built(SINGLE, *changes, moment=None).equation
    driven = built(SINGLE, *changes, "model.lhy=t").equation
    others = [term for term in driven.terms if term.name != "lhy"]
    for a, b in zip(ground.terms, others, strict=True):
        assert (a.products, a.local, a.kernel) == (b.products, b.local, b.kernel)


def test_a_formula_without_t_is_a_number():
    assert not built(WITH_PARAMETER).equation.changes
    assert not built(RUBIDIUM, "experiment.scattering_length=(2*50) a0").equation.changes


def test_each_field_names_only_what_it_depends_on():
    equation = built(SINGLE, "model.omega=t", "model.beta=t", "model.masses.1=1+t").equation
    kinetic, _, rotation, interaction = equation.terms
    for name in kinetic.fields | interaction.fields:
        assert equation.fields[name].formula.names == {"t"}
    by_axis = {p.right.axis: equation.fields[p.factor].formula.names for p in rotation.products}
    assert by_axis == {0: {"y", "t"}, 1: {"x", "t"}}
    assert len(kinetic.fields) == 1
    assert not equation.interaction_varies


def test_a_field_takes_a_time_for_each_point():
    equation = built(DYSPROSIUM, "experiment.scattering_length=(140 - 60*t) a0").equation
    [name] = next(term for term in equation.terms if term.name == "lhy").fields
    field, times, points = equation.fields[name], np.array([0.5, 0.1, 0.5]), np.zeros((3, 3))
    expected = [field.at(time).evaluate(points)[0] for time in times]
    assert field.later(times)(points) == pytest.approx(expected)


def test_the_strength_of_dipoles():
    times = np.array([0.0, 1.0, 2.0])
    [kernel] = built(SINGLE, "model.dipolar=3*(t - 1)", moment=Moment(1)).equation.kernels
    assert kernel.changes and kernel.strength == 0
    # The bao convention's strength is half of henning's.
    assert kernel.strength_at(times) == pytest.approx(6 * times)
    assert kernel.at(1).strength_at(0.5) == pytest.approx(9)
    [fixed] = built(SINGLE, "model.dipolar=3").equation.kernels
    assert not fixed.changes and fixed.at(1) == fixed
    assert fixed.strength_at(times).tolist() == [6, 6, 6]


def test_units_come_from_the_trap_at_time_0():
    changes = [
        "experiment.trap_frequencies.x=(low + 5*ramp) Hz",
        "parameters.ramp=tanh((t - 2*ms) / ms)",
        "parameters.low=15",
    ]
    for moment in START, Moment(3.0):
        assert built(RUBIDIUM, *changes, moment=moment).units.frequency == pytest.approx(
            15 + 5 * tanh(-2)
        )
    assert built(RUBIDIUM, *changes, moment=Moment(0, 77.0)).units.frequency == 77


def test_a_parameter_named_t_hides_the_time():
    tables = override(SINGLE, ["model.beta=25*t", "parameters.t=2"])
    assert densities(built(tables).equation) == pytest.approx(densities(built(SINGLE).equation))
    assert not built(tables).equation.changes and not drives_after_change(SINGLE, tables).new


def test_a_start_and_an_imprint_see_a_parameter_at_time_0():
    problem = built(WITH_PARAMETER, "depth=2 + t", "solver.initial=depth*x")
    assert problem.solver.initial(np.ones((1, 3))) == 2
    model = gpfem.Model(convention="bao", potential="a * x^2", beta=0, parameters={"a": "2 + t"})
    found = series(gpfem.evolve(model, 0.1, start="exp(-(x - a)^2)", imprint="exp(i*a*x)"))
    assert [found["centre"][0, 0], found["momentum"][0, 0]] == pytest.approx([2, 2], abs=1e-4)


def test_mirror_entries_may_be_spelled_differently():
    built(MIXTURE, 'model.beta=[[1, "sin(2*t)"], ["2*sin(t)*cos(t)", 1]]')
    built(TWO_SPECIES, 'experiment.scattering_length=[["1 nm", "(t) nm"], ["(10*t) Å", "(2) nm"]]')


@pytest.mark.parametrize(
    ("tables", "assignments", "cause"),
    [
        (SINGLE, ["model.beta=x*t"], r"model.beta: .*not on x.*\[model.terms\]"),
        (SINGLE, ["model.beta=g*t"], "model.beta: unknown name 'g'"),
        (SINGLE, ["model.beta=i*t"], "model.beta: must be real"),
        (SINGLE, ["model.beta=1/t"], "model.beta: is not finite at t = 0"),
        (SINGLE, ["model.beta=1/0"], "model.beta: must be finite"),
        (SINGLE, ["model.masses.1=t"], "model.masses: must be positive, but is 0 at t = 0"),
        (SINGLE, ["model.masses.1=1 - 2"], "model.masses: must be positive, not -1"),
        (SINGLE, ["model.lhy=t - 1"], "model.lhy: cannot be negative"),
        (SINGLE, ["model.potential=x^2", "model.omega=t"], "model.omega: must be 0 in 1D"),
        (SINGLE, ["model.omega=t", "model.terms.rotation=n^3"], "model.terms.rotation: the summ"),
        (SINGLE, ["model.dipolar=1", 'model.dipole_axis=["t", 0, 1]'], "model.dipole_axis: cannot"),
        (MIXTURE, ["model.quintic=t"], "model.quintic: is for one component"),
        (MIXTURE, ["model.fractions.1=t"], "model.fractions: cannot be a formula in t"),
        (MIXTURE, ['model.beta=[[1, "t"], ["2*t", 1]]'], "model.beta: .*not symmetric"),
        (MIXTURE, ['model.beta=[[1, 0], ["t > 50", 1]]'], "model.beta: .*not symmetric"),
        (WITH_PARAMETER, ["depth=x"], "parameters.depth: may depend on t, but not on x"),
        (WITH_PARAMETER, ["depth=t/ms"], "parameters.depth: unknown name 'ms'"),
        (WITH_PARAMETER, ["depth=a", "parameters.a=t"], "parameters.depth: .*a is a formula"),
        (SINGLE, ["model.beta=t", "parameters.t=2*t"], "parameters.t: .*hides the time"),
        (RUBIDIUM, ["experiment.atoms=1e4*exp(-t)"], "experiment.atoms: .*--loss"),
        (RUBIDIUM, ["experiment.atoms=N", "experiment.potential=N", "parameters.N=t"], ".*--loss"),
        (RUBIDIUM, ["experiment.mass=(87 + t) u"], "experiment.mass: cannot be a formula"),
        (RUBIDIUM, ["experiment.species=87 + t"], "experiment.species: cannot be a formula"),
        (RUBIDIUM, ["experiment.scattering_length=2*t a0"], "experiment.scatt.*in brackets"),
        (RUBIDIUM, ["experiment.scattering_length=(2*t)"], "experiment.scatt.*then a unit"),
        (RUBIDIUM, ["experiment.scattering_length=(t) Hz"], "experiment.scatt.*to meters"),
        (RUBIDIUM, ["experiment.trap_frequencies.x=(9 + ms + t) Hz"], "experiment.trap.*the units"),
        (FLAT, ["experiment.trap_frequencies.z=(t) Hz"], "experiment.trap.*must be positive"),
        (COUPLED, ["experiment.trap_frequencies.2.z=(400 + t) Hz"], "experiment.rabi.*equal"),
    ],
)
def test_refusals(tables, assignments, cause):
    with pytest.raises(InputError, match=f"^{cause}"):
        built(tables, *assignments)


@pytest.mark.parametrize(("tables", "assignment", "formula", "_"), CASES)
def test_a_ground_state_has_no_time(tables, assignment, formula, _):
    with pytest.raises(InputError, match=r"^\w+\.\w+: .*Only `gpfem evolve` has a time"):
        built(tables, assignment.format(formula), moment=None)


def test_a_changing_rotation_needs_walls():
    changes = ["model.potential=0", "model.omega=t", "domain.bounds=[[0, 1], [0, 1], [0, 1]]"]
    built(SINGLE, *changes, "model.beta=t", "model.masses.1=1+t", "domain.periodic=z")
    for axis in "xy":
        with pytest.raises(InputError, match="rotation about z needs walls"):
            built(SINGLE, *changes, f"domain.periodic={axis}")


@pytest.mark.parametrize(
    ("tables", "assignment", "cause"),
    [
        (SINGLE, "model.beta=sqrt(2 - t)", r"model.beta: is not finite at t = 2\.000"),
        (SINGLE, "model.beta=1 - 1/(t - sqrt(3))", "model.beta: is not finite at t = 1.73205"),
        (SINGLE, "model.dipolar=tan(t)", "model.dipolar: is not finite at t = 1.5708"),
        (SINGLE, "model.masses.1=2 - t", "model.masses: must be positive, but is .* at t = 2"),
        (SINGLE, "model.masses.1=1 + cos(t)", "model.masses: .*but is 0 at t = 3.14159"),
        (SINGLE, "model.quintic=cos(t)", r"model.quintic: cannot be negative, .* t = 1\.57"),
        (WITH_PARAMETER, "depth=log(2 - t)", "parameters.depth: is not finite at t = 2"),
        (
            RUBIDIUM,
            "experiment.trap_frequencies.y=(20 - t/ms) Hz",
            r"experiment.trap_frequencies: cannot be negative, .* \(20\.00\d* ms\)",
        ),
        (FLUCTUATING, "experiment.scattering_length=(2 - t) a0", "experiment.scatt.*fluctuations"),
    ],
)
def test_bad_values_at_later_times(tables, assignment, cause):
    problem = built(tables, assignment, moment=Moment(1, HERTZ))
    require_valid_until(problem, 0.5)
    with pytest.raises(InputError, match=f"^{cause}"):
        require_valid_until(problem, 3)


@pytest.mark.parametrize(
    "assignment",
    [
        "model.quintic=0.3 - 0.1*t",
        "model.beta=1e6 * (t > 1)",
        "model.beta=exp(-((t - 1.5)/1e-5)^2)",
        "model.beta=t - floor(t)",
        "model.beta=0*t",
        "model.masses.1=where(t < 1, 1, 1e-3)",
        "model.masses.1=exp(-20*t)",
    ],
)
def test_jumps_pulses_and_ramps_to_0_are_valid(assignment):
    require_valid_until(built(SINGLE, assignment), 3)


DRIVEN = override(MIXTURE, ["model.beta.1.2=a * t", "model.omega=w", "parameters.w=t/9"])
DRIVEN = override(DRIVEN, ["parameters.a=2", "model.rabi=sin(t)"])


@pytest.mark.parametrize(
    ("tables", "assignment", "is_new"),
    [
        (DRIVEN, "model.beta.1.2=a*t", False),
        (DRIVEN, "model.beta.1.1=3", False),
        (DRIVEN, "a=3", False),
        (DRIVEN, "model.rabi=2*w", False),
        (DRIVEN, "model.beta.1.1=a * t", True),
        (DRIVEN, "model.rabi=cos(t)", True),
        (DRIVEN, "w=t/8", True),
        (DRIVEN, "model.terms.cubic=t*n^3", True),
        (DRIVEN, "model.potential.2=t*x", True),
        (override(MIXTURE, ["model.omega=t"]), "model.omega.2=0", False),
        (RUBIDIUM, "experiment.trap_frequencies.z=(400 + t) Hz", True),
        (RUBIDIUM, "experiment.trap_frequencies.z=500 Hz", False),
    ],
)
def test_a_new_drive(tables, assignment, is_new):
    drives = drives_after_change(built(tables).tables, override(tables, [assignment]))
    assert bool(drives.new) == is_new


def test_resuming_ignores_the_spelling_of_a_formula():
    key = "experiment.scattering_length"
    stored, respelled, changed = (
        built(RUBIDIUM, f"{key}={text}").tables
        for text in ("(9 + t^2) a0", "(9+t**2)a0", "(9 + t^3) a0")
    )
    assert differing_keys(stored, respelled) == []
    assert differing_keys(stored, changed) == [key]


def test_which_parameters_count_as_used():
    override(MIXTURE, ["model.beta.1.2=g*t", "parameters.g=rate*t", "parameters.rate=2"])
    override(RUBIDIUM, ["experiment.trap_frequencies.x=(f*t) Hz", "parameters.f=2"])
    with pytest.raises(InputError, match="no formula uses"):
        with_value(RUBIDIUM, "parameters.a0", 1)
    with pytest.raises(InputError, match=r"^parameters\.rate: no formula uses"):
        override(MIXTURE | {"parameters": {"unused": "rate*t"}}, ["parameters.rate=2"])


def test_the_start_of_a_run_shows_formulas_and_their_values():
    lines = equation_lines(built(DRIVEN, moment=Moment(4.5)))
    assert {"parameters.w = t/9", "model.beta = [[9, a * t], [a * t, 7]]"} <= set(lines)
    assert lines[-1].startswith("at t = 4.5: ")
    assert "β = [[9, 9], [9, 7]], Ω = [0.5, 0.5]" in lines[-1]


@pytest.mark.parametrize(
    ("text", "moving"),
    [
        ("x^2/2 - 3*tanh(t)*(abs(x) < 1)", 0),
        ("-(x + t)*(y - sin(t)) / (2 + t) / (1 + x^2)", 0),
        ("t*x + exp(-(x - t)^2)", 1),
        ("x / (3 + t + y^2)", 1),
        ("where(x > 0, t*log(x), y + t)", 0),
        ("where(t > 0.5, t*abs(x), y) + where(t > 1, x, t*y)", 0),
        ("where(x > t, 1, 0)", 1),
        ("where(t > 1, exp(-(x - sqrt(t - 1))^2), 0)", 1),
    ],
)
def test_a_formula_is_the_sum_of_its_factors_in_t_times_shapes(text, moving):
    formula = parse_formula("potential", text, {}, allow_time=True)
    summands, points = separated(formula), np.random.default_rng(0).normal(size=(20, 2))
    found = sum(factor(points, 0.7) * shape(points, 0.7) for factor, shape in summands)
    assert found == pytest.approx(formula(points, 0.7))
    assert all(factor.names <= {"t"} for factor, _ in summands)
    assert sum("t" in shape.names for _, shape in summands) == moving
