"""The formulas among the options of real time: a start, an imprint, a loss and observables."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.field import Field
from gpfem.problem.formulas.formula import Amplitude, Formula, coordinate
from gpfem.problem.formulas.parser import NAME, parse_formula
from gpfem.problem.laboratory.experiment import formula_constants
from gpfem.problem.spec import Moment, Problem
from gpfem.problem.spin import spin_formulas
from gpfem.problem.tables.functions import (
    PYTHON_FUNCTION,
    field_of,
    finite,
    read_python_function,
    require_dimension,
)
from gpfem.problem.tables.table import Table
from gpfem.problem.terms import local
from gpfem.problem.terms.statement import Statement, UsersTerm
from gpfem.problem.terms.term import Term, value_of
from gpfem.problem.text.typography import plain_mathematics
from gpfem.problem.text.wording import shown

type Shaping = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From points [point, axis] and a source's values there, a state. Both are [component, point]."""

# A loss is tried at so many points, for these densities of a thin gas.
_PROBES = 200
_DENSITIES = np.array([0.0, 1e-12, 1e-6])
# The names that the series has by itself.
_IN_THE_SERIES = (
    *("time", "time_ms", "norm", "energy", "angular_momentum", "momentum", "centre", "centre_um"),
    *("rms_radii", "rms_radii_um", "peak_density", "vortices", "error_estimate", "fractions"),
    "components",
)


@dataclass(frozen=True)
class FormulaReader:
    """Reads them for a problem that begins at that moment."""

    problem: Problem
    moment: Moment

    def start(self, given: Any, stored_components: int) -> tuple[Shaping, bool]:
        """The state that `--start` gives, and whether that uses the stored one."""
        count = self.problem.equation.components
        entries = _entries(given)
        if len(entries) != count:
            raise InputError(
                f"start: give it once for each component. There {'is' if count == 1 else 'are'} "
                f"{count}, and it was given {len(entries)} time{'s' * (len(entries) != 1)}."
            )
        parts = [self._complex_function("start", one, stored_components) for one in entries]
        uses_source = any(uses for _, uses in parts)
        return lambda points, u: np.array([part(points, u) for part, _ in parts]), uses_source

    def imprint(self, given: Any) -> Shaping:
        """The product with a factor for all components, or with one for each."""
        factors = [
            self._complex_function("imprint", one, 0)[0] for one in self._each("imprint", given)
        ]
        return lambda points, u: u * np.array([factor(points, u) for factor in factors])

    def losses(self, given: Any) -> tuple[list[Formula], dict[str, Field]]:
        """The rate of each component, and the fields that they use."""
        components = self.problem.equation.components
        fields: dict[str, Field] = {}

        def name_of(formula: Formula) -> str:
            name = f"loss {len(fields) + 1}"
            fields[name] = field_of("loss", formula, self.moment)
            return name

        rates = []
        for entry in self._each("loss", given):
            rate = self._parse("loss", entry, components, allow_time=True)
            if rate.is_complex:
                raise InputError(
                    f"loss: is not real, as {shown(entry)} holds i or u. Write it in n."
                )
            if any(amplitude.axis is not None for amplitude in rate.amplitudes):
                raise InputError("loss: cannot depend on a momentum. Write it in n.")
            rate, not_linear = local.with_fields(local.with_densities_for_moduli(rate), name_of)
            if rate.amplitudes:
                raise InputError("loss: cannot depend on the phase of u. Write it in n.")
            for name in not_linear:
                fields[name] = replace(fields[name], is_factor=False)
            rates.append(rate)
        self._require_finite_loss(rates, fields)
        return rates * (components // len(rates)), fields

    def _require_finite_loss(self, rates: list[Formula], fields: Mapping[str, Field]) -> None:
        """Refuses a rate that has no real value anywhere, or none where the gas is thin."""
        points = self.problem.equation.probes[:_PROBES]
        amplitudes = np.sqrt(_DENSITIES)[:, None]

        def values(variable: Amplitude | str) -> np.ndarray:
            if isinstance(variable, Amplitude):
                return amplitudes
            unchecked = fields[variable].unchecked
            assert unchecked is not None
            return unchecked(points)

        for rate in rates:
            sampled = np.atleast_2d(rate.evaluate(partial(value_of, values=values)))
            if not np.isfinite(sampled).all(axis=0).any():
                raise InputError("loss: is not real and finite where the gas is thin.")

    def observables(self, given: Any) -> tuple[list[Term], dict[str, Field]]:
        """The user's own densities as terms, and the fields that they use."""
        if not isinstance(given, Mapping):
            raise InputError(f"observe: expected names with their formulas, not {shown(given)}.")
        equation = self.problem.equation
        statement = Statement(equation.components, equation.probes, self.moment)
        # With the equation's fields in it, the new ones get other names.
        statement.fields.update(equation.fields)
        for name, text in given.items():
            if not isinstance(name, str) or not NAME.fullmatch(name):
                raise InputError(
                    f"observe: {shown(name)} cannot be a name, which is a letter followed by "
                    "letters, digits or '_'."
                )
            key = f"observe.{name}"
            if _is_taken(name):
                raise InputError(f"{key}: the series has a column of this name. Choose another.")
            formula = self._parse(key, text, equation.components, allow_time=True)
            statement.add_observable(UsersTerm(key, name, formula, str(text)))
        fields = {name: f for name, f in statement.fields.items() if name not in equation.fields}
        return statement.terms, fields

    def _each(self, key: str, given: Any) -> list[Any]:
        """The entries of an option that has one value for all components, or one for each."""
        entries, count = _entries(given), self.problem.equation.components
        if len(entries) not in (1, count):
            if count == 1:
                raise InputError(
                    f"{key}: there is one component, so {shown(entries)} does not fit."
                )
            raise InputError(f"{key}: expected one, or one for each of {count} components.")
        return entries

    def _complex_function(self, key: str, entry: Any, components: int) -> tuple[Shaping, bool]:
        """One component from a formula or a Python function, and whether it uses the source."""
        if callable(entry):
            function = read_python_function(Table("evolve", {key: entry}), key, allow_complex=True)
            return lambda points, u: finite(key, function, complex)(points), False
        formula = self._parse(key, entry, components, allow_time=False)
        if any(amplitude.axis is not None for amplitude in formula.amplitudes):
            raise InputError(f"{key}: cannot hold a momentum.")

        def evaluate(points: np.ndarray, u: np.ndarray) -> np.ndarray:
            def values(variable: Amplitude | str) -> np.ndarray:
                if isinstance(variable, str):
                    return coordinate(variable, points, self.moment.time)
                return u[variable.component]

            def at_points(_: np.ndarray) -> np.ndarray:
                return np.full(len(points), formula.evaluate(partial(value_of, values=values)))

            return finite(key, at_points, complex)(points)

        return evaluate, formula.depends_on_state

    def _parse(self, key: str, entry: Any, components: int, allow_time: bool) -> Formula:
        problem = self.problem
        if isinstance(entry, bool) or not isinstance(entry, str | int | float):
            raise InputError(f"{key}: expected a number or a formula, not {shown(entry)}.")
        constants = formula_constants(problem.tables.get("parameters", {}), problem.units)
        if components:
            constants = {**spin_formulas(problem.equation.spin), **constants}
        formula = parse_formula(
            key,
            str(entry),
            constants,
            allow_complex=True,
            allow_time=allow_time,
            components=components,
        )
        require_dimension(key, formula, problem.dimension)
        return formula


def as_recorded(given: Any) -> Any:
    """An option in the JSON form, which holds no code."""
    if isinstance(given, Mapping):
        return {name: as_recorded(entry) for name, entry in given.items()}
    if isinstance(given, list | tuple):
        entries = [as_recorded(entry) for entry in given]
        return entries[0] if len(entries) == 1 else entries
    if callable(given):
        return PYTHON_FUNCTION
    return plain_mathematics(given) if isinstance(given, str) else given


def _entries(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _is_taken(name: str) -> bool:
    """Whether the series has that name, or series.csv makes it of a list such as `centre`."""
    lists = ("momentum", "centre", "rms_radii", "fractions", "components")
    return name in _IN_THE_SERIES or any(
        re.fullmatch(rf"{first}(_um)?_([xyz]|[0-9]+(_.*)?)", name) for first in lists
    )
