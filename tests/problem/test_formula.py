import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpfem.errors import InputError
from gpfem.problem.formulas.parser import MAX_LENGTH, MAX_NESTING, parse_formula

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
POINT = np.array([[3.0, -4.0, 12.0]])


def parse(text, **options):
    return parse_formula("model.potential", text, {"a": 0.5, "R": 7.0}, **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("-x**2", -9),
        ("2^3^2", 512),
        ("2^-1*4", 2),
        ("2*x^2 + 1", 19),
        ("y^3", -64),
        ("z/x/2 - 1 - 1", 0),
        ("r + R*a", 16.5),
        (".5e1 + 2.", 7),
        ("−x² × 2·y⁻¹", 4.5),
        ("COS(π)", -1),
        ("(y < x ≤ 3) + (1 < x < 2) + (x != y) + (x == 3)", 3),
        ("-(x > 0) - (z >= 12)", -2),
        ("min(x, y, z) + max(x, y) + abs(y) + floor(-a)", 2),
        ("atan2(y, x)", math.atan2(-4, 3)),
        ("tan(x) + log(z) + exp(a)", math.tan(3) + math.log(12) + math.exp(0.5)),
        ("where(y > 0, log(y), sqrt(-y))", 2),
    ],
)
def test_values(text, expected):
    assert parse(text)(POINT) == pytest.approx([expected])


def test_complex_values():
    formula = parse("(x + i*y)^2 * exp(i*pi) + floor(abs(x + i*y))", allow_complex=True)
    assert formula(POINT) == pytest.approx([12 + 24j])
    with pytest.raises(InputError, match="needs real values"):
        parse("floor(i*x)", allow_complex=True)


@pytest.mark.parametrize("text", ["9^9^9^9", "1/0", "y^0.5", "(-8)^(1/3)", "where(log(y)>0, 1, 2)"])
def test_undefined_values_are_not_hidden(text):
    assert not np.isfinite(parse(text)(POINT)).any()


@pytest.mark.parametrize(
    "text", ["floor({})", "where({}, 1, 2)", "{} > 0", "abs({})", "min({}, 1)", "atan2({}, 1)"]
)
def test_smoothness_ignores_constant_parts(text):
    assert not parse(f"sin(z) + exp({text.format('x')})").smooth
    assert parse(f"sin(z) + exp({text.format('a')})").smooth


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "ends where"),
        ("(x + 1", r"ends where '\)'"),
        ("x + 1)", "character 6"),
        ("2x", r"such as '\*'"),
        ("x(y + 1)", r"such as '\*'"),
        ("0,5*x", "decimal point"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("X^2", "Did you mean 'x'"),
        ("sin", "is a function"),
        ("sin(x, y)", "takes 1 argument, not 2"),
        ("max(x)", "takes 2 or more"),
        ("i*x", "must be real"),
        ("__import__('os')", "unknown function"),
        ("x.real", r"not '\.'"),
        ("x" + "+x" * MAX_LENGTH, "at most 4000 characters"),
        ("(" * 1000 + "x" + ")" * 1000, "nested at most 50"),
        ("-" * 1000 + "x", "nested at most 50"),
        ("x^" * 1000 + "x", "nested at most 50"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=f"^model.potential: .*{cause}"):
        parse(text)


def test_formulas_at_the_limits_work():
    assert parse("x" + "+x" * (MAX_LENGTH // 2 - 1))(POINT) == [3 * MAX_LENGTH // 2]
    assert parse("abs(0<" * MAX_NESTING + "x" + "<9)" * MAX_NESTING)(POINT) == [1]


def _bracketed(expression, level):
    text, _, own_level = expression
    return text if own_level >= level else f"({text})"


def _compound(parts):
    """Triples of a text with as few brackets as possible, its value, and its precedence."""
    rules = [
        lambda a, b: (f"{_bracketed(a, 0)} + {_bracketed(b, 1)}", a[1] + b[1], 0),
        lambda a, b: (f"{_bracketed(a, 0)}-{_bracketed(b, 1)}", a[1] - b[1], 0),
        lambda a, b: (f"{_bracketed(a, 1)}*{_bracketed(b, 2)}", a[1] * b[1], 1),
        lambda a, _: (f"{_bracketed(a, 1)}/y", a[1] / -4, 1),
        lambda a, _: (f"-{_bracketed(a, 2)}", -a[1], 2),
        lambda a, _: (f"{_bracketed(a, 4)}^2", a[1] * a[1], 3),
        lambda a, b: (f"max({a[0]}, {b[0]})", max(a[1], b[1]), 4),
    ]
    return st.builds(lambda rule, a, b: rule(a, b), st.sampled_from(rules), parts, parts)


ATOMS = [("x", 3, 4), ("y", -4, 4), ("r", 13, 4), ("a", 0.5, 4), ("25e-2", 0.25, 4)]


@seeded
@given(st.recursive(st.sampled_from(ATOMS), _compound, max_leaves=12))
def test_text_means_the_tree_that_it_was_printed_from(expression):
    text, value, _ = expression
    assert parse(text)(POINT) == pytest.approx([value])


TOKENS = [*"xriae()+-*/^<,.=²⁻π09 _'[é½٣\0", "**", "1e308", "where(", "min(", "sqrt(", "floor("]


@seeded
@given(st.lists(st.sampled_from(TOKENS), max_size=8).map("".join))
def test_any_text_gives_values_or_an_input_error(text):
    with suppress(InputError):
        assert parse(text, allow_complex=True)(POINT).shape == (1,)
