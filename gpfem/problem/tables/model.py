"""The `[model]` table, and its conversion from the user's convention to henning."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpfem.problem.keywords import COUPLINGS
from gpfem.problem.spec import Domain, Equation, Potential
from gpfem.problem.tables.functions import (
    finite,
    holds_python_function,
    read_formula,
    read_python_function,
    require_dimension,
)
from gpfem.problem.tables.samples import read_sampled
from gpfem.problem.tables.table import Table

TO_HENNING = {"henning": 1.0, "bao": 2.0}
"""The factor on V, Ω and each coupling."""

SI_ADVICE = (
    "[model] has no units, with ħ = m = 1. For a problem in SI or laboratory units, "
    "use [experiment]."
)
# An atom's energies in joules lie near 1e-30, and its β in J m³ near 1e-50.
_SMALL_AS_IN_SI = 1e-15


def looks_like_si(equation: Equation, potential: float, kinetic: float) -> bool:
    """From the largest |V| in a region, and the kinetic energy of a cloud that fills it."""
    sizes = *(np.abs(value).max() for value in equation.couplings.values()), potential / kinetic
    return 0 < max(sizes) < _SMALL_AS_IN_SI


def implied_dimension(table: Table, parameters: Mapping[str, float]) -> int | None:
    """The dimension of free space that the potential suggests. A Python function suggests none."""
    if holds_python_function(table, "potential"):
        return None
    if isinstance(table.value("potential"), dict):
        raise table.error("potential", "samples need a [domain] that lies within their bounds.")
    variables = read_formula(table, "potential", parameters).variables
    if not variables:
        raise table.error("potential", "a constant holds no cloud together. Add a [domain].")
    return max({"x": 1, "y": 2, "r": 2, "z": 3}[variable] for variable in variables)


def read_model(
    table: Table,
    parameters: Mapping[str, float],
    domain: Domain,
    dimension: int,
    samples: np.ndarray | None,
) -> Equation:
    if "convention" not in table:
        raise table.error(
            "convention",
            "is required, since the two differ by factors of 2. Choose "
            "'henning' for E = ½∫ |∇u|² + V|u|² + … or 'bao' for E = ∫ ½|∇u|² + V|u|² + ….",
        )
    convention = table.word("convention", TO_HENNING)
    factor = TO_HENNING[convention]
    potential = _potential(table, parameters, domain, dimension, samples, factor)
    beta, omega = table.number("beta"), table.number("omega", 0.0)
    if beta < 0:
        raise table.error("beta", f"is {beta:g}, but attraction (β < 0) is not supported.")
    if omega != 0 and dimension == 1:
        raise table.error("omega", "must be 0 in 1D, where nothing can rotate.")
    couplings: dict[str, Any] = {"beta": np.array([[factor * beta]])}
    for key in filter(table.__contains__, COUPLINGS):
        if value := table.number(key, minimum=COUPLINGS[key]["least"]):
            couplings[key] = factor * value
    return Equation(convention, potential, factor * omega, couplings)


def _potential(
    table: Table,
    parameters: Mapping[str, float],
    domain: Domain,
    dimension: int,
    samples: np.ndarray | None,
    factor: float,
) -> Potential:
    key = "model.potential"
    if holds_python_function(table, "potential"):
        function = read_python_function(table, "potential")
        return Potential(finite(key, function, float, factor), False, "a Python function")
    if isinstance(table.value("potential"), dict):
        source = table.inner("potential", '{file = "v.npy", bounds = [[-6, 6], [-6, 6]]}')
        function, spline = read_sampled(source, domain, dimension, samples)
        description = (
            f"{'×'.join(map(str, spline.samples.shape))} samples from {source.path('file').name}"
        )
        return Potential(finite(key, function, float, factor), False, description, spline)
    formula = read_formula(table, "potential", parameters)
    require_dimension(key, formula, dimension)
    description = str(table.filled["potential"])
    return Potential(finite(key, formula, float, factor), formula.smooth, description)
