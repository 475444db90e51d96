"""The keys of a spinor: all those of `[model]`, and those that `[experiment]` shares with it."""

from collections.abc import Iterable

from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.spin import SPINS
from gpfem.problem.tables.coefficients import CoefficientReader
from gpfem.problem.tables.table import Table
from gpfem.problem.terms.spinor import Spinor
from gpfem.problem.text.wording import shown

ZEEMAN_KEYS = ("linear_zeeman", "quadratic_zeeman")

_NEED_A_SPIN = ("spin_exchange", "singlet", *ZEEMAN_KEYS, "spin_orbit", "magnetization")
# A magnetisation that was computed, as in a sweep, may miss a whole number by this.
_ROUNDING = 1e-12


def read_spin(table: Table) -> int | None:
    """F, or None if the atoms have no spin."""
    if "spin" not in table:
        for key in _NEED_A_SPIN:
            if key in table:
                raise table.error(key, f"is for a spinor, and so needs {table.name}.spin = 1 or 2.")
        return None
    spin = table.as_number("spin", table.value("spin"))
    if spin not in SPINS:
        raise table.error(
            "spin", f"must be 1 or 2, not {spin:g}. Any other components make a mixture."
        )
    return table.record("spin", int(spin))


def read_magnetization(table: Table, spin: int) -> float | None:
    """The fixed ∫ F_z, or None if it is free."""
    if "magnetization" not in table:
        return None
    if isinstance(table.value("magnetization"), str):
        table.word("magnetization", ["free"])
        return None
    magnetization = table.number("magnetization")
    if abs(magnetization - round(magnetization)) < _ROUNDING:
        magnetization = float(round(magnetization))
    if abs(magnetization) > spin:
        raise table.error(
            "magnetization",
            f"is the mean of m over the atoms, so with spin {spin} it must lie between −{spin} and "
            f"{spin}, not at {magnetization:.12g}.",
        )
    return magnetization


def refuse_with_spin(table: Table, keys: Iterable[str], advice: str) -> None:
    for key in keys:
        if key in table:
            raise table.error(key, f"cannot be given with {table.name}.spin. {advice}")


def read_spinor(
    table: Table, reader: CoefficientReader, dimension: int, factor: float
) -> Spinor | None:
    """That of a `[model]`, if it has a spin. The `factor` converts to the henning convention."""
    spin = read_spin(table)
    if spin is None:
        return None
    if isinstance(table.value("beta"), list):
        raise table.error(
            "beta",
            "must be one number with model.spin, not a matrix. What depends on the spin is "
            "model.spin_exchange, and for spin 2 model.singlet.",
        )
    refuse_with_spin(
        table, ["fractions"], "Collisions change them. Fix model.magnetization instead."
    )
    refuse_with_spin(table, ["rabi"], 'Write a field in [model.terms], as in rf = "0.5 * Fx".')
    if spin == 1 and "singlet" in table:
        raise table.error(
            "singlet", "is for spin 2. With spin 1, beta and spin_exchange describe all collisions."
        )

    def number(key: str, entry: Table = table) -> Coefficient:
        return factor * reader.number(key, entry)

    spin_orbit = []
    if "spin_orbit" in table:
        given = table.value("spin_orbit")
        if not isinstance(given, list) or len(given) != dimension:
            raise table.error(
                "spin_orbit",
                f"expected a list of {dimension}, one for each axis of this {dimension}D problem, "
                f"not {shown(given)}.",
            )
        spin_orbit = table.each("spin_orbit", dimension, lambda entry: number("spin_orbit", entry))
    return Spinor(
        spin,
        spin_exchange=number("spin_exchange"),
        singlet=number("singlet") if spin == 2 else 0.0,
        linear_zeeman=number("linear_zeeman"),
        quadratic_zeeman=number("quadratic_zeeman"),
        spin_orbit=spin_orbit,
        magnetization=read_magnetization(table, spin),
    )
