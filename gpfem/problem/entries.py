"""Reading and replacing one entry of a key's value, such as model.beta.1.2.

Where one value stands for all components or axes, naming an entry makes it a list of that value
first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpfem.errors import InputError
from gpfem.problem.addresses import TRAP, Address
from gpfem.problem.keywords import Key, Mixture
from gpfem.problem.spec import Tables
from gpfem.problem.spin import SPINS
from gpfem.problem.tables.keys import declaration, flattened, listed, look_up
from gpfem.problem.text.typography import bare_word

_FRACTIONS = "model.fractions"

type _Steps = tuple[int | str, ...]
"""The way into a value: an index for each list, and a name for each table."""


@dataclass(frozen=True)
class Entry:
    """A part of a key's value, or all of it."""

    key: str
    whole: Any
    """The key's value, written out as a list if the entry needs that."""
    places: Sequence[_Steps]
    """Where the entry lies in `whole`. A matrix has it twice, and an axis is in every trap."""

    @property
    def value(self) -> Any:
        """The entry's present value, or None if it is not given."""
        return self._follow(self.whole, self.places[0])

    def replaced(self, value: Any) -> Any:
        """The key's whole value with `value` in the entry's places. `whole` is left as it is."""
        changed = self.whole
        if self.key == _FRACTIONS and self.places[0]:
            changed = _fractions_with_room_for(changed, self.value, value)
        for steps in self.places:
            self._follow(changed, steps)  # raises if there is no such entry
            changed = _with_part(changed, steps, value)
        return changed

    def _follow(self, whole: Any, steps: _Steps) -> Any:
        """The part of `whole` that the steps lead to. Raises InputError if a list lacks it."""
        if steps and whole is None:
            raise InputError(f"{self.key}: is not given, so set it as a whole, not one entry.")
        part = whole
        for step in steps:
            if isinstance(step, str):
                part = look_up(part, step)
            elif not isinstance(part, list):
                raise InputError(f"{self.key}: has no entry {step + 1}, since it is not a list.")
            elif not 0 <= step < len(part):
                raise InputError(
                    f"{self.key}: has no entry {step + 1}. They count from 1 to {len(part)}."
                )
            else:
                part = part[step]
        return part


def find_entry(tables: Tables, address: Address, takes_list: bool = False) -> Entry:
    """The entry of the tables at an address. `takes_list` says that it is to be set to a list."""
    key, indices = address.key, address.indices
    if address.component is not None:
        outer_key, _, name = key.rpartition(".")
        steps: _Steps = (address.component, name, *indices)
        return Entry(outer_key, _written_out(tables, outer_key), [steps])
    if not indices:
        return Entry(key, look_up(tables, key), [()])
    if key == TRAP:
        return _trap_entry(tables, address, takes_list)
    if declaration(key).mixture is not Mixture.MATRIX:
        return Entry(key, _written_out(tables, key), [indices])
    if len(indices) == 1 and not takes_list:
        raise InputError(f"{key}: an entry of a matrix takes two numbers, as in {key}.1.2.")
    return Entry(key, look_up(tables, key), [indices, indices[::-1]])


def _with_part(whole: Any, steps: _Steps, part: Any) -> Any:
    """A copy of `whole` with `part` where the steps lead. A name turns a formula into a table."""
    if not steps:
        return part
    step, further = steps[0], steps[1:]
    if isinstance(step, str):
        table = whole if isinstance(whole, dict) else {}
        return table | {step: _with_part(table.get(step), further, part)}
    entries = list(whole)
    entries[step] = _with_part(whole[step], further, part)
    return entries


def _fractions_with_room_for(fractions: list[Any], old: Any, new: Any) -> list[Any]:
    """The fractions, scaled so that they sum to 1 again once the entry `old` becomes `new`."""
    if not all(isinstance(number, int | float) for number in [new, *fractions]):
        return fractions  # the reader of [model] says what is wrong with them
    if not 0 < new < 1 or old >= 1:
        raise InputError(f"{_FRACTIONS}: an entry must lie between 0 and 1.")
    return [fraction * (1 - new) / (1 - old) for fraction in fractions]


def _component_count(tables: Tables) -> int:
    """The number of components: a spinor's, or the size of the matrix of their interactions."""
    spin = look_up(tables, "model.spin") or look_up(tables, "experiment.spin")
    if spin in SPINS:
        return 2 * int(spin) + 1
    sizes = [
        len(listed(value))
        for key, value in flattened(tables).items()
        if declaration(key).mixture is Mixture.MATRIX
    ]
    return max(sizes, default=1)


def _written_out(tables: Tables, key: str) -> Any:
    """The list that a key's value or default stands for. If there is none, the value as it is."""
    given = look_up(tables, key)
    if isinstance(given, list):
        return given
    count = _component_count(tables)
    if key == _FRACTIONS and (given is None or bare_word(str(given)) == "free"):
        return [1 / count] * count
    if given is None:
        return _default_list(declaration(key), count)
    if declaration(key).mixture is Mixture.ONE_OR_LIST:
        return [given] * count
    bounds = look_up(tables, "domain.bounds")
    if key == "discretization.cells" and isinstance(bounds, list):
        pairs = [pair for pair in bounds if isinstance(pair, list)]
        return [given] * max(len(pairs), 1)  # the one pair of an interval needs no outer brackets
    return given


def _default_list(declared: Key, count: int) -> list[Any] | None:
    """The list that a key stands for if left out of a mixture of `count`, or None."""
    if isinstance(declared.default, list):
        return declared.default
    # A word such as "auto" holds for the whole mixture, and cannot be an entry of its list.
    if declared.mixture is not None and isinstance(declared.default, int | float):
        return [declared.default] * count
    return None


def _trap_entry(tables: Tables, address: Address, takes_list: bool) -> Entry:
    """An entry of the trap, which is three frequencies for all components, or three for each."""
    trap, indices = look_up(tables, TRAP), address.indices
    each_has_own = any(isinstance(entry, list) for entry in listed(trap))
    if each_has_own and address.ends_in_axis and len(indices) == 1:
        return Entry(TRAP, trap, [(component, *indices) for component in range(len(trap))])
    names_component = len(indices) == 2 or takes_list
    if names_component and isinstance(trap, list) and not each_has_own:
        trap = [trap] * _component_count(tables)
    return Entry(TRAP, trap, [indices])
