"""Changed copies of the tables, for `--set` and for sweeps."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.entries import entry_of, split_places, with_entry
from gpfem.problem.formulas.parser import names_in
from gpfem.problem.keywords import COUPLINGS
from gpfem.problem.laboratory.units import split_quantity
from gpfem.problem.spec import Tables
from gpfem.problem.tables.domain import SHAPE_KEYS
from gpfem.problem.tables.keys import (
    FORMULA_KEYS,
    INNER_KEYS,
    KEYS,
    PATH_KEYS,
    anchor_paths,
    known_name,
    listed,
    look_up,
    normalised,
)
from gpfem.problem.text.decoding import parse_toml
from gpfem.problem.text.typography import bare_word, plain_signs
from gpfem.problem.text.wording import choices, shown, suggestion

MAX_SWEEP_POINTS = 10_000

_SIZE_KEYS = ("bounds", "radius", "height")
_DISPLACED = {
    "discretization.cells": ("accuracy", "max_unknowns"),
    "domain.file": ("shape", "mesh", "dimension", "periodic", *_SIZE_KEYS),
    **{f"domain.{key}": ("file", "mesh", "dimension") for key in ("shape", *_SIZE_KEYS)},
    "model.rabi": ("fractions",),
    "experiment.mass": ("species",),
    "experiment.species": ("mass",),
    "experiment.dipolar_length": ("magnetic_moment",),
    "experiment.magnetic_moment": ("dipolar_length",),
}
_REAL_KEYS = (
    "model.potential",
    "model.beta",
    "model.omega",
    *(
        f"model.{key}"
        for key in ("fractions", "masses", "rabi", *COUPLINGS, "dipolar", "dipole_axis")
    ),
    "experiment.atoms",
    "experiment.dipole_axis",
    "domain.radius",
    "domain.height",
    "discretization.accuracy",
    "solver.step",
    "solver.tolerance",
    "output.checkpoint_seconds",
)
_INTEGER_KEYS = (
    "domain.dimension",
    "discretization.cells",
    "discretization.degree",
    "discretization.max_unknowns",
    "solver.starts",
    "solver.seed",
    "solver.max_iterations",
)
_QUANTITY_KEYS = (
    "experiment.mass",
    "experiment.scattering_length",
    "experiment.rotation_frequency",
    "experiment.rabi_frequency",
    "experiment.dipolar_length",
    "experiment.magnetic_moment",
)
_TRAP_KEYS = tuple(f"experiment.trap_frequencies.{axis}" for axis in "xyz")


def override(tables: Tables, assignments: Sequence[str]) -> Tables:
    """Applies each `table.key=VALUE`. Paths are relative to the working directory."""
    tables = normalised(tables)
    changes: dict[str, Any] = {}
    for assignment in assignments:
        written, _, text = (part.strip() for part in assignment.partition("="))
        if not written or not text:
            raise InputError(f"{written or '--set'}: expected table.key=VALUE.")
        name, places = split_places(written)
        key = _full_key(tables, name)
        changes[key] = with_entry(
            key, changes.get(key, _entries(tables, key)), places, _value(key, text)
        )
    changed = _changed(tables, changes)
    anchor_paths(changed, Path())
    return changed


def with_keys(tables: Tables, changes: Mapping[str, Any]) -> Tables:
    """The same for values from Python."""
    tables = normalised(tables)
    changed = _changed(tables, {_full_key(tables, key): value for key, value in changes.items()})
    anchor_paths(changed, Path())
    return changed


def with_value(tables: Tables, key: str, value: float) -> Tables:
    """Sets a numeric key or a parameter. A quantity keeps the unit that it has in `tables`."""
    tables, value = normalised(tables), float(value)
    if key.lower() in _TRAP_KEYS:
        key, axis = "experiment.trap_frequencies", _TRAP_KEYS.index(key.lower())
        frequencies = look_up(tables, key)
        if not isinstance(frequencies, list) or len(frequencies) != 3:
            raise InputError(f"{key}: give three frequencies in the problem file to vary one.")
        frequencies[axis] = _in_same_unit(key, value, frequencies[axis])
        return tables
    name, places = split_places(key)
    key = _full_key(tables, name)
    given = _entries(tables, key)
    if isinstance(entry_of(key, given, places), list) and key not in _INTEGER_KEYS:
        raise InputError(f"{key}: is a list, so name one entry, as in {key}.1 or model.beta.1.2.")
    if key in _QUANTITY_KEYS:
        default = "0 Hz" if key.endswith("_frequency") else None
        quantity = _in_same_unit(key, value, entry_of(key, given, places) or default)
        return _changed(tables, {key: with_entry(key, given, places, quantity)})
    if places and key in _REAL_KEYS:
        return _changed(tables, {key: with_entry(key, given, places, value)})
    if key in _INTEGER_KEYS:
        if not value.is_integer():
            raise InputError(f"{key}: takes whole numbers, but the range holds {value:g}.")
        return _changed(tables, {key: int(value)})
    if key in _REAL_KEYS or key.startswith("parameters."):
        return _changed(tables, {key: value})
    numeric = (*_REAL_KEYS, *_INTEGER_KEYS, *_QUANTITY_KEYS, *_TRAP_KEYS)
    raise InputError(f"{key}: is not one number, so it cannot be varied.{choices(key, numeric)}")


def parse_range(text: str) -> tuple[str, list[float]]:
    """The key of `KEY=START:STOP:COUNT`, and COUNT evenly spaced values with both ends."""
    key, _, numbers = (part.strip() for part in plain_signs(text).partition("="))
    try:
        start, stop, count = map(float, numbers.split(":"))
    except ValueError:
        raise InputError(
            f"{key or '--vary'}: expected KEY=START:STOP:COUNT, as in model.omega=0:0.8:9, "
            f"not {shown(text)}."
        ) from None
    if not math.isfinite(stop - start):
        raise InputError(f"{key}: START and STOP must be finite.")
    if not (count.is_integer() and 1 <= count <= MAX_SWEEP_POINTS):
        raise InputError(f"{key}: COUNT must be a whole number from 1 to {MAX_SWEEP_POINTS:,}.")
    if (count == 1) != (start == stop):
        raise InputError(f"{key}: COUNT must be 1 if START equals STOP, and at least 2 otherwise.")
    # Rounded so that 0.3 is the 0.3 that one types, not 0.30000000000000004.
    digits = 14 - math.floor(math.log10(max(abs(start), abs(stop)) or 1))
    values = np.linspace(start, stop, int(count)).tolist()
    return key, [round(value, digits) + 0.0 for value in values]


def _full_key(tables: Tables, written: str) -> str:
    """The dotted key in lower case. A name alone stands for a parameter."""
    first, *rest = (name.strip() for name in written.split("."))
    parameters = tables.get("parameters", {})
    if not rest:
        if first in parameters:
            return f"parameters.{first}"
        dotted = [f"{table}.{first.lower()}" for table in KEYS if first.lower() in KEYS[table]]
        hint = f" Did you mean '{dotted[0]}'?" if dotted else suggestion(first, parameters)
        raise InputError(f"{written}: expected table.key or the name of a parameter.{hint}")
    key = known_name(first, "", KEYS)
    if key == "parameters" and len(rest) == 1:
        return f"parameters.{rest[0]}"
    for name in rest:
        known = KEYS.get(key) or INNER_KEYS.get(key)
        if not known:
            raise InputError(f"{written}: unknown key. {key} has no such part.")
        key += "." + known_name(name, f"{key}.", known)
    return key


def _entries(tables: Tables, key: str) -> Any:
    """The value of a key, or the list that a mixture or a dipole has by default."""
    count, given = len(listed(look_up(tables, "model.beta"))), look_up(tables, key)
    defaults = {"fractions": [1 / count] * count, "masses": [1.0] * count, "dipole_axis": [0, 0, 1]}
    return defaults.get(key.partition(".")[2]) if given is None else given


def _value(key: str, text: str) -> Any:
    if key in PATH_KEYS and text[0] not in "\"'":
        return text  # a name such as 2024 or run#2 is neither a number nor a comment
    try:
        [value] = parse_toml(f"value = {text}", key).values()
    except ValueError:
        if text[0] in "[{":
            raise InputError(
                f"{key}: {shown(text)} is not a TOML list or table. Words in it need quotes, "
                "which the shell removes unless the whole argument stands in single quotes."
            ) from None
        try:
            return float(plain_signs(text))  # TOML lacks .5 and 2.
        except ValueError:
            return text
    return value


def _changed(tables: Tables, changes: dict[str, Any]) -> Tables:
    """Only keys of the file give way, so that two changes that conflict are still reported."""
    discretization = tables.get("discretization", {})
    if "cells" in discretization and changes.keys() & {"discretization.accuracy", "domain.file"}:
        # A fixed mesh goes as a whole: its cell and degree would not suit what replaces it.
        for name in ("cell", "cells", "degree"):
            discretization.pop(name, None)
    for key, value in changes.items():
        displaced = _DISPLACED.get(key, ())
        if key == "domain.shape" and (needed := SHAPE_KEYS.get(bare_word(str(value)))):
            displaced += tuple(name for name in _SIZE_KEYS if name not in needed)
        for name in displaced:
            tables.get(key.partition(".")[0], {}).pop(name, None)
    for key, value in changes.items():
        *parents, name = key.split(".")
        table: dict[str, Any] = tables
        for parent in parents:
            if not isinstance(table.get(parent), dict):
                table[parent] = {}
            table = table[parent]
        table[name] = value
    for key in changes:
        if key.startswith("parameters."):
            _require_use(tables, key.removeprefix("parameters."))
    return normalised(tables)


def _require_use(tables: Tables, parameter: str) -> None:
    formulas = (entry for key in FORMULA_KEYS for entry in listed(look_up(tables, key)))
    used = {name for text in formulas if isinstance(text, str) for name in names_in(text)}
    if parameter not in used:
        hint = suggestion(parameter, used & tables["parameters"].keys())
        raise InputError(f"parameters.{parameter}: no formula uses this parameter.{hint}")


def _in_same_unit(key: str, value: float, quantity: object) -> str:
    if quantity is None:
        raise InputError(f"{key}: give it in the problem file, so that the range has a unit.")
    return f"{value!r} {split_quantity(key, quantity)[1]}"
