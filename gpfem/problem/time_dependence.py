"""Where a problem uses the time t, whether it may, and whether its values stay valid."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from gpfem.errors import InputError
from gpfem.problem.compare import comparable
from gpfem.problem.formulas.parser import names_in
from gpfem.problem.keywords import Kind
from gpfem.problem.laboratory.units import is_plain_quantity, split_bracketed
from gpfem.problem.spec import Moment, Problem
from gpfem.problem.tables.functions import takes_time
from gpfem.problem.tables.keys import declaration, flattened
from gpfem.problem.text.wording import shown

TABLES_OF_THE_EQUATION = ("model", "experiment", "parameters")


def require_valid_until(problem: Problem, until: float) -> None:
    """Refuses a coefficient or a parameter that is not finite, or leaves its range, in a run.

    `until` counts from the problem's start. The error names the key and the value of t.
    """
    for drive in problem.drives:
        drive.require_valid(until, problem.units.frequency if problem.units else None)


class Drives(NamedTuple):
    """The keys of a changed problem that hold a formula in t. A list may put its key in both."""

    new: list[str]
    kept: list[str]


def drives_after_change(before: Mapping[str, Any], after: Mapping[str, Any]) -> Drives:
    """Which formulas in t are new or have changed from one problem's tables to another's.

    A formula that only uses a parameter which was changing already follows that drive, and is no
    new one.
    """
    drives, old = Drives([], []), flattened(before)
    if "t" in after.get("parameters", {}):
        return drives
    for key, value in _of_the_equation(after).items():
        for old_entry, entry in _paired(old.get(key), value):
            if takes_time(entry) or "t" in names_used(key, entry):
                is_kept = comparable(key, entry) == comparable(key, old_entry)
                (drives.kept if is_kept else drives.new).append(key)
    return drives


def require_time_allowed(tables: Mapping[str, Any], moment: Moment | None) -> None:
    """Refuses a formula in t for a key that cannot change, or for a number outside real time."""
    parameters = tables.get("parameters", {})
    if "t" in parameters:
        return
    changing = {"t"} | {name for name, text in parameters.items() if "t" in names_in(str(text))}
    for key, value in _of_the_equation(tables).items():
        declared = declaration(key)
        for text in _texts(value):
            # In a plain quantity, t would be the tonne.
            if is_plain_quantity(text) or not names_in(text) & changing:
                continue
            if declared.constant_because:
                raise InputError(f"{key}: cannot be a formula in t. {declared.constant_because}")
            if moment is None and Kind.IN_TIME in declared.kind and "t" in names_in(text):
                raise InputError(
                    f"{key}: {shown(text)} depends on t, but a ground state needs a fixed value. "
                    "Only `gpfem evolve` has a time."
                )


def names_used(key: str, value: Any) -> set[str]:
    """The names in the formulas that a key's value holds, whether or not those are valid."""
    kind = declaration(key).kind
    if not kind & (Kind.FORMULA | Kind.IN_TIME):
        return set()
    formulas = list(_texts(value))
    if Kind.QUANTITY in kind:
        formulas = [parts[0] for parts in map(split_bracketed, formulas) if parts]
    return {name for formula in formulas for name in names_in(formula)}


def _of_the_equation(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The values that make the equation, by dotted key."""
    return flattened({name: tables.get(name, {}) for name in TABLES_OF_THE_EQUATION})


def _texts(value: Any) -> Iterator[str]:
    """The texts in a value, through any lists."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for entry in value:
            yield from _texts(entry)


def _paired(old: Any, new: Any) -> Iterator[tuple[Any, Any]]:
    """Each entry of `new`, after what stood in its place. One old value may stand for them all."""
    if not isinstance(new, list):
        yield old, new
        return
    is_alike = _depth(old) == _depth(new) and len(old) == len(new)
    for old_entry, entry in zip(old if is_alike else [old] * len(new), new, strict=True):
        yield from _paired(old_entry, entry)


def _depth(value: Any) -> int:
    """How deeply lists are nested in a value."""
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0
