"""From the arguments of the Python API to the tables of a problem."""

import os
from collections.abc import Mapping
from typing import Any

from gpfem.errors import InputError
from gpfem.problem.file import read_tables
from gpfem.problem.keywords import Discretization, Model
from gpfem.problem.spec import Tables
from gpfem.problem.tables.keys import KEYS

type Source = Model | Mapping[str, Any] | str | os.PathLike[str]
"""A model, the tables of a problem file as a dict, such a file, or the name of an example."""


def as_tables(
    source: Source, discretization: Discretization | None, options: Mapping[str, Any]
) -> Tables:
    """The tables of `source`, not yet checked, with the other arguments put in.

    `discretization` replaces that table. `options` are keys of `[solver]` or `[output]`.
    """
    tables = _tables_of_source(source)
    if discretization is not None:
        if not isinstance(discretization, Discretization):
            raise InputError(f"discretization: expected a Discretization, not {discretization!r}")
        tables["discretization"] = dict(vars(discretization))
    for key, value in options.items():
        table = "output" if key in KEYS["output"] else "solver"
        tables[table] = {**tables.get(table, {}), key: value}
    return tables


def _tables_of_source(source: Source) -> Tables:
    if isinstance(source, Model):
        return _tables_of_model(source)
    if isinstance(source, Mapping):
        return dict(source)
    if isinstance(source, str | os.PathLike):
        return read_tables(os.fspath(source))
    raise InputError(
        f"model: expected a Model, a dict, a path or an example's name, not {source!r}"
    )


def _tables_of_model(model: Model) -> Tables:
    """The `[model]`, `[domain]` and `[parameters]` that a Model stands for."""
    keys = dict(vars(model))
    domain = keys.pop("domain")
    parameters = keys.pop("parameters")
    if domain is not None and not isinstance(domain, Mapping):
        domain = {"mesh": domain}
    return {"model": keys, "domain": domain or {}, "parameters": parameters or {}}
