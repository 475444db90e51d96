"""An experiment's harmonic trap: its frequencies, the unit that they set, and its potential."""

import math
from collections.abc import Sequence

import numpy as np

from gpfem.problem.drive import NOT_NEGATIVE, POSITIVE
from gpfem.problem.equation import TO_HENNING
from gpfem.problem.field import Field
from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.formulas.parser import parse_formula
from gpfem.problem.laboratory.quantities import read_quantity
from gpfem.problem.laboratory.units import constant, hertz
from gpfem.problem.spec import Moment
from gpfem.problem.tables.coefficients import CoefficientReader
from gpfem.problem.tables.functions import formula_field, read_formula, require_dimension
from gpfem.problem.tables.keys import listed
from gpfem.problem.tables.table import Table

type ExtraPotential = tuple[Formula, str]
"""The formula of `experiment.potential`, and its text."""

# ℓ in metres, where there is no trap to set it.
_FREE_LENGTH = 1e-6


def read_traps(
    table: Table, reader: CoefficientReader, count: int, dimension: int
) -> list[list[Coefficient]]:
    """The frequencies in Hz, as [component, axis]."""
    key = "trap_frequencies"

    def read(entry: Table) -> list[Coefficient]:
        values = entry.value(key)
        if not isinstance(values, list) or len(values) != 3:
            raise entry.error(
                key, 'expected three, along x, y and z, as in ["20 Hz", "20 Hz", "200 Hz"].'
            )
        ranges = iter([NOT_NEGATIVE] * dimension + [POSITIVE] * (3 - dimension))
        frequencies = entry.each(
            key, 3, lambda axis: read_quantity(key, hertz, reader, axis, allowed=next(ranges))
        )
        if any(not isinstance(each, Formula) and each < 0 for each in frequencies):
            raise entry.error(key, "cannot be negative.")
        if 0 in frequencies[dimension:]:
            raise entry.error(
                key,
                f"must be positive along {' and '.join('xyz'[dimension:])}, where the geometry "
                f"'quasi-{dimension}d' has the trap freeze the cloud.",
            )
        return frequencies

    is_nested = any(isinstance(entry, list) for entry in listed(table.value(key)))
    return table.each(key, count, read) if is_nested else [read(table)] * count


def reference_frequency(trap: np.ndarray, mass: float, dimension: int) -> float:
    """The unit of frequency in Hz, from the first component's trap and mass."""
    for some in trap[: min(dimension, 2)], trap:
        if some.any():
            return float(some[some > 0].min())
    return free_frequency(mass)


def free_frequency(mass: float) -> float:
    """The unit of frequency in Hz where there is no trap."""
    return constant("hbar") / (2 * math.pi * mass * _FREE_LENGTH**2)


def read_extra_potential(
    reader: CoefficientReader, dimension: int, table: Table
) -> ExtraPotential | None:
    if "potential" not in table:
        return table.record("potential", None)
    formula = read_formula(table, "potential", reader.constants, allow_time=bool(reader.moment))
    require_dimension("experiment.potential", formula, dimension)
    return formula, str(table.filled["potential"])


def trap_potential(
    ratios: Sequence[Coefficient], mass: float, extra: ExtraPotential | None, moment: Moment | None
) -> Field:
    """V for one component, from its frequencies and its mass in the experiment's units."""
    key, factor = "experiment.potential", TO_HENNING["bao"]
    by_name = {f"ω{axis}": ratio for axis, ratio in zip("xyz", ratios, strict=False)}
    trap = parse_formula(key, _harmonic_trap(ratios, mass, digits=17), by_name)
    description = _harmonic_trap(ratios, mass, digits=6)
    if extra is None:
        return formula_field(key, trap, moment, factor, description)
    return formula_field(key, trap + extra[0], moment, factor, f"{description} + ({extra[1]})")


def _harmonic_trap(ratios: Sequence[Coefficient], mass: float, digits: int) -> str:
    """Its formula, in which a frequency that changes has the name ωx, ωy or ωz."""
    squares = []
    for axis, ratio in zip("xyz", ratios, strict=False):
        if isinstance(ratio, Formula):
            squares.append(f"(ω{axis}*{axis})^2")
        else:
            squares.append(f"{axis}^2" if ratio == 1 else f"({ratio:.{digits}g}*{axis})^2")
    return f"{mass / 2:.{digits}g} * ({' + '.join(squares)})"
