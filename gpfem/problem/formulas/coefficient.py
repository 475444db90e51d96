"""A coefficient of the equation: a number, or in real time a formula in t alone.

`Formula` has the arithmetic of a number, so one conversion of units serves both. A NumPy array
holds such coefficients as objects.
"""

import math
from typing import Any

import numpy as np

from gpfem.problem.formulas.formula import Formula

type Coefficient = float | Formula

# Numbers that were computed, or converted from different units, differ by rounding.
_ROUNDING = 1e-12
# Two spellings of a formula differ by more, since a late phase has lost digits.
_ROUNDING_OF_FORMULAS = 1e-9
# Formulas are compared at these times, 0.5% apart, from within a first step to beyond a long run.
_COMPARED_TIMES = np.r_[0, np.geomspace(1e-4, 1e5, 4000)]


def value_at(coefficient: Coefficient, time: float | np.ndarray) -> Any:
    """Its value at that t, or an array for an array of times; nan or inf where there is none."""
    if isinstance(coefficient, Formula):
        value = coefficient.evaluate(lambda _: np.asarray(time, dtype=float))
    else:
        value = coefficient
    return np.full(np.shape(time), value, dtype=float) if np.ndim(time) else float(value)


def values_at(coefficients: Any, time: float) -> np.ndarray:
    """The values at that t of one coefficient, or of a list or a matrix of them."""
    entries = np.asarray(coefficients, dtype=object)
    return np.reshape([value_at(entry, time) for entry in entries.flat], entries.shape)


def agree(first: Coefficient, second: Coefficient) -> bool:
    """Whether two coefficients are the same at all times, up to rounding."""
    if not isinstance(first, Formula) and not isinstance(second, Formula):
        return math.isclose(first, second, rel_tol=_ROUNDING)
    a, b = value_at(first, _COMPARED_TIMES), value_at(second, _COMPARED_TIMES)
    # Where a formula passes through 0, its rounding is that of its usual size.
    usual_size = np.median(np.nan_to_num(np.abs(a), posinf=0))
    tolerance = _ROUNDING_OF_FORMULAS
    return np.allclose(a, b, rtol=tolerance, atol=tolerance * usual_size, equal_nan=True)
