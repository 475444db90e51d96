"""How a problem differs from a stored one, which decides whether a run may be resumed."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpfem.problem.keywords import Kind
from gpfem.problem.tables.keys import declaration, flattened


def differences(stored_tables: Mapping[str, Any], new_tables: Mapping[str, Any]) -> list[str]:
    """A line for each of the `differing_keys`, with both values."""
    stored, new = flattened(stored_tables), flattened(new_tables)
    return [
        f"{key}: stored {_written(stored.get(key))}, now {_written(new.get(key))}"
        for key in differing_keys(stored_tables, new_tables)
    ]


def differing_keys(stored_tables: Mapping[str, Any], new_tables: Mapping[str, Any]) -> list[str]:
    """The dotted keys that differ between two `Problem.tables`, and that resuming cannot change."""
    stored, new = flattened(stored_tables), flattened(new_tables)
    return [
        key
        for key in stored | new
        if not declaration(key).resume_may_change
        and comparable(key, stored.get(key)) != comparable(key, new.get(key))
    ]


def comparable(key: str, value: Any) -> Any:
    """The value of a key without what does not matter: a path's folder, or a formula's spaces."""
    declared = declaration(key)
    if value is None and declared.stored_may_omit:
        return declared.default
    if isinstance(value, list):
        return [comparable(key, entry) for entry in value]
    if isinstance(value, Mapping):
        return {name: comparable(f"{key}.{name}", entry) for name, entry in value.items()}
    if isinstance(value, str) and Kind.PATH in declared.kind:
        return Path(value).name  # projects move between folders and machines
    if isinstance(value, str) and declared.kind & (Kind.FORMULA | Kind.IN_TIME):
        return value.replace(" ", "").replace("**", "^")
    return value


def _written(value: Any) -> str:
    """A value as a line of `differences` quotes it."""
    return "not given" if value is None else json.dumps(value, ensure_ascii=False, default=repr)
