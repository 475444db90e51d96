"""The `[solver]` table."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.field import PointFunction
from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.spec import SolverSettings, Target
from gpfem.problem.tables.functions import (
    finite,
    holds_python_function,
    read_formula,
    read_python_function,
    require_dimension,
)
from gpfem.problem.tables.samples import read_sampled_state
from gpfem.problem.tables.table import Table
from gpfem.problem.text.wording import choices, shown

# Each start is a descent of its own, so a larger count is taken for a slip.
MAX_STARTS = 10_000

_METHODS = ("auto", "gradient", "cg", "newton")
_METRICS = ("energy-adaptive", "h1", "a0", "l2")
_NAMED_STARTS = ("auto", "vortex", "gaussian", "thomas-fermi", "lattice", "random")
# The largest integer that TOML has.
_MAX_INTEGER = 2**63 - 1
_RESULT_EXAMPLE = '{result = "DIR"}'
# Three letters, then no operator but - and /: a misspelt word or a path rather than a formula.
_WORD_OR_PATH = re.compile(r"[^\W\d]{3}[\w ./-]*")


def read_target(table: Table) -> Target:
    return Target(table.word("target", [target.value for target in Target]))


def read_settings(
    table: Table, parameters: Mapping[str, Coefficient], dimension: int, components: int
) -> SolverSettings:
    """The checked settings of `[solver]`, for a problem with this number of `components`."""
    method = table.word("method", _METHODS)
    metric = table.word("metric", _METRICS)
    settings = SolverSettings(
        target=read_target(table),
        method=method,
        metric=metric,
        step=_step(table, method, metric),
        initial=_initial_of_each(table, parameters, dimension, components),
        starts=_starts(table, method),
        seed=table.integer("seed", 0, _MAX_INTEGER),
        tolerance=table.positive("tolerance") if "tolerance" in table else None,
        max_iterations=table.integer("max_iterations", 1, _MAX_INTEGER),
        reference=_result_folder(table, "reference") if "reference" in table else None,
        phase_lock=table.flag("phase_lock"),
    )
    if settings.phase_lock and settings.reference is None:
        raise table.error("phase_lock", f"needs solver.reference = {_RESULT_EXAMPLE} to lock to.")
    if settings.phase_lock and method != "gradient":
        raise table.error("phase_lock", f"needs solver.method 'gradient', not '{method}'.")
    if settings.target is Target.STATIONARY:
        _require_one_newton_run(table, settings)
    # The JSON form lists these even when they are left out.
    for key in ("starts", "tolerance", "reference"):
        table.filled.setdefault(key, None)
    return settings


def _require_one_newton_run(table: Table, settings: SolverSettings) -> None:
    """Refuse the settings that can only serve to find a minimum."""
    if settings.method not in ("auto", "newton"):
        raise table.error(
            "method",
            f"'{settings.method}' only descends, and would leave a saddle. solver.target "
            "'stationary' needs 'auto' or 'newton'.",
        )
    if settings.starts not in (None, 1):
        raise table.error("starts", "solver.target 'stationary' has one start, solver.initial.")


def _step(table: Table, method: str, metric: str) -> float | None:
    """The gradient method's fixed step, or None for the optimal step."""
    value = table.value("step")
    if isinstance(value, str):
        if not table.holds_word("step", "optimal"):
            raise table.error("step", f"expected a number or 'optimal', not {shown(value)}.")
        table.record("step", "optimal")
        return None
    step = table.positive("step")
    if method != "gradient":
        raise table.error("step", f"a fixed step needs solver.method 'gradient', not '{method}'.")
    if metric == "energy-adaptive" and step >= 2:
        raise table.error("step", f"must lie in (0, 2) for this metric, but is {step:g}.")
    return step


def _starts(table: Table, method: str) -> int | None:
    """The number of starting states to try, or None to leave that to the search."""
    value = table.value("starts")
    if isinstance(value, str):
        if not table.holds_word("starts", "auto"):
            raise table.error("starts", f"expected a number or 'auto', not {shown(value)}.")
        return None
    starts = table.integer("starts", 1, MAX_STARTS)
    if starts > 1 and method != "auto":
        raise table.error("starts", f"more than 1 needs solver.method 'auto', not '{method}'.")
    return starts


def _initial_of_each(
    table: Table, parameters: Mapping[str, Coefficient], dimension: int, components: int
) -> str | PointFunction | Path:
    """The start of all components together. A list makes one function with a row for each."""
    starts = table.each("initial", components, lambda entry: _initial(entry, parameters, dimension))
    if not isinstance(table.given.get("initial"), list):
        return starts[0]
    functions = [start for start in starts if callable(start)]
    if len(functions) < components:
        raise table.error("initial", "a list may hold only formulas, functions or samples.")
    return lambda points: np.vstack([function(points) for function in functions])


def _initial(
    table: Table, parameters: Mapping[str, Coefficient], dimension: int
) -> str | PointFunction | Path:
    """One value of `initial`: a start's name, a function of position, or a result's folder."""
    value = table.value("initial")
    if isinstance(value, dict) and value.keys() & {"file", "bounds"}:
        return read_sampled_state(table.inner("initial", _RESULT_EXAMPLE), dimension)
    if isinstance(value, dict):
        return _result_folder(table, "initial")
    if holds_python_function(table, "initial"):
        function = read_python_function(table, "initial", allow_complex=True)
        return finite("solver.initial", function, complex)
    if "initial" not in table or any(table.holds_word("initial", name) for name in _NAMED_STARTS):
        return table.word("initial", _NAMED_STARTS)
    return _initial_formula(table, parameters, dimension)


def _initial_formula(
    table: Table, parameters: Mapping[str, Coefficient], dimension: int
) -> PointFunction:
    """The start that a formula gives. If it is none but looks like a word, the error says so."""
    try:
        formula = read_formula(table, "initial", parameters, allow_complex=True)
    except InputError:
        value = table.value("initial")
        if isinstance(value, str) and _WORD_OR_PATH.fullmatch(value):
            raise table.error(
                "initial",
                f"unknown start {shown(value)}.{choices(value, _NAMED_STARTS)} "
                f"Or give a formula, or {_RESULT_EXAMPLE}.",
            ) from None
        raise
    require_dimension("solver.initial", formula, dimension)
    return finite("solver.initial", formula, complex)


def _result_folder(table: Table, key: str) -> Path:
    """The folder of a key whose value is {result = "DIR"}."""
    return table.inner(key, _RESULT_EXAMPLE).path("result")
