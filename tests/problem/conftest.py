import pytest

from gpfem.problem.build import build_problem
from gpfem.problem.file import read_tables


@pytest.fixture
def build():
    """Builds the paper's problem with some keys changed. None removes a key or a table."""

    def build_changed(changes=None, *, base=None, samples=None):
        tables = read_tables("paper") if base is None else dict(base)
        for key, value in (changes or {}).items():
            table, _, name = key.partition(".")
            tables[table] = {**(tables.get(table) or {}), name: value} if name else value
        return build_problem(tables, mesh_dimension=lambda path: 2, samples=samples)

    return build_changed
