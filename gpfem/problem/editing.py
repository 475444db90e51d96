"""Changed copies of the tables, for `--set` and for sweeps."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.entries import TRAP, Entry, find_entry, split_places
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
    TRAP,
)


def override(tables: Tables, assignments: Sequence[str]) -> Tables:
    """Applies each `table.key=VALUE`. Paths are relative to the working directory."""
    tables = normalised(tables)
    changes = []
    for assignment in assignments:
        written, _, text = (part.strip() for part in assignment.partition("="))
        if not written or not text:
            raise InputError(f"{written or '--set'}: expected table.key=VALUE.")
        key = _full_key(tables, split_places(written)[0])
        changes.append((written, _value(key, text)))
    return _assigned(tables, changes)


def with_keys(tables: Tables, changes: Mapping[str, Any]) -> Tables:
    """The same for values from Python."""
    return _assigned(normalised(tables), changes.items())


def with_value(tables: Tables, key: str, value: float) -> Tables:
    """Sets a numeric key or a parameter. A quantity keeps the unit that it has in `tables`."""
    tables, value = normalised(tables), float(value)
    entry = _entry(tables, key)
    key, old = entry.key, entry.value
    new: float | str
    if isinstance(old, list) and key not in _INTEGER_KEYS:
        example = f"{TRAP}.x" if key == TRAP else f"{key}.1 or model.beta.1.2"
        raise InputError(f"{key}: is a list, so name one entry, as in {example}.")
    if key in _QUANTITY_KEYS:
        default = "0 Hz" if key.endswith("_frequency") else None
        new = _in_same_unit(key, value, old or default)
    elif key in _INTEGER_KEYS:
        if not value.is_integer():
            raise InputError(f"{key}: takes whole numbers, but the range holds {value:g}.")
        new = int(value)
    elif key in _REAL_KEYS or key.startswith("parameters."):
        new = value
    else:
        numeric = (*_REAL_KEYS, *_INTEGER_KEYS, *_QUANTITY_KEYS)
        raise InputError(
            f"{key}: is not one number, so it cannot be varied.{choices(key, numeric)}"
        )
    return _changed(tables, {key: entry.replaced(new)})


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


def _entry(tables: Tables, written: str, takes_list: bool = False) -> Entry:
    name, places = split_places(written)
    return find_entry(tables, _full_key(tables, name), places, takes_list)


def _assigned(tables: Tables, assignments: Iterable[tuple[str, Any]]) -> Tables:
    # An entry is looked for in what the assignments before it have made.
    so_far, changes = normalised(tables), {}
    for written, value in assignments:
        entry = _entry(so_far, written, isinstance(value, list | tuple | np.ndarray))
        changes[entry.key] = entry.replaced(value)
        _put(so_far, entry.key, changes[entry.key])
        so_far = normalised(so_far)
    changed = _changed(tables, changes)
    anchor_paths(changed, Path())
    return changed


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
        _put(tables, key, value)
    for key in changes:
        if key.startswith("parameters."):
            _require_use(tables, key.removeprefix("parameters."))
    return normalised(tables)


def _put(tables: Tables, key: str, value: Any) -> None:
    *parents, name = key.split(".")
    table: dict[str, Any] = tables
    for parent in parents:
        if not isinstance(table.get(parent), dict):
            table[parent] = {}
        table = table[parent]
    table[name] = value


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
