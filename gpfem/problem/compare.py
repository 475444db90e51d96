"""Whether a stored run may be resumed for a problem."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpfem.problem.keywords import COUPLINGS
from gpfem.problem.tables.keys import FORMULA_KEYS, PATH_KEYS

# These decide when a run stops or saves, not what it converges to.
_FREE_TO_CHANGE = (
    "solver.max_iterations",
    "solver.tolerance",
    "discretization.max_unknowns",
    "output",
)
# Keys that a stored problem may lack, with the value that this stands for.
_IMPLIED = {"model.potential.interpolation": "linear"} | {f"model.{key}": 0 for key in COUPLINGS}


def differences(stored_tables: Mapping[str, Any], new_tables: Mapping[str, Any]) -> list[str]:
    """A line for each key that differs between two `Problem.tables`, with both values."""
    stored, new = _flattened(stored_tables), _flattened(new_tables)
    return [
        f"{key}: stored {_written(stored.get(key))}, now {_written(new.get(key))}"
        for key in stored | new
        if _essence(key, stored.get(key)) != _essence(key, new.get(key))
    ]


def _flattened(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in tables.items():
        key = prefix + name
        if key in _FREE_TO_CHANGE:
            continue
        values |= _flattened(value, f"{key}.") if isinstance(value, Mapping) else {key: value}
    return values


def _essence(key: str, value: Any) -> Any:
    if value is None:
        return _IMPLIED.get(key)
    if isinstance(value, list):
        return [_essence(key, entry) for entry in value]
    if isinstance(value, Mapping):
        return {name: _essence(f"{key}.{name}", entry) for name, entry in value.items()}
    if isinstance(value, str) and key in PATH_KEYS:
        return Path(value).name  # projects move between folders and machines
    if isinstance(value, str) and key in FORMULA_KEYS:
        return value.replace(" ", "").replace("**", "^")
    return value


def _written(value: Any) -> str:
    return "not given" if value is None else json.dumps(value, ensure_ascii=False, default=repr)
