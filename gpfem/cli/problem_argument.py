"""The PROBLEM argument with its `--set` flags."""

import argparse
from contextlib import suppress
from pathlib import Path

from gpfem.problem.build import build_problem
from gpfem.problem.file import override, read_tables
from gpfem.problem.spec import Tables


class _NeedsMesh(Exception):
    pass


def read_problem(options: argparse.Namespace, check: bool = False) -> Tables:
    """With `check`, also refuse at once whatever can be refused without reading a mesh."""
    tables = override(read_tables(options.problem), options.set)

    def mesh_dimension(_: Path) -> int:
        raise _NeedsMesh

    if check and options.command == "solve":
        with suppress(_NeedsMesh):
            build_problem(tables, mesh_dimension=mesh_dimension)
    return tables
