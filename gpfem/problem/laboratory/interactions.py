"""The strengths of an experiment's interactions, in the bao convention. Any may change in time."""

import math

import numpy as np

from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.formulas.formula import Formula, applied
from gpfem.problem.formulas.operations import Operation
from gpfem.problem.laboratory.quantities import read_quantity
from gpfem.problem.laboratory.species import magnetic_moment
from gpfem.problem.laboratory.units import constant, joules_per_tesla, metres
from gpfem.problem.spec import Units
from gpfem.problem.tables.coefficients import CoefficientReader
from gpfem.problem.tables.keys import listed
from gpfem.problem.tables.table import Table

# The midpoint rule for Q₅ errs by about the inverse square of its number of points.
_Q5_POINTS = 10_000


def contact_strengths(
    scattering: np.ndarray, masses: np.ndarray, frozen: np.ndarray, units: Units
) -> np.ndarray:
    """The matrix β, from the scattering lengths in metres.

    The masses, and the frozen frequencies as [component, axis], are in the experiment's units.
    """
    beta = (
        2 * np.pi * units.atoms * scattering / units.length * np.add.outer(1 / masses, 1 / masses)
    )
    for squared_widths in 1 / (masses * frozen.T):
        beta = beta / (np.pi * np.add.outer(squared_widths, squared_widths)) ** 0.5
    return beta


def read_dipolar_length(
    table: Table, reader: CoefficientReader, mass: float
) -> tuple[str, Coefficient | None]:
    """The key that gives a_dd, and a_dd in metres."""
    if "dipolar_length" in table:
        if "magnetic_moment" in table:
            raise table.error("dipolar_length", "cannot be given with experiment.magnetic_moment.")
        return "dipolar_length", read_quantity("dipolar_length", metres, reader, table)
    own = next(filter(None, map(magnetic_moment, listed(table.filled.get("species", [])))), None)
    if "magnetic_moment" not in table and own is None:
        return "magnetic_moment", None
    moment = read_quantity("magnetic_moment", joules_per_tesla, reader, table, own)
    return "magnetic_moment", constant("mu_0") * moment**2 * mass / (
        12 * math.pi * constant("hbar") ** 2
    )


def lhy_strength(atoms: float, scattering: Coefficient, dipolar: Coefficient) -> Coefficient:
    """That of the quantum fluctuations, from the two lengths in ℓ."""
    ratio = dipolar / scattering if dipolar else 0.0
    q5 = applied(_Q5, ratio) if isinstance(ratio, Formula) else _q5(ratio)
    return 128 * math.sqrt(math.pi) / 3 * atoms**1.5 * scattering**2.5 * q5


def _q5(ratio: float) -> float:
    """The real part of Lima and Pelster's Q₅, at that a_dd/a."""
    cosines = (np.arange(_Q5_POINTS) + 0.5) / _Q5_POINTS
    return float(np.mean(np.maximum(1 + ratio * (3 * cosines**2 - 1), 0) ** 2.5))


def _q5_of_array(ratios: np.ndarray) -> np.ndarray:
    """Q₅ once for each distinct value, since many points may share a time."""
    distinct, places = np.unique(ratios, return_inverse=True)
    return np.array([_q5(ratio) for ratio in distinct])[places].reshape(np.shape(ratios))


_Q5 = Operation("Q5", _q5_of_array, takes_complex=False)
