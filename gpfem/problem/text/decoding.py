"""From a file on disk to TOML values, however an editor saved it."""

import codecs
import re
import stat
import tomllib
from pathlib import Path
from typing import Any

from gpfem.errors import InputError
from gpfem.problem.text.typography import plain_signs
from gpfem.problem.text.wording import shown

MAX_FILE_BYTES = 1_000_000
# The memory that tomllib takes grows with the square of the number of parts in a dotted key.
_MAX_DOTS = 5000

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PIECE = re.compile(
    r"""
      (?P<comment> \#.* )
    | (?P<verbatim> "{3} (?s:.*?) (?:"{3,5}|\Z) | '{3} (?s:.*?) (?:'{3,5}|\Z) | '[^'\n]*'? )
    | ["“”„] (?P<double> (?:[^"“”\\\n]|\\.)*+ ) (?P<double_end> ["“”]? )
    | [‘’‚] (?P<single> [^'‘’\n]* ) (?P<single_end> ['‘’]? )
    | (?P<code> [^\#"“”„'‘’‚]+ )
    """,
    re.VERBOSE,
)
_BOOLEAN = re.compile(r"= *(true|false)\b", re.IGNORECASE)
_HINTS = {
    r"= *[-+]?\d+,\d": "Write numbers with a decimal point and no separator of thousands.",
    r"[=,\[] *[-+]?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side.",
    r'"[^"]*\\': "Write paths with forward slashes.",
    r"= *(?!true|false)[^\W\d]|= *[-+.\d]+ *[^-+.\d\seE_]": (
        "Words, formulas and quantities with units need quotes."
    ),
}


def regular_file_size(path: Path) -> int:
    """Raises OSError for anything else, since reading a pipe or a device may never end."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise OSError(None, "it is not a regular file")
    return status.st_size


def read_text(path: Path) -> str:
    """The text of a problem file, with Unix line ends."""
    try:
        if regular_file_size(path) > MAX_FILE_BYTES:
            raise InputError(f"{path}: a problem file may have at most {MAX_FILE_BYTES:,} bytes.")
        with path.open("rb") as stream:
            text = _decode(stream.read(MAX_FILE_BYTES))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: is not valid {error.encoding} text. Save it as UTF-8.") from None
    text = text.rstrip("\0\x1a")  # padding, and the end mark of DOS
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. A problem file is plain text, in TOML.")
    return re.sub(r"\r+\n|\r+", lambda ends: "\n" * (ends[0].count("\n") or len(ends[0])), text)


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    """Parses TOML that may have curly quotes and pasted signs. Errors start with `origin`."""
    text = _PIECE.sub(_plain_piece, text)
    if text.count(".") > _MAX_DOTS:
        raise InputError(f"{origin}: has more than {_MAX_DOTS} dots outside its comments.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{origin}: not valid TOML: {error}.{_culprit(text, error)}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{origin}: a value is nested too deeply or is too long.") from None


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    # In UTF-16, every other byte of mostly ASCII text is zero.
    even_zeros, odd_zeros = data[::2].count(0), data[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(data) / 8:
        return data.decode("utf-16-be" if even_zeros > odd_zeros else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Another code page garbles only comments, or gives signs that are refused by name.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _plain_piece(piece: re.Match[str]) -> str:
    """Leaves the inside of strings alone: a file's name may hold any sign."""
    if piece["code"] is not None:
        return _BOOLEAN.sub(lambda match: match[0].lower(), plain_signs(piece["code"]))
    if piece["double"] is not None:
        return '"' + piece["double"] + ('"' if piece["double_end"] else "")
    if piece["single"] is not None:
        return "'" + piece["single"] + ("'" if piece["single_end"] else "")
    return piece["verbatim"] or ""


def _culprit(text: str, error: tomllib.TOMLDecodeError) -> str:
    """The line that tomllib stopped at, and the usual cause."""
    place = re.search(r"at line (\d+)", str(error))
    lines = text.split("\n")
    line = (lines[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]).strip()
    hints = (f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line[:200]))
    return f" The line reads {shown(line)}.{next(hints, '')}"
