"""Reading an experiment's quantities, whose numbers in real time may be formulas in brackets."""

from collections.abc import Callable

from gpfem.problem.drive import ANY_VALUE, Range
from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.formulas.parser import names_in
from gpfem.problem.laboratory.units import is_plain_quantity, split_bracketed, split_quantity
from gpfem.problem.tables.coefficients import CoefficientReader
from gpfem.problem.tables.table import Table
from gpfem.problem.text.wording import shown

type Conversion = Callable[[str, object], float]
"""From a dotted key and its quantity to SI units, as `metres` and `hertz` convert."""


def read_fixed_quantity(
    key: str, convert: Conversion, table: Table, default: str | None = None
) -> float:
    """A plain number with its unit, in SI units."""
    value = table.value(key, default)
    # The same text for "20Hz" and "20.0 Hz", so that stored problems compare equal.
    number, unit = split_quantity(f"{table.name}.{key}", value)
    table.record(key, f"{repr(number).removesuffix('.0')} {unit}")
    return convert(f"{table.name}.{key}", value)


def read_quantity(
    key: str,
    convert: Conversion,
    reader: CoefficientReader,
    table: Table,
    default: str | None = None,
    allowed: Range = ANY_VALUE,
) -> Coefficient:
    """A quantity in SI units. `allowed` is for one that changes: the caller checks a constant."""
    value, dotted_key = table.value(key, default), f"{table.name}.{key}"
    if reader.moment is None or not isinstance(value, str) or is_plain_quantity(value):
        return read_fixed_quantity(key, convert, table, default)
    if parts := split_bracketed(value):
        text, unit = parts
        table.record(key, f"{text} {unit}")
        number = reader.formula(dotted_key, text, allowed)
        if isinstance(number, Formula):
            return convert(dotted_key, f"1 {unit}") * number
        return convert(dotted_key, f"{number!r} {unit}")
    if "t" in names_in(value) or "(" in value:
        raise table.error(
            key,
            f"expected a formula in brackets and then a unit, as in '(100 - 2*t/ms) a0' or "
            f"'(20 + t/ms) Hz', not {shown(value)}.",
        )
    return read_fixed_quantity(key, convert, table, default)
