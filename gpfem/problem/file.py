"""Reading a problem file."""

from contextlib import suppress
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


def names_a_problem(source: Path) -> bool:
    """Whether a path is meant as a problem file or an example, and not as a stored result."""
    with suppress(OSError):
        if source.exists():
            return not source.is_dir() and source.suffix != ".h5"
    return source.suffix.lower() == ".toml" or str(source).lower() in examples.names()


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
