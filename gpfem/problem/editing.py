"""Changed copies of the tables, for `--set` and for sweeps."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.addresses import TRAP, parse_address
from gpfem.problem.entries import find_entry
from gpfem.problem.keywords import Kind
from gpfem.problem.laboratory.units import split_quantity
from gpfem.problem.spec import Tables
from gpfem.problem.tables.domain import SHAPE_KEYS
from gpfem.problem.tables.keys import (
    anchor_paths,
    declaration,
    flattened,
    keys_of_kind,
    look_up,
    normalised,
    normalised_value,
)
from gpfem.problem.text.decoding import parse_toml
from gpfem.problem.text.typography import bare_word, plain_signs
from gpfem.problem.text.wording import choices, shown, suggestion
from gpfem.problem.time_dependence import names_used

# Each point is a solve with a folder of its own, so a larger count is taken for a slip.
MAX_SWEEP_POINTS = 10_000
# A double keeps 15 significant digits of any decimal; those beyond are rounding error.
_SIGNIFICANT_DIGITS = 15


def override(tables: Tables, assignments: Sequence[str], in_use: Collection[str] = ()) -> Tables:
    """A copy with each `table.key=VALUE` applied. Paths are relative to the working directory.

    The names `in_use` are those of formulas outside the tables, which may be parameters too.
    """
    tables = normalised(tables)
    changes = []
    for assignment in assignments:
        written, _, text = (part.strip() for part in assignment.partition("="))
        if not written or not text:
            raise InputError(f"{written or '--set'}: expected table.key=VALUE.")
        key = parse_address(tables, written).key
        changes.append((written, _parse_value(key, text)))
    _assign(tables, changes, in_use)
    anchor_paths(tables, Path())
    return tables


def with_keys(tables: Tables, changes: Mapping[str, Any], in_use: Collection[str] = ()) -> Tables:
    """A copy with values from Python, by the keys that `--set` takes. None removes a key."""
    tables = normalised(tables)
    _assign(tables, changes.items(), in_use)
    anchor_paths(tables, Path())
    return tables


def with_value(tables: Tables, written: str, value: float) -> Tables:
    """A copy for one point of a sweep, with a numeric key or a parameter set to `value`."""
    tables = normalised(tables)
    address = parse_address(tables, written)
    old = find_entry(tables, address).value
    _assign(tables, [(written, _swept_value(address.key, old, float(value)))])
    return tables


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
    return key, _evenly_spaced(start, stop, int(count))


def _evenly_spaced(start: float, stop: float, count: int) -> list[float]:
    """Values from `start` to `stop`, rounded as one types them: 0.3, not 0.30000000000000004."""
    largest = max(abs(start), abs(stop))
    if largest == 0:
        return [0.0] * count
    digits_before_point = math.floor(math.log10(largest)) + 1
    decimals = _SIGNIFICANT_DIGITS - digits_before_point
    values = np.linspace(start, stop, count).tolist()
    return [round(value, decimals) + 0.0 for value in values]  # adding 0.0 turns -0.0 into 0.0


def _parse_value(key: str, text: str) -> Any:
    """What the text after the = of `--set` means: a TOML value, a number, or else itself."""
    if Kind.PATH in declaration(key).kind and text[0] not in "\"'":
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


def _swept_value(key: str, old: Any, number: float) -> float | str:
    """A number of a sweep in the form that the key takes. `old` is the value that it replaces."""
    kind = declaration(key).kind
    if key == "model.terms" or key.startswith("model.terms."):
        raise InputError(
            f"{key}: a term is a formula, so it cannot be varied. Write it with a name from "
            "[parameters], and vary that parameter."
        )
    if Kind.INTEGER in kind:  # one count may replace a list of cells
        if not number.is_integer():
            raise InputError(f"{key}: takes whole numbers, but the range holds {number:g}.")
        return int(number)
    if isinstance(old, list):
        example = f"{TRAP}.x" if key == TRAP else f"{key}.1 or model.beta.1.2"
        raise InputError(f"{key}: is a list, so name one entry, as in {example}.")
    if Kind.QUANTITY in kind:
        return f"{number!r} {_sweep_unit(key, old)}"
    if Kind.NUMBER in kind:
        return number
    numeric = [
        *keys_of_kind(Kind.NUMBER),
        *keys_of_kind(Kind.INTEGER),
        *keys_of_kind(Kind.QUANTITY),
    ]
    raise InputError(f"{key}: is not one number, so it cannot be varied.{choices(key, numeric)}")


def _sweep_unit(key: str, quantity: object) -> str:
    """The unit of a sweep's range: that of the key's `quantity` in the problem, if it has one."""
    if quantity:
        return split_quantity(key, quantity)[1]
    unit = declaration(key).sweep_unit
    if unit is None:
        raise InputError(f"{key}: give it in the problem file, so that the range has a unit.")
    return unit


def _assign(
    tables: Tables, assignments: Iterable[tuple[str, Any]], in_use: Collection[str] = ()
) -> None:
    """Sets each address to its value, in place and in order. Normalised tables stay normalised."""
    had_fixed_mesh = "cells" in tables.get("discretization", {})
    assigned = []
    for written, value in assignments:
        takes_list = isinstance(value, list | tuple | np.ndarray)
        entry = find_entry(tables, parse_address(tables, written), takes_list)
        _put(tables, entry.key, normalised_value(entry.key, entry.replaced(value)))
        assigned.append(entry.key)
    # An assigned key never gives way, so that the readers report two assignments that conflict.
    for key in _displaced_keys(tables, assigned, had_fixed_mesh) - set(assigned):
        table, _, name = key.partition(".")
        tables[table].pop(name, None)
    for key in assigned:
        if key.startswith("parameters."):
            _require_use(tables, key.removeprefix("parameters."), in_use)


def _put(tables: Tables, key: str, value: Any) -> None:
    """Sets a dotted key in place, or removes it for None. Makes the tables that it lies in."""
    *parents, name = key.split(".")
    table: dict[str, Any] = tables
    for parent in parents:
        if not isinstance(table.get(parent), dict):
            table[parent] = {}
        table = table[parent]
    if value is None:
        table.pop(name, None)
    else:
        table[name] = value


def _displaced_keys(tables: Tables, assigned: Collection[str], had_fixed_mesh: bool) -> set[str]:
    """The dotted keys that do not go with those just assigned in `tables`."""
    displaced: set[str] = set()
    for key in assigned:
        table = key.partition(".")[0]
        displaced.update(f"{table}.{name}" for name in declaration(key).displaces)
    shape = bare_word(str(look_up(tables, "domain.shape")))
    if "domain.shape" in assigned and shape in SHAPE_KEYS:
        sizes = {name for names in SHAPE_KEYS.values() for name in names}
        displaced.update(f"domain.{name}" for name in sizes - set(SHAPE_KEYS[shape]))
    if had_fixed_mesh and ("discretization.accuracy" in assigned or "domain.file" in assigned):
        # A fixed mesh goes as a whole: its cell and degree would not suit what replaces it.
        displaced.update(("discretization.cell", "discretization.cells", "discretization.degree"))
    return displaced


def _require_use(tables: Tables, parameter: str, in_use: Collection[str]) -> None:
    """Refuses a parameter that no formula uses, since setting it would change nothing."""
    used = set(in_use)
    for key, value in flattened(tables).items():
        if not key.startswith("parameters."):
            used |= names_used(key, value)
    # A parameter's own formula counts only if that parameter is used.
    for name in used & tables["parameters"].keys():
        used |= names_used(f"parameters.{name}", tables["parameters"][name])
    if parameter not in used:
        hint = suggestion(parameter, used & tables["parameters"].keys())
        raise InputError(f"parameters.{parameter}: no formula uses this parameter.{hint}")
