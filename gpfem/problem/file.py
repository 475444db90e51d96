"""Reading a problem file."""

from pathlib import Path

from gpfem.errors import InputError
from gpfem.problem import examples
from gpfem.problem.spec import Tables
from gpfem.problem.tables.keys import anchor_paths, normalised
from gpfem.problem.text.decoding import parse_toml, read_text


def read_tables(source: str | Path) -> Tables:
    """The tables of a TOML file or a built-in example, with absolute paths in them."""
    path = _locate(source)
    tables = normalised(parse_toml(read_text(path), str(source)))
    anchor_paths(tables, path.parent)
    return tables


def _locate(source: str | Path) -> Path:
    path = Path(source)
    try:
        if path.is_file():
            return path
        exists = path.exists()
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}.") from None
    cause = "is not a regular file" if exists else "there is no such file"
    if path.name != str(source):
        raise InputError(f"{source}: {cause}.")
    return examples.path(path.name, f"{cause}, and no example has this name")
