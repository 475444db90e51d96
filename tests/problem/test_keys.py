"""The declarations of the keys, and `model.terms`, whose keys the user names."""

import inspect

import pytest

from gpfem import Discretization, Model
from gpfem.errors import InputError
from gpfem.problem.compare import differences
from gpfem.problem.editing import override, with_keys, with_value
from gpfem.problem.evolution import require_same_space
from gpfem.problem.file import read_tables
from gpfem.problem.keywords import Kind
from gpfem.problem.tables.keys import KEYS, declaration, keys_of_kind, normalised

PAPER = read_tables("paper")
TERMS = {"Cubic": "g * n^3", "cubic": "n^3 / 3"}
WITH_TERMS = with_keys(PAPER, {"model.terms": TERMS, "parameters.g": 2})


def test_python_has_the_keys_of_the_tables():
    assert list(inspect.signature(Model).parameters) == [*KEYS["model"], "domain", "parameters"]
    assert list(inspect.signature(Discretization).parameters) == list(KEYS["discretization"])
    assert set(vars(Discretization()).values()) == {None}
    with pytest.raises(TypeError, match="'convention', 'potential', and 'beta'"):
        Model()


def test_a_key_displaces_only_keys_of_its_table():
    for keys in KEYS.values():
        for key in keys.values():
            assert set(key.displaces) <= keys.keys()


def test_every_quantity_has_an_example():
    for key in keys_of_kind(Kind.QUANTITY):
        assert declaration(key).example, key


def test_normalised_terms_are_a_copy_that_keeps_their_case():
    terms = {**TERMS, "gone": None}
    model = Model(convention="bao", potential=0, beta=1, terms=terms)
    copy = normalised({"Model": {"Terms": model.terms}})["model"]["terms"]
    assert copy == TERMS
    copy.clear()
    assert terms == {**TERMS, "gone": None}


@pytest.mark.parametrize(
    ("assignments", "expected"),
    [
        (["Model.Terms.File=n^2"], TERMS | {"File": "n^2"}),
        (["model.terms.Cubic=n^4"], TERMS | {"Cubic": "n^4"}),
        (['model.terms={A = "n"}'], {"A": "n"}),
        (["model.terms={}"], {}),
        (['model.terms={A = "n"}', "model.terms.b=n^2"], {"A": "n", "b": "n^2"}),
        (["model.terms={}", "model.terms.b=n^2", 'model.terms={A = "n"}'], {"A": "n"}),
    ],
)
def test_setting_terms(assignments, expected):
    assert override(WITH_TERMS, assignments)["model"]["terms"] == expected
    assert WITH_TERMS["model"]["terms"] == TERMS


def test_the_first_term_makes_the_table():
    assert override(PAPER, ["model.terms.a=n^3"])["model"]["terms"] == {"a": "n^3"}


def test_changing_terms_from_python():
    without_one = with_keys(WITH_TERMS, {"model.terms.cubic": None})
    assert without_one["model"]["terms"] == {"Cubic": "g * n^3"}
    assert "terms" not in with_keys(WITH_TERMS, {"model.terms": None})["model"]
    own = {"a": "n"}
    changed = with_keys(WITH_TERMS, {"model.terms": own, "model.terms.b": "n^2"})
    assert changed["model"]["terms"] == {"a": "n", "b": "n^2"}
    assert own == {"a": "n"}


def test_a_term_has_no_parts():
    with pytest.raises(InputError, match="has no such part"):
        override(WITH_TERMS, ["model.terms.cubic.strength=1"])


def test_a_parameter_of_a_term_counts_as_used():
    assert override(WITH_TERMS, ["g=3"])["parameters"] == {"g": 3}
    assert with_value(WITH_TERMS, "g", 3)["parameters"] == {"g": 3}
    with pytest.raises(InputError, match="no formula uses"):
        with_keys(WITH_TERMS, {"model.terms.Cubic": None, "g": 3})


@pytest.mark.parametrize("key", ["model.terms", "model.terms.Cubic", "model.terms.absent"])
def test_a_term_cannot_be_varied(key):
    with pytest.raises(InputError, match=f"^{key}: .*vary that parameter"):
        with_value(WITH_TERMS, key, 1)


def test_differences_of_terms():
    respelled = with_keys(WITH_TERMS, {"model.terms": {"cubic": "n**3/3", "Cubic": "g*n ^ 3"}})
    assert differences(WITH_TERMS, respelled) == []
    empty = with_keys(PAPER, {"model.terms": {}})
    assert differences(PAPER, empty) == differences(empty, PAPER) == []
    changed = with_keys(WITH_TERMS, {"model.terms.Cubic": None, "model.terms.cubic": "n^3"})
    assert differences(WITH_TERMS, changed) == [
        'model.terms.Cubic: stored "g * n^3", now not given',
        'model.terms.cubic: stored "n^3 / 3", now "n^3"',
    ]


def test_real_time_may_change_terms_but_not_the_convention():
    require_same_space(PAPER, WITH_TERMS)
    require_same_space(WITH_TERMS, PAPER)
    require_same_space(WITH_TERMS, override(WITH_TERMS, ["model.terms.cubic=n^4"]))
    with pytest.raises(InputError, match=r"^model\.convention: cannot change"):
        require_same_space(PAPER, override(PAPER, ["model.convention=bao"]))
