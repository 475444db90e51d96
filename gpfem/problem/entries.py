"""One entry of a list or a matrix, named by numbers from 1 after its key: model.beta.1.2."""

import copy
from collections.abc import Sequence
from typing import Any

from gpfem.errors import InputError

_SYMMETRIC = ("model.beta", "experiment.scattering_length")


def split_places(written: str) -> tuple[str, list[int]]:
    """The key, and the places after it counted from 0."""
    names, places = written.split("."), list[int]()
    while len(names) > 2 and names[-1].strip().isdecimal():
        places.insert(0, int(names.pop()) - 1)
    return ".".join(names), places


def entry_of(key: str, given: Any, places: Sequence[int]) -> Any:
    for place in places:
        if not isinstance(given, list) or not 0 <= place < len(given):
            raise InputError(
                f"{key}: has no entry {place + 1}. It must be a list, whose entries count from 1."
            )
        given = given[place]
    return given


def with_entry(key: str, given: Any, places: Sequence[int], value: Any) -> Any:
    """A matrix stays symmetric, and the other fractions make room."""
    if not places:
        return value
    old, changed = entry_of(key, given, places), copy.deepcopy(given)
    if key == "model.fractions" and all(isinstance(n, int | float) for n in [value, *given]):
        if not 0 < value < 1 or old >= 1:
            raise InputError(f"{key}: an entry must lie between 0 and 1.")
        changed = [fraction * (1 - value) / (1 - old) for fraction in given]
    for path in [places, places[::-1]][: 1 + (key in _SYMMETRIC)]:
        entry_of(key, changed, path)
        entry_of(key, changed, path[:-1])[path[-1]] = value
    return changed
