"""An experiment's spinor: from scattering lengths by total spin to the interactions' strengths.

Two atoms of total spin S scatter with the length a_S. The lengths that stand for `beta`,
`spin_exchange` and `singlet` are combinations of those.
"""

from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.laboratory.quantities import read_quantity
from gpfem.problem.laboratory.units import hertz, metres
from gpfem.problem.tables.coefficients import CoefficientReader
from gpfem.problem.tables.spinor import ZEEMAN_KEYS, read_magnetization
from gpfem.problem.tables.table import Table
from gpfem.problem.terms.spinor import Spinor

_KEY = "scattering_length"
_EXAMPLES = {
    1: '{0 = "101.8 a0", 2 = "100.4 a0"}',
    2: '{0 = "87.9 a0", 2 = "91.3 a0", 4 = "99.0 a0"}',
}


def spinor_of_experiment(
    table: Table, reader: CoefficientReader, spin: int, per_metre: Coefficient, per_hertz: float
) -> tuple[Spinor, Coefficient]:
    """The spinor, and in metres the scattering length that does not depend on the spin.

    The two factors turn a scattering length and a frequency into coefficients.
    """
    lengths = _lengths_by_total_spin(table, reader, spin)
    singlet: Coefficient = 0.0
    if spin == 1:
        a0, a2 = lengths
        contact, exchange = (a0 + 2 * a2) / 3, (a2 - a0) / 3
    else:
        a0, a2, a4 = lengths
        contact, exchange = (4 * a2 + 3 * a4) / 7, (a4 - a2) / 7
        singlet = per_metre * (a0 - a2 + 3 * exchange)
    linear, quadratic = (
        per_hertz * read_quantity(key, hertz, reader, table) for key in ZEEMAN_KEYS
    )
    magnetization = read_magnetization(table, spin)
    spinor = Spinor(spin, per_metre * exchange, singlet, linear, quadratic, (), magnetization)
    return spinor, contact


def _lengths_by_total_spin(table: Table, reader: CoefficientReader, spin: int) -> list[Coefficient]:
    """In metres, for S = 0, 2 and so on."""
    by_spin = table.inner(_KEY, f"{_EXAMPLES[spin]}, by the total spin of two atoms")
    total_spins = [str(total) for total in range(0, 2 * spin + 1, 2)]
    if set(by_spin.given) != set(total_spins):
        raise table.error(
            _KEY,
            f"with spin {spin} it needs a length for each total spin {', '.join(total_spins)}, and "
            f"no other, as in {_EXAMPLES[spin]}.",
        )
    return [read_quantity(total, metres, reader, by_spin) for total in total_spins]
