"""The names of the tables and keys, and where paths stand among them."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.keywords import COUPLINGS
from gpfem.problem.spec import Tables
from gpfem.problem.text.wording import choices, shown

KEYS = {
    "model": (
        "convention",
        "potential",
        "beta",
        "omega",
        "fractions",
        "masses",
        "rabi",
        *COUPLINGS,
        "dipolar",
        "dipole_axis",
    ),
    "experiment": (
        "species",
        "mass",
        "atoms",
        "scattering_length",
        "trap_frequencies",
        "rotation_frequency",
        "rabi_frequency",
        "dipolar_length",
        "magnetic_moment",
        "dipole_axis",
        "quantum_fluctuations",
        "geometry",
        "potential",
    ),
    "parameters": (),
    "domain": ("shape", "bounds", "radius", "height", "file", "mesh", "dimension", "periodic"),
    "discretization": ("cell", "cells", "degree", "accuracy", "max_unknowns"),
    "solver": (
        "method",
        "metric",
        "step",
        "initial",
        "starts",
        "seed",
        "tolerance",
        "max_iterations",
        "reference",
        "phase_lock",
    ),
    "output": ("checkpoint_seconds",),
}
INNER_KEYS = {
    "model.potential": ("file", "bounds", "interpolation"),
    "solver.initial": ("result", "file", "bounds"),
    "solver.reference": ("result",),
}
PATH_KEYS = (
    "domain.file",
    "model.potential.file",
    "solver.initial.result",
    "solver.initial.file",
    "solver.reference.result",
)
FORMULA_KEYS = ("model.potential", "experiment.potential", "solver.initial")


def normalised(tables: Mapping[str, Any]) -> Tables:
    """A copy with known names in lower case, built-in types as values, and no None."""
    if not isinstance(tables, Mapping):
        raise InputError(f"problem: expected a mapping of tables, not {shown(tables)}.")
    copy: Tables = {}
    for name, table in _known_entries(tables, "", KEYS).items():
        if not isinstance(table, dict):
            raise InputError(f"{name}: must be a table, written [{name}], not {shown(table)}.")
        if name == "parameters":  # R and r are different names in a formula
            copy[name] = {
                key: _built_in(value) for key, value in table.items() if value is not None
            }
            continue
        copy[name] = _known_entries(table, f"{name}.", KEYS[name])
        for key, value in copy[name].items():
            for entry in listed(value):
                if isinstance(entry, dict) and (inner := INNER_KEYS.get(f"{name}.{key}")):
                    known = _known_entries(entry, f"{name}.{key}.", inner)
                    entry.clear()
                    entry.update(known)
    return copy


def known_name(written: object, prefix: str, known: Iterable[str]) -> str:
    """The name in lower case, which must be one of those known under the dotted `prefix`."""
    name = str(written).strip().lower()
    if name in known:
        return name
    if homes := [f"[{table}]" for table, keys in KEYS.items() if name in keys]:
        raise InputError(f"{prefix}{written}: this key belongs under {' or '.join(homes)}.")
    kind = "key" if prefix else "table"
    raise InputError(f"{prefix}{written}: unknown {kind}.{choices(name, known)}")


def listed(value: Any) -> list[Any]:
    """The entries of a key that may hold one value, or a list with one for each component."""
    return value if isinstance(value, list) else [value]


def look_up(tables: Mapping[str, Any], key: str) -> Any:
    """The value of a dotted key, or None."""
    value: Any = tables
    for name in key.split("."):
        value = value.get(name) if isinstance(value, Mapping) else None
    return value


def anchor_paths(tables: Tables, folder: Path) -> None:
    """Makes the relative paths absolute, in place."""
    for key in PATH_KEYS:
        parent, _, name = key.rpartition(".")
        for table in listed(look_up(tables, parent)):
            written = look_up(table, name)
            if isinstance(written, str) and written.strip():
                path = Path(written)
                with suppress(RuntimeError, ValueError):  # ~name of no user is an ordinary name
                    path = path.expanduser()
                table[name] = str(folder.absolute() / path)


def _known_entries(table: Mapping[str, Any], prefix: str, known: Iterable[str]) -> dict[str, Any]:
    entries = {}
    for written, value in table.items():
        name = known_name(written, prefix, known)
        if name in entries:
            raise InputError(f"{prefix}{name}: is given twice, in different letter case.")
        if value is not None:
            entries[name] = _built_in(value)
    return entries


def _built_in(value: Any, depth: int = 2) -> Any:
    """Converts as deep as any key's value goes: a list of pairs."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple) and depth:
        return [_built_in(entry, depth - 1) for entry in value]
    if isinstance(value, Mapping):
        return dict(value)
    return str(value) if isinstance(value, Path) else value
