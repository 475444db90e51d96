"""What a formula can do. All of it is in floating point, so no power takes long."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Operation:
    """An operator or a function on arrays."""

    name: str
    apply: Callable[..., Any]
    arguments: int | None = 1
    """How many it takes; None stands for two or more."""
    smooth: bool = True
    takes_complex: bool = True
    gives_real: bool = False
    """Whether its value is real even if its argument is complex."""


def comparison_chain(signs: Sequence[str]) -> Operation:
    """As in mathematics, a < b < c means a < b and b < c. True is 1 and false is 0."""

    def apply(*values: np.ndarray) -> np.ndarray:
        truth = np.ones(())
        for sign, (left, right) in zip(signs, pairwise(values), strict=True):
            # An undefined operand must be reported, not read as "false".
            undefined = np.isnan(left) | np.isnan(right)
            truth = truth * np.where(undefined, np.nan, COMPARISONS[sign](left, right))
        return truth

    return Operation(" ".join(signs), apply, None, smooth=False, takes_complex=False)


def _where(condition: np.ndarray, chosen: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, chosen, otherwise))


def _extreme(name: str, of_two: np.ufunc) -> Operation:
    def apply(*values: np.ndarray) -> np.ndarray:
        return reduce(of_two, values)

    return Operation(name, apply, None, smooth=False, takes_complex=False)


def _erf(values: np.ndarray) -> np.ndarray:
    from scipy.special import erf  # Slow to import, and bad input should be answered at once.

    return erf(values)


NEGATION = Operation("negation", operator.neg)
POWER = Operation("^", operator.pow, 2)
SUMS = {"+": Operation("+", operator.add, 2), "-": Operation("-", operator.sub, 2)}
PRODUCTS = {"*": Operation("*", operator.mul, 2), "/": Operation("/", operator.truediv, 2)}
COMPARISONS: dict[str, np.ufunc] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
FUNCTIONS = {
    function.name: function
    for function in (
        Operation("sin", np.sin),
        Operation("cos", np.cos),
        Operation("tan", np.tan),
        Operation("exp", np.exp),
        Operation("log", np.log),
        Operation("sqrt", np.sqrt),
        Operation("sinh", np.sinh),
        Operation("cosh", np.cosh),
        Operation("tanh", np.tanh),
        Operation("sech", lambda values: 1 / np.cosh(values)),
        Operation("erf", _erf),
        Operation("conj", np.conj),
        Operation("real", np.real, gives_real=True),
        Operation("imag", np.imag, gives_real=True),
        Operation("abs", np.abs, smooth=False, gives_real=True),
        Operation("sign", np.sign, smooth=False, takes_complex=False),
        Operation("atan2", np.arctan2, 2, smooth=False, takes_complex=False),
        _extreme("min", np.minimum),
        _extreme("max", np.maximum),
        Operation("floor", np.floor, smooth=False, takes_complex=False),
        Operation("where", _where, 3, smooth=False),
    )
}
