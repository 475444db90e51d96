"""The algebra of a spin F, whose 2F + 1 components run from m = F down to −F.

With the spin matrices f_k, the spin densities are F_k = u†f_k u.
"""

from functools import cache

import numpy as np

from gpfem.problem.formulas.formula import Amplitude, Density, Formula, applied
from gpfem.problem.formulas.operations import FUNCTIONS

SPINS = (1, 2)
SPIN_DENSITIES = ("Fx", "Fy", "Fz")


def projections(spin: int) -> np.ndarray:
    """The m of each component."""
    return np.arange(spin, -spin - 1, -1.0)


@cache
def spin_matrices(spin: int) -> np.ndarray:
    """f_x, f_y and f_z, as [axis, component, component]."""
    lower = projections(spin)[1:]
    raising = np.diag(np.sqrt(spin * (spin + 1) - lower * (lower + 1)), 1)
    return np.array(
        [(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(projections(spin))]
    )


def spin_density(values: np.ndarray) -> np.ndarray:
    """F_x, F_y and F_z as [axis, ...], from a spinor's amplitudes as [component, ...]."""
    along_x, _, along_z = spin_matrices(len(values) // 2).real
    raised = np.tensordot(2 * along_x.diagonal(1), values[:-1].conj() * values[1:], 1)
    along = np.tensordot(along_z.diagonal(), values.real**2 + values.imag**2, 1)
    return np.array([raised.real, raised.imag, along])


def spin_formulas(spin: int | None) -> dict[str, Formula]:
    """The formulas for which `Fx`, `Fy` and `Fz` stand; none without a spin."""
    if spin is None:
        return {}
    along_x, along_y, _ = spin_matrices(spin)
    raised = sandwich((along_x + 1j * along_y).real)
    formulas = _part("real", raised), _part("imag", raised), weighted_density(projections(spin))
    return dict(zip(SPIN_DENSITIES, formulas, strict=True))


def weighted_density(weights: np.ndarray) -> Formula:
    """Σⱼ weightⱼ |uⱼ|²."""
    return _combination({Formula.of(Density(j)): weight for j, weight in enumerate(weights)})


def sandwich(matrix: np.ndarray, axis: int | None = None) -> Formula:
    """u† matrix u, or with an `axis`, u† matrix p u for the momentum along that."""
    return _combination(
        {
            _part("conj", Formula.of(Amplitude(j))) * Formula.of(Amplitude(k, axis)): weight
            for (j, k), weight in np.ndenumerate(matrix)
        }
    )


def _combination(weights: dict[Formula, complex]) -> Formula:
    """The sum of the formulas times their weights, of which some must not be 0."""
    summands = [
        formula if weight == 1 else Formula.of(weight) * formula
        for formula, weight in weights.items()
        if weight
    ]
    return sum(summands[1:], summands[0])


def _part(function: str, formula: Formula) -> Formula:
    return applied(FUNCTIONS[function], formula)
