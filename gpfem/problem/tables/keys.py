"""Dotted keys such as model.beta: their declarations, their spelling, and their values."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.keywords import TABLES, Key, Kind
from gpfem.problem.spec import Tables
from gpfem.problem.text.wording import choices, shown

KEYS = {name: table.inner for name, table in TABLES.items()}
"""The declared keys of each table."""

_UNDECLARED = Key(Kind.OTHER)
# No value holds lists deeper than a matrix, or the pairs of `bounds`, does.
_DEEPEST_LIST = 2


def declaration(key: str) -> Key:
    """The declaration of a dotted key. An unknown key gets one that says nothing about it."""
    table, *names = key.split(".")
    declared = TABLES.get(table, _UNDECLARED)
    for name in names:
        if declared.user_named is not None:
            return declared.user_named
        declared = declared.inner.get(name, _UNDECLARED)
    return declared


def keys_of_kind(
    kind: Kind, declared: Mapping[str, Key] = TABLES, prefix: str = ""
) -> Iterator[str]:
    """The dotted keys that take this kind of value, without those that the user names."""
    for name, key in declared.items():
        if kind in key.kind:
            yield prefix + name
        yield from keys_of_kind(kind, key.inner, f"{prefix}{name}.")


def known_name(written: object, prefix: str, known: Iterable[str]) -> str:
    """The name in lower case, which must be one of those known under the dotted `prefix`."""
    name = str(written).strip().lower()
    if name in known:
        return name
    if homes := [f"[{table}]" for table in tables_with_key(name)]:
        raise InputError(f"{prefix}{written}: this key belongs under {' or '.join(homes)}.")
    kind = "key" if prefix else "table"
    raise InputError(f"{prefix}{written}: unknown {kind}.{choices(name, known)}")


def tables_with_key(name: str) -> list[str]:
    """The names of the tables that have a key of this name."""
    return [table for table, keys in KEYS.items() if name in keys]


def listed(value: Any) -> list[Any]:
    """The entries of a key that may hold one value, or a list with one for each component."""
    return value if isinstance(value, list) else [value]


def look_up(tables: Mapping[str, Any], key: str) -> Any:
    """The value of a dotted key, or None if it is not given."""
    value: Any = tables
    for name in key.split("."):
        value = value.get(name) if isinstance(value, Mapping) else None
    return value


def flattened(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values in nested tables, by dotted key. A list counts as one value."""
    values: dict[str, Any] = {}
    for name, value in tables.items():
        if isinstance(value, Mapping):
            values |= flattened(value, f"{prefix}{name}.")
        else:
            values[f"{prefix}{name}"] = value
    return values


def anchor_paths(tables: Tables, folder: Path) -> None:
    """Makes each relative path absolute, as seen from `folder`. Changes `tables` in place."""
    for key in keys_of_kind(Kind.PATH):
        parent, _, name = key.rpartition(".")
        for table in listed(look_up(tables, parent)):
            written = look_up(table, name)
            if isinstance(written, str) and written.strip():
                path = Path(written)
                with suppress(RuntimeError, ValueError):  # ~name of no user is an ordinary name
                    path = path.expanduser()
                table[name] = str(folder.absolute() / path)


def normalised(tables: Mapping[str, Any]) -> Tables:
    """A copy of the tables with declared names in lower case, built-in types, and no None.

    Raises InputError for an unknown table or key. Names that the user chooses keep their case,
    since R and r differ in a formula.
    """
    if not isinstance(tables, Mapping):
        raise InputError(f"problem: expected a mapping of tables, not {shown(tables)}.")
    copy: Tables = {}
    for name, table in _with_known_names(tables, "", TABLES).items():
        if not isinstance(table, Mapping):
            raise InputError(
                f"{name}: must be a table, written [{name}], not {shown(_built_in(table))}."
            )
        copy[name] = normalised_value(name, table)
    return copy


def normalised_value(key: str, value: Any) -> Any:
    """A copy of the value of one table or dotted key, as `normalised` would leave it."""
    value = _built_in(value)
    if isinstance(value, list):
        return [_normalised_if_table(key, entry) for entry in value]
    return _normalised_if_table(key, value)


def _normalised_if_table(key: str, value: Any) -> Any:
    """A normalised copy if the value is a table and `key` takes one; else the value itself."""
    declared = declaration(key)
    if not isinstance(value, dict) or Kind.TABLE not in declared.kind:
        return value
    if declared.user_named is not None:
        return {name: _built_in(entry) for name, entry in value.items() if entry is not None}
    entries = _with_known_names(value, f"{key}.", declared.inner)
    return {name: normalised_value(f"{key}.{name}", entry) for name, entry in entries.items()}


def _with_known_names(
    table: Mapping[str, Any], prefix: str, known: Iterable[str]
) -> dict[str, Any]:
    """The entries of a table that are not None, by their names in lower case."""
    entries = {}
    for written, value in table.items():
        name = known_name(written, prefix, known)
        if name in entries:
            raise InputError(f"{prefix}{name}: is given twice, in different letter case.")
        if value is not None:
            entries[name] = value
    return entries


def _built_in(value: Any, depth: int = _DEEPEST_LIST) -> Any:
    """The value in the types that TOML gives, through `depth` levels of lists."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple) and depth > 0:
        return [_built_in(entry, depth - 1) for entry in value]
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Path):
        return str(value)
    return value
