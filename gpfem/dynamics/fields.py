"""The values of fields on coordinates that broadcast, as those of a grid do. Not collective."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.field import Field
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.formulas.operations import Operation
from gpfem.problem.terms.term import AXES

# A polynomial up to this degree, as most traps are, is smooth on the scale of any grid.
_HIGHEST_PLAIN_DEGREE = 8
# Stands for the degree of r, which is a polynomial only in its even powers.
_RADIUS = -1.0


def values_on(
    field: Field, coordinates: Sequence[np.ndarray], time: float | np.ndarray
) -> np.ndarray:
    """The field after that time, in a shape that broadcasts with the coordinates and the time.

    It is nan or inf where the field has no value. One rank alone may meet such a point, so the
    error is left to `require_finite`, once all ranks have seen a state that is not finite.
    """
    if field.formula is None:
        try:
            return _checked_values(field, coordinates, time)
        except InputError:
            return np.array(np.nan)

    def value_of(name: str) -> np.ndarray | float:
        if name == "t":
            return field.clock + time
        if name == "r":
            return np.sqrt(sum(x * x for x in coordinates))
        return coordinates[AXES.index(name)]

    return np.asarray(field.formula.evaluate(value_of))


def require_finite(
    field: Field, coordinates: Sequence[np.ndarray], time: float | np.ndarray
) -> None:
    """Raise the InputError that names a point at which the field has no value, if there is one."""
    if not np.isfinite(values_on(field, coordinates, time)).all():
        _checked_values(field, coordinates, time)


def _checked_values(
    field: Field, coordinates: Sequence[np.ndarray], time: float | np.ndarray
) -> np.ndarray:
    *full, times = np.broadcast_arrays(*coordinates, time)
    points = np.stack([x.ravel() for x in full], axis=1)
    if field.later is None:
        return field.evaluate(points).reshape(times.shape)
    return field.later(times.ravel() if np.ndim(time) else time)(points).reshape(times.shape)


def axes_of(field: Field, dimension: int) -> list[int]:
    """The axes along which a field may vary."""
    if field.formula is None or "r" in field.formula.names:
        return list(range(dimension))
    return [k for k in range(dimension) if AXES[k] in field.formula.names]


def may_hide_features(field: Field) -> bool:
    """Whether a field could have a thin barrier or a fine lattice between the nodes of a grid."""
    return field.formula is None or _degree(field.formula) > _HIGHEST_PLAIN_DEGREE


@cache
def _degree(formula: Formula) -> float:
    """That of a polynomial in the coordinates; infinite for any other function of them."""

    def of_leaf(leaf: np.number | str) -> tuple[float, float | None]:
        """The degree, and the value of a number, which an exponent needs."""
        if isinstance(leaf, np.number):
            return 0, float(leaf.real)
        return {"t": 0, "r": _RADIUS}.get(leaf, 1), None

    def combine(operation: Operation, operands: list[tuple[float, float | None]]) -> tuple:
        degrees, last = [degree for degree, _ in operands], operands[-1][1]
        if not any(degrees):
            return 0, None
        if operation.name == "^" and last is not None and last > 0 and last.is_integer():
            if degrees[0] == _RADIUS:
                return (np.inf if last % 2 else last), None
            return degrees[0] * last, None
        if _RADIUS in degrees:
            return np.inf, None
        if operation.name in ("+", "-", "negation", "conj", "real", "imag"):
            return max(degrees), None
        if operation.name == "*" or (operation.name == "/" and degrees[1] == 0):
            return sum(degrees), None
        return np.inf, None

    degree = formula.fold(of_leaf, combine)[0]
    return np.inf if degree == _RADIUS else degree
