"""What stands before the = of `--set` and `--vary`: a key, or one entry of its value."""

from dataclasses import dataclass

from gpfem.errors import InputError
from gpfem.problem.keywords import TABLES
from gpfem.problem.spec import Tables
from gpfem.problem.tables.keys import declaration, known_name, look_up, tables_with_key
from gpfem.problem.text.wording import suggestion

TRAP = "experiment.trap_frequencies"
_AXES = ("x", "y", "z")


@dataclass(frozen=True)
class Address:
    """A key and the entry of it that is meant. Indices count from 0 here, and from 1 as written.

    model.beta.1.2                   key "model.beta", indices (0, 1)
    model.potential.2.file           key "model.potential.file", component 1
    experiment.trap_frequencies.z    key TRAP, indices (2,), ends_in_axis
    """

    key: str
    """The dotted key without any numbers, spelled as in normalised tables."""
    indices: tuple[int, ...] = ()
    """The entry of the key's list or matrix; none for the whole value."""
    component: int | None = None
    """For an inner key of a list of tables: which table."""
    ends_in_axis: bool = False
    """Whether the last index was written as x, y or z."""


def parse_address(tables: Tables, written: str) -> Address:
    """The address that the user wrote. A name alone stands for a parameter of `tables`."""
    names = [name.strip() for name in written.split(".")]
    if len(names) == 1:
        return Address(_parameter_key(tables, names[0]))

    # The first two names are a table and its key, so numbers can only come after them.
    outer_key = ".".join(names[:2]).lower()
    indices = []
    ends_in_axis = outer_key == TRAP and names[-1].lower() in _AXES
    if ends_in_axis:
        indices.append(_AXES.index(names.pop().lower()))
    # In a table by total spin, a number is a name.
    last_key = 3 if isinstance(look_up(tables, outer_key), dict) else 2
    while len(names) > last_key and names[-1].isdecimal():
        indices.insert(0, int(names.pop()) - 1)
    component = None
    if len(names) > 3 and names[2].isdecimal() and declaration(outer_key).inner:
        component = int(names.pop(2)) - 1
    return Address(_dotted_key(names), tuple(indices), component, ends_in_axis)


def _parameter_key(tables: Tables, name: str) -> str:
    """The dotted key of a parameter, which `tables` must have."""
    parameters = tables.get("parameters", {})
    if name in parameters:
        return f"parameters.{name}"
    if homes := tables_with_key(name.lower()):
        hint = f" Did you mean '{homes[0]}.{name.lower()}'?"
    else:
        hint = suggestion(name, parameters)
    raise InputError(f"{name}: expected table.key or the name of a parameter.{hint}")


def _dotted_key(names: list[str]) -> str:
    """The names checked and joined by dots: in lower case, except for one that the user chose."""
    key = known_name(names[0], "", TABLES)
    for position, name in enumerate(names[1:], start=1):
        declared = declaration(key)
        is_last = position == len(names) - 1
        if declared.user_named is not None and is_last:
            key += f".{name}"
        elif declared.inner:
            key += "." + known_name(name, f"{key}.", declared.inner)
        else:
            raise InputError(f"{'.'.join(names)}: unknown key. {key} has no such part.")
    return key
