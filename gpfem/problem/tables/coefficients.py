"""Reading a number that in real time may be a formula in t."""

from collections.abc import Mapping

from gpfem.errors import InputError
from gpfem.problem.drive import ANY_VALUE, POSITIVE, Drive, Range
from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.formulas.parser import parse_formula
from gpfem.problem.spec import Moment
from gpfem.problem.tables.table import LARGEST, Table
from gpfem.problem.text.typography import plain_mathematics
from gpfem.problem.text.wording import shown

# By table, where a dependence on position belongs.
_PLACE_FOR_COORDINATES = {
    "model": "For a coefficient that varies in space, use [model.terms].",
    "experiment": "Only experiment.potential may vary in space, or [model.terms] in a [model].",
    "parameters": "Write the coordinate in the potential, or in an entry of [model.terms].",
}


def parse_coefficient(key: str, text: str, constants: Mapping[str, Coefficient]) -> Coefficient:
    """A formula in t, or its value if it does not depend on t."""
    formula = parse_formula(key, text, constants, allow_time=True)
    if coordinates := sorted(formula.names - {"t"}):
        raise InputError(
            f"{key}: may depend on t, but not on {' and '.join(coordinates)}. "
            f"{_PLACE_FOR_COORDINATES[key.partition('.')[0]]}"
        )
    if formula.number is None:
        return formula
    if not abs(formula.number) <= LARGEST:  # written so that NaN fails too
        raise InputError(
            f"{key}: must be finite and within ±{LARGEST:g}, which {shown(text)} is not."
        )
    return float(formula.number)


class CoefficientReader:
    """Reads the coefficients of one problem, and collects those that change as `drives`.

    Only with a `moment` does it take formulas. They may use the `constants`.
    """

    def __init__(self, constants: Mapping[str, Coefficient], moment: Moment | None) -> None:
        self.constants, self.moment = constants, moment
        self.drives: list[Drive] = []
        for name, value in constants.items():
            if isinstance(value, Formula):
                self._add_drive(f"parameters.{name}", value, ANY_VALUE)

    @property
    def clock(self) -> float:
        """The value of t at the problem's start."""
        return self.moment.time if self.moment else 0.0

    def number(self, key: str, table: Table, allowed: Range = ANY_VALUE) -> Coefficient:
        """The value of a key without units, which is recorded in the table."""
        value = table.value(key)
        if self.moment is None or not isinstance(value, str):
            return _plain_number(table, key, allowed)
        table.record(key, plain_mathematics(value))
        coefficient = self.formula(f"{table.name}.{key}", value, allowed)
        if isinstance(coefficient, Formula):
            return coefficient
        return _plain_number(Table(table.name, {key: coefficient}), key, allowed)

    def formula(self, key: str, text: str, allowed: Range) -> Coefficient:
        """The value of a formula under a dotted key. A constant's range is left to the caller."""
        coefficient = parse_coefficient(key, text, self.constants)
        if isinstance(coefficient, Formula):
            self._add_drive(key, coefficient, allowed)
        return coefficient

    def _add_drive(self, key: str, formula: Formula, allowed: Range) -> None:
        drive = Drive(key, formula, allowed, self.clock)
        drive.require_valid(duration=0)
        self.drives.append(drive)


def _plain_number(table: Table, key: str, allowed: Range) -> float:
    if allowed is POSITIVE:
        return table.positive(key)
    return table.number(key, minimum=allowed.minimum)
