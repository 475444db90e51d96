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
    """An operator or a function on arrays. `arguments` is None for two or more."""

    apply: Callable[..., Any]
    arguments: int | None = 1
    smooth: bool = True
    takes_complex: bool = True


def comparison_chain(signs: Sequence[str]) -> Operation:
    """As in mathematics, a < b < c means a < b and b < c. True is 1 and false is 0."""

    def apply(*values: np.ndarray) -> np.ndarray:
        truth = np.ones(())
        for sign, (left, right) in zip(signs, pairwise(values), strict=True):
            # An undefined operand must be reported, not read as "false".
            undefined = np.isnan(left) | np.isnan(right)
            truth = truth * np.where(undefined, np.nan, COMPARISONS[sign](left, right))
        return truth

    return Operation(apply, None, smooth=False, takes_complex=False)


def _where(condition: np.ndarray, chosen: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, chosen, otherwise))


def _extreme(of_two: np.ufunc) -> Operation:
    return Operation(lambda *values: reduce(of_two, values), None, False, takes_complex=False)


NEGATION = Operation(operator.neg)
POWER = Operation(operator.pow, 2)
SUMS = {"+": Operation(operator.add, 2), "-": Operation(operator.sub, 2)}
PRODUCTS = {"*": Operation(operator.mul, 2), "/": Operation(operator.truediv, 2)}
COMPARISONS: dict[str, np.ufunc] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
FUNCTIONS = {
    "sin": Operation(np.sin),
    "cos": Operation(np.cos),
    "tan": Operation(np.tan),
    "exp": Operation(np.exp),
    "log": Operation(np.log),
    "sqrt": Operation(np.sqrt),
    "tanh": Operation(np.tanh),
    "abs": Operation(np.abs, smooth=False),
    "atan2": Operation(np.arctan2, 2, smooth=False, takes_complex=False),
    "min": _extreme(np.minimum),
    "max": _extreme(np.maximum),
    "floor": Operation(np.floor, smooth=False, takes_complex=False),
    "where": Operation(_where, 3, smooth=False),
}
