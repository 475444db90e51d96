"""Functions of position, from a formula or from Python, and the checks on their values."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.field import Field, PointFunction
from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.formulas.parser import MOMENTA, parse_formula
from gpfem.problem.spec import Moment
from gpfem.problem.tables.table import Table
from gpfem.problem.text.typography import plain_mathematics
from gpfem.problem.text.wording import shown

PYTHON_FUNCTION = "<python function>"
"""Stands for a function in the JSON form, which holds no code."""


def read_formula(
    table: Table,
    key: str,
    parameters: Mapping[str, Coefficient],
    *,
    allow_complex: bool = False,
    allow_time: bool = False,
    components: int = 0,
) -> Formula:
    """A key that holds a formula or a number. The options are those of `parse_formula`."""
    value = table.value(key)
    if isinstance(value, str):
        text = value
        table.record(key, plain_mathematics(text))
    elif isinstance(value, int | float):
        text = repr(table.number(key))
    else:
        raise table.error(key, f"expected a number or a formula in quotes, not {shown(value)}.")
    return parse_formula(
        f"{table.name}.{key}",
        text,
        parameters,
        allow_complex=allow_complex,
        allow_time=allow_time,
        components=components,
    )


def axes_in(formula: Formula) -> dict[str, int]:
    """The coordinates and momenta that a formula uses, each with its axis."""
    of_momenta = sorted({a.axis for a in formula.amplitudes if a.axis is not None})
    coordinates = {name: axis for axis, name in enumerate("xyz") if name in formula.names}
    return coordinates | {MOMENTA[axis]: axis for axis in of_momenta}


def require_dimension(key: str, formula: Formula, dimension: int) -> None:
    """Refuses a coordinate or a momentum that the problem lacks."""
    if lacking := [name for name, axis in axes_in(formula).items() if axis >= dimension]:
        raise InputError(f"{key}: uses {' and '.join(lacking)}, but the problem is {dimension}D.")


def holds_python_function(table: Table, key: str) -> bool:
    value = table.given.get(key)
    return callable(value) or (isinstance(value, str) and value == PYTHON_FUNCTION)


def read_python_function(
    table: Table, key: str, *, allow_complex: bool = False
) -> Callable[..., np.ndarray]:
    """Adapts a function that takes x of shape (3, n), as in DOLFINx's `interpolate`."""
    function: Callable[..., Any] | str = table.value(key)
    table.record(key, PYTHON_FUNCTION)

    def evaluate(points: np.ndarray, *time: float) -> np.ndarray:
        if isinstance(function, str):
            raise table.error(
                key, "was a Python function, which a result cannot store. Pass it again in Python."
            )
        count, dimension = points.shape
        if count == 0:
            return np.zeros(0)
        x = np.zeros((3, count))
        x[:dimension] = points.T
        try:
            values = np.asarray(function(x, *time))
        except Exception as error:
            raise table.error(key, f"the function raised {error!r}.") from error
        # A scalar is refused too: it usually comes from a norm or a sum with no axis.
        if values.shape not in ((count,), (1, count)):
            raise table.error(
                key,
                f"for x of shape {x.shape} the function must return shape ({count},), "
                f"not {values.shape}.",
            )
        if values.dtype.kind not in ("biufc" if allow_complex else "biuf"):
            wanted = "numbers" if allow_complex else "real numbers"
            raise table.error(key, f"the function must return {wanted}, not {values.dtype}.")
        return values.reshape(count)

    return evaluate


def takes_time(function: object) -> bool:
    """Whether a Python function's second argument is `t`."""
    try:
        return callable(function) and list(inspect.signature(function).parameters)[1:2] == ["t"]
    except ValueError:
        return False


def one_time_at_once(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """Lets a function of the points and a number take a time for each point, in runs."""

    def evaluate(points: np.ndarray, time: float | np.ndarray) -> np.ndarray:
        if not isinstance(time, np.ndarray):
            return function(points, time)
        starts = np.flatnonzero(np.diff(time, prepend=np.nan))
        runs = zip(np.split(points, starts[1:]), time[starts].tolist(), strict=True)
        return np.concatenate(list(starmap(function, runs)))

    return evaluate


def changing(
    key: str,
    function: Callable[..., np.ndarray],
    factor: float,
    moment: Moment,
    smooth: bool,
    description: str,
) -> Field:
    """The field that is `factor` times a function of the points and of `t`."""

    def later(time: float | np.ndarray) -> PointFunction:
        now = moment.time + time
        return finite(key, lambda points: function(points, now), float, factor, now)

    return Field(later(0), smooth, description, later=later, clock=moment.time)


def formula_field(
    key: str, formula: Formula, moment: Moment | None, factor: float = 1.0, description: str = ""
) -> Field:
    """The field that is `factor` times a real formula in position and time."""
    if moment and "t" in formula.names:
        field = changing(key, formula, factor, moment, formula.smooth, description)
    else:
        field = Field(finite(key, formula, float, factor), formula.smooth, description)
    return replace(field, formula=formula if factor == 1 else Formula.of(factor) * formula)


def field_of(key: str, formula: Formula, moment: Moment | None) -> Field:
    """A term's coefficient, from a real formula in position and time."""
    field = formula_field(key, formula, moment)
    return replace(field, unchecked=partial(formula, time=field.clock))


def finite(
    key: str,
    function: PointFunction,
    dtype: type,
    factor: float = 1.0,
    time: float | np.ndarray | None = None,
) -> PointFunction:
    """`factor` times the function, which raises InputError where it has no finite value.

    `time` is for the message: that at which the function is taken, or one for each point.
    """

    def evaluate(points: np.ndarray) -> np.ndarray:
        points = np.asarray(points, dtype=float)
        with np.errstate(all="ignore"):
            values = factor * np.asarray(function(points), dtype=dtype)
        is_finite = np.isfinite(values)
        if not is_finite.all():
            first = is_finite.argmin()
            when = "" if time is None else f", t = {np.broadcast_to(time, len(points))[first]:.6g}"
            raise InputError(f"{key}: is not finite at {place(points[first])}{when}.")
        return values

    return evaluate


def place(point: np.ndarray) -> str:
    """A point as a message names it."""
    return ", ".join(f"{axis} = {value:.6g}" for axis, value in zip("xyz", point, strict=False))
