"""One entry of a list or a matrix, named after its key: model.beta.1.2, or trap_frequencies.x.

Numbers count from 1. Where one value stands for all components or axes, naming an entry makes it a
list of that value first.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpfem.errors import InputError
from gpfem.problem.tables.keys import listed, look_up

TRAP = "experiment.trap_frequencies"
_AXES = ("x", "y", "z")
_SYMMETRIC = ("model.beta", "experiment.scattering_length")
# The keys of which one value may serve all components, and what stands for one that is left out.
_SHARED = {
    "model.potential": None,
    "model.omega": 0.0,
    "experiment.species": None,
    "experiment.mass": None,
    "experiment.potential": 0,
    "solver.initial": None,
}


def split_places(written: str) -> tuple[str, list[str]]:
    """The key, and the numbers after it; for the trap, the last may be an axis."""
    names, places = [name.strip() for name in written.split(".")], list[str]()
    if names[-1].lower() in _AXES and ".".join(names[:2]).lower() == TRAP:
        places.append(names.pop().lower())
    while len(names) > 2 and names[-1].isdecimal():
        places.insert(0, names.pop())
    return ".".join(names), places


@dataclass(frozen=True)
class Entry:
    """What a key and the places after it name. With no place that is the key's whole value."""

    key: str
    whole: Any
    """The key's value, written out as far as the places reach."""
    paths: list[list[int]]
    """The indices into `whole`; several if the name stands for an entry of each component."""

    @property
    def value(self) -> Any:
        return self._at(self.whole, self.paths[0])

    def replaced(self, value: Any) -> Any:
        """The key's new value. A matrix stays symmetric, and the other fractions make room."""
        if self.paths == [[]]:
            return value
        old, changed = self.value, copy.deepcopy(self.whole)
        if self.key == "model.fractions" and all(
            isinstance(number, int | float) for number in [value, *changed]
        ):
            if not 0 < value < 1 or old >= 1:
                raise InputError(f"{self.key}: an entry must lie between 0 and 1.")
            changed = [fraction * (1 - value) / (1 - old) for fraction in changed]
        for path in self.paths:
            self._at(changed, path)
            self._at(changed, path[:-1])[path[-1]] = value
        return changed

    def _at(self, whole: Any, path: Sequence[int]) -> Any:
        if path and whole is None:
            raise InputError(f"{self.key}: is not given, so set it as a whole, not one entry.")
        for index in path:
            if not isinstance(whole, list):
                raise InputError(f"{self.key}: has no entry {index + 1}, since it is not a list.")
            if not 0 <= index < len(whole):
                raise InputError(
                    f"{self.key}: has no entry {index + 1}. They count from 1 to {len(whole)}."
                )
            whole = whole[index]
        return whole


def find_entry(
    tables: Mapping[str, Any], key: str, places: Sequence[str], takes_list: bool = False
) -> Entry:
    """`takes_list` says that the entry is about to be set to a list."""
    if not places:
        return Entry(key, look_up(tables, key), [[]])
    path = [_AXES.index(place) if place in _AXES else int(place) - 1 for place in places]
    if key == TRAP:
        return _trap_entry(tables, path, places[-1] in _AXES, takes_list)
    if key in _SYMMETRIC and len(path) == 1 and not takes_list:
        raise InputError(f"{key}: an entry of a matrix takes two numbers, as in {key}.1.2.")
    paths = [path, path[::-1]] if key in _SYMMETRIC else [path]
    return Entry(key, _as_list(tables, key), paths)


def _component_count(tables: Mapping[str, Any]) -> int:
    return max(len(listed(look_up(tables, key))) for key in _SYMMETRIC)


def _as_list(tables: Mapping[str, Any], key: str) -> Any:
    """The list that a key's value, or its default, stands for. Anything else as it is."""
    given, count = look_up(tables, key), _component_count(tables)
    if given is None:
        defaults = {
            "model.fractions": [1 / count] * count,
            "model.masses": [1.0] * count,
            "model.dipole_axis": [0, 0, 1],
            "experiment.dipole_axis": [0, 0, 1],
        }
        given = (_SHARED | defaults).get(key)
    if given is None or isinstance(given, list):
        return given
    if key in _SHARED:
        return [given] * count
    if key == "discretization.cells" and isinstance(box := look_up(tables, "domain.bounds"), list):
        return [given] * max(1, sum(isinstance(pair, list) for pair in box))
    return given


def _trap_entry(
    tables: Mapping[str, Any], path: list[int], names_axis: bool, takes_list: bool
) -> Entry:
    """The trap is three frequencies for all components, or three for each."""
    trap = look_up(tables, TRAP)
    is_nested = any(isinstance(entry, list) for entry in listed(trap))
    if is_nested and names_axis and len(path) == 1:
        return Entry(TRAP, trap, [[component, *path] for component in range(len(trap))])
    if isinstance(trap, list) and not is_nested and (len(path) == 2 or takes_list):
        trap = [list(trap) for _ in range(_component_count(tables))]
    return Entry(TRAP, trap, [path])
