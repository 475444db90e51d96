"""What the user asks of real time, and the problem that it makes of a stored one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.compare import differing_keys
from gpfem.problem.field import PointFunction
from gpfem.problem.laboratory.experiment import formula_constants
from gpfem.problem.laboratory.units import seconds
from gpfem.problem.spec import Problem, Tables
from gpfem.problem.tables.functions import (
    finite,
    holds_python_function,
    read_formula,
    read_python_function,
    require_dimension,
)
from gpfem.problem.tables.keys import declaration
from gpfem.problem.tables.table import Table
from gpfem.problem.text.wording import shown

DEFAULT_ACCURACY = 1e-4
_DEFAULT_OUTPUTS, _MOST_OUTPUTS = 40, 100_000
_ACCURACIES = 1e-10, 1.0
_TABLES_OF_THE_EQUATION = ("model", "experiment", "parameters")


@dataclass(frozen=True)
class Evolution:
    until: float
    every: float
    accuracy: float
    imprint: PointFunction | None
    record: Mapping[str, Any]
    """Its JSON form."""

    @property
    def times(self) -> list[float]:
        """0, `every`, … and `until`, rounded as one types them."""
        count = math.ceil(self.until / self.every - 1e-9)
        return [float(f"{k * self.every:.14g}") for k in range(count)] + [self.until]


def read_evolution(
    problem: Problem, until: object, every: object, accuracy: object, imprint: Any
) -> Evolution:
    end = _time(problem, "until", until)
    interval = end / _DEFAULT_OUTPUTS if every is None else _time(problem, "every", every)
    if end / interval > _MOST_OUTPUTS:
        raise InputError(f"every: makes more than {_MOST_OUTPUTS:,} outputs.")
    lowest, highest = _ACCURACIES
    if not isinstance(accuracy, Real) or not lowest <= float(accuracy) < highest:
        raise InputError(
            f"accuracy: must lie from {lowest:g} to below {highest:g}, not {shown(accuracy)}."
        )
    table = Table("evolve", {"imprint": imprint})
    function = None if imprint is None else _imprint(problem, table)
    record = {
        "until": end,
        "every": interval,
        "accuracy": float(accuracy),
        "imprint": table.filled.get("imprint"),
    }
    return Evolution(end, interval, float(accuracy), function, record)


def require_same_space(stored: Mapping[str, Any], changed: Tables) -> None:
    """Refuses a change to anything but the equation, or to a key that is fixed in real time."""
    for key in differing_keys(stored, changed):
        table = key.partition(".")[0]
        if table not in _TABLES_OF_THE_EQUATION or declaration(key).fixed_in_real_time:
            raise InputError(f"{key}: cannot change in real time.")


def _imprint(problem: Problem, table: Table) -> PointFunction:
    count = problem.equation.components
    factors = table.each("imprint", count, lambda entry: _factor(problem, entry))
    return lambda points: np.array([factor(points) for factor in factors])


def _factor(problem: Problem, table: Table) -> PointFunction:
    if holds_python_function(table, "imprint"):
        return finite(
            "imprint", read_python_function(table, "imprint", allow_complex=True), complex
        )
    constants = formula_constants(problem.tables.get("parameters", {}), problem.units)
    formula = read_formula(table, "imprint", constants, allow_complex=True)
    require_dimension("imprint", formula, problem.dimension)
    return finite("imprint", formula, complex)


def _time(problem: Problem, key: str, value: Any) -> float:
    """A number is in the equation's own unit. An experiment's may be "20 ms"."""
    try:
        time = float(value)
    except (TypeError, ValueError):
        if problem.units is None:
            raise InputError(
                f"{key}: expected a number, not {shown(value)}. Only an [experiment] has units."
            ) from None
        time = 2 * math.pi * problem.units.frequency * seconds(key, value)
    if not 0 < time < math.inf:
        raise InputError(f"{key}: must be positive and finite, not {shown(value)}.")
    return time
