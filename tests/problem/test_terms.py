"""Reading `[model.terms]`."""

import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants, special

from gpfem.errors import InputError
from gpfem.problem.build import build_problem
from gpfem.problem.describe import equation_lines
from gpfem.problem.formulas.formula import Amplitude, coordinate
from gpfem.problem.formulas.parser import parse_formula
from gpfem.problem.terms.checks import random_amplitudes
from gpfem.problem.terms.term import local_density

pytestmark = pytest.mark.filterwarnings("error")

PAIR = [[2, 1], [1, 2]]


def problem_with(formula, beta=1, **tables):
    model = {"convention": "bao", "potential": "r^2", "beta": beta, "terms": {"Own": formula}}
    return build_problem({"model": model, **tables}, mesh_dimension=None)


@pytest.mark.parametrize(
    ("formula", "beta", "cause"),
    [
        ("i*n", 1, "is not real"),
        ("conj(u)*px(u)", 1, "is not real"),
        ("x^2*n + i*exp(-10*(x - 1)^2)*n", 1, "is not real"),
        ("real(u^2)", 1, "depends on the global phase"),
        ("real(u1*u2)", PAIR, "depends on the global phase"),
        ("log(n)", 1, "is not finite where u = 0"),
        ("1/n", 1, "is not finite where u = 0"),
        ("n1^2*log(n2)", PAIR, "is not finite where u2 = 0"),
        ("n*log(n)", 1, "its derivative by n is not finite"),
        ("abs(u)", 1, "its derivative by n is not finite"),
        ("x^2", 1, "is not 0 where u = 0"),
        ("max(r - 9, 0)^2", 1, "is not 0 where u = 0"),
        ("(r > 9)*log(n)", 1, "is not finite where u = 0"),
        ("sqrt(-1 - n)", 1, "is not finite at any point"),
        ("n2", 1, "n2 names a missing component"),
        ("abs(u3)^2", PAIR, "u3 names a missing component"),
        ("abs(u)^2", PAIR, "u names no one component"),
        ("n*real(conj(u)*px(u))", 1, "must be quadratic in u"),
        ("px(n)", 1, "takes an amplitude alone"),
        ("(n > 0.1)*n", 1, "jumps as u changes"),
        ("floor(n)*n", 1, "jumps as u changes"),
        ("(conj(u)*u)^2.5", 1, "gets a complex value"),
        ("t*n", 1, "Only `gpfem evolve` has a time"),
        ("n" + "+n^2" * 500, 1, "Split it into several terms"),
        ("__import__('os')", 1, "unknown function"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals_name_the_term_and_the_cause(formula, beta, cause):
    with pytest.raises(InputError, match=f"^model.terms.Own: .*{cause}"):
        problem_with(formula, beta)


@pytest.mark.parametrize("formula", ["n^2*log(n)", "(1 - n)*log(1 - n) + n", "n^2*exp(x^2)"])
def test_terms_that_only_look_singular(formula):
    assert problem_with(formula).equation.terms[-1].local is not None


def test_a_coupling_counts_however_weak_and_wherever_it_is_written():
    weak = problem_with("1000*(n1^2 + n2^2) + 1e-4*real((conj(u1)*u2)^2)", PAIR).equation
    assert weak.depends_on_phases and not weak.has_coupling
    [product] = problem_with("3*imag(conj(u1)*u2) + n^2", PAIR).equation.terms[-1].products
    assert product.couples and product.weight == pytest.approx(-3j)


def test_only_a_vanishing_built_in_term_gives_up_its_name():
    model = {"convention": "bao", "potential": "r^2", "beta": 0}
    assert build_problem({"model": model | {"terms": {"interaction": "n^2"}}}, mesh_dimension=None)
    with pytest.raises(InputError, match=r"^model\.terms\.kinetic: .*Choose another"):
        build_problem({"model": model | {"terms": {"kinetic": "n^2"}}}, mesh_dimension=None)


def test_a_term_must_fit_the_domain():
    with pytest.raises(InputError, match=r"^model\.terms\.Own: uses pz, but the problem is 2D"):
        problem_with("abs(pz(u))^2", domain={"dimension": 2})
    for formula in "y*n^2", "y*real(conj(u)*px(u))":
        with pytest.raises(InputError, match=r"model\.terms\.Own does not repeat along y"):
            problem_with(formula, domain={"bounds": [[-1, 1], [-1, 1]], "periodic": "y"})


def test_a_term_counts_for_the_dimension_and_is_shown():
    problem = problem_with("z^2 * n")
    assert problem.dimension == 3 and "Own = z^2 * n" in equation_lines(problem)


def test_a_parameter_hides_a_new_name():
    parameters = {"n": 2, "sign": 3, "real": 4}
    term = problem_with("n*sign*real*sign(2)*n1", parameters=parameters).equation.terms[-1]
    assert [product.weight for product in term.products] == [24]


def test_the_new_functions():
    formula = parse_formula("v", "sinh(x) + 2*cosh(x) + 3*sech(x) + 4*erf(x) + 5*sign(x)", {})
    x = np.array([-0.7, 0, 1.3])
    expected = np.sinh(x) + 2 * np.cosh(x) + 3 / np.cosh(x) + 4 * special.erf(x) + 5 * np.sign(x)
    assert formula(x[:, None]) == pytest.approx(expected)


def test_an_experiment_has_units_in_its_formulas():
    experiment = {
        "species": "87Rb",
        "atoms": 1000,
        "scattering_length": "100 a0",
        "trap_frequencies": ["20 Hz", "20 Hz", "20 Hz"],
        "potential": "500*Hz * x/(3*um) + 10*nK + ms",
    }
    problem = build_problem({"experiment": experiment}, mesh_dimension=None)
    x = 3e-6 / problem.units.length
    [value] = problem.equation.potentials[0].evaluate(np.array([[x, 0, 0]])) / 2 - x**2 / 2
    assert value == pytest.approx(25 + 1e-8 * constants.k / (20 * constants.h) + 0.04 * math.pi)


COEFFICIENTS = ["1.5", "x", "(y - 2)", "sin(x*y)", "exp(i*x)", "i", "(x > 0)"]
SIDES = ["u1", "u2", "px(u1)", "py(u2)", "(u1 - x*u2)", "(py(u1) + i*u1)"]
QUADRATIC = st.builds(
    str.format,
    st.sampled_from(
        ["real({0}*conj({1})*{2})", "imag({1}*conj({2})/2*{0})", "abs({0}*{1} - {2})^2"]
    ),
    *map(st.sampled_from, (COEFFICIENTS, SIDES, SIDES)),
)
LOCAL = st.builds(
    str.format,
    st.sampled_from(
        ["real({0}*{1})*n", "abs({0})*n^2 + real({1})", "where(x > y, n^3, abs({1})^2)"]
    ),
    st.sampled_from(COEFFICIENTS),
    st.sampled_from(["n1", "conj(u1)*u2", "abs(u2)^3", "log(1 + n*y^2)", "conj(u2)^2*u2*u1"]),
)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.lists(QUADRATIC, min_size=1, max_size=3).map(" - ".join) | LOCAL)
def test_a_term_has_the_density_that_was_written(text):
    equation = problem_with(text, PAIR).equation
    rng = np.random.default_rng(0)
    points, jets = rng.normal(size=(20, 2)), random_amplitudes(rng, (2, 3, 20))

    def values(variable):
        if isinstance(variable, Amplitude):
            return jets[variable.component, -1 if variable.axis is None else variable.axis]
        is_field = variable in equation.fields
        return equation.factor(variable, points) if is_field else coordinate(variable, points)

    written = parse_formula("", text, {}, allow_complex=True, components=2)
    density = equation.terms[-1].density(values) + np.zeros(20)
    assert density == pytest.approx(local_density(written, values), abs=1e-12, rel=1e-12)


TOKENS = [*"nuxi()+-*/^<2,", "n1", "u2", "px(u1)", "conj(", "real(", "abs(", "log(", "0", "1e308"]


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.lists(st.sampled_from(TOKENS), min_size=1, max_size=7).map("".join))
def test_any_text_gives_a_term_or_an_input_error(text):
    with suppress(InputError):
        assert problem_with(text, PAIR).equation.terms[-1].name == "Own"
