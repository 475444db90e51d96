"""From the arguments of the Python API to the tables of a problem."""

import os
from collections.abc import Mapping
from typing import Any

from gpfem.errors import InputError
from gpfem.problem.file import read_tables
from gpfem.problem.keywords import Discretization, Model
from gpfem.problem.spec import Tables

type Source = Model | Mapping[str, Any] | str | os.PathLike[str]
"""A model, the tables of a problem file as a dict, such a file, or the name of an example."""


def as_tables(
    source: Source, discretization: Discretization | None, options: Mapping[str, Any]
) -> Tables:
    """`discretization` replaces that table; `options` are keys of `[solver]` or `[output]`."""
    tables: dict[str, Any]
    if isinstance(source, Model):
        model = dict(vars(source))
        domain, parameters = model.pop("domain"), model.pop("parameters")
        if domain is not None and not isinstance(domain, Mapping):
            domain = {"mesh": domain}
        tables = {"model": model, "domain": domain or {}, "parameters": parameters or {}}
    elif isinstance(source, Mapping):
        tables = dict(source)
    elif isinstance(source, str | os.PathLike):
        tables = read_tables(os.fspath(source))
    else:
        raise InputError(
            f"model: expected a Model, a dict, a path or an example's name, not {source!r}"
        )
    if discretization is not None:
        if not isinstance(discretization, Discretization):
            raise InputError(f"discretization: expected a Discretization, not {discretization!r}")
        tables["discretization"] = dict(vars(discretization))
    for key, value in options.items():
        table = "output" if key == "checkpoint_seconds" else "solver"
        tables[table] = {**tables.get(table, {}), key: value}
    return tables
