"""The built-in problem files."""

from pathlib import Path

from gpfem.errors import InputError
from gpfem.problem.text.wording import choices

_FOLDER = Path(__file__).parent.parent / "examples"


def names() -> dict[str, str]:
    """Each example's name, with the first line of its opening comment."""
    return {
        name: file.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for name, file in _files().items()
    }


def text(name: str) -> str:
    """An example, with its comments."""
    return path(name, "there is no such example").read_text(encoding="utf-8")


def path(name: str, complaint: str) -> Path:
    """The file of an example. For an unknown name, the error opens with `complaint`."""
    files = _files()
    if name.lower() not in files:
        raise InputError(f"{name}: {complaint}.{choices(name, files)}")
    return files[name.lower()]


def _files() -> dict[str, Path]:
    return {file.stem: file for file in sorted(_FOLDER.glob("*.toml"))}
