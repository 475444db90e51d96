"""Pieces of error messages."""

import difflib
import reprlib
from collections.abc import Iterable

_SHORT = reprlib.Repr(maxlevel=3, maxstring=70, maxother=70)


def shown(value: object) -> str:
    """A value as a message quotes it, cut short if it is long."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and value.bit_length() > 1000:
        return "a number with hundreds of digits"
    return _SHORT.repr(value)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or nothing if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""


def choices(word: str, known: Iterable[str]) -> str:
    """The suggestion for an unknown word, followed by all the known ones."""
    names = list(known)
    return f"{suggestion(word, names)} Choose from: {', '.join(names)}."
