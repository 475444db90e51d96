"""The `[model]` table, and its conversion from the user's convention to henning."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gpfem.problem.keywords import COUPLINGS
from gpfem.problem.spec import (
    Box,
    Component,
    Dipoles,
    Domain,
    Equation,
    FreeSpace,
    Moment,
    Potential,
)
from gpfem.problem.tables.functions import (
    changing,
    finite,
    holds_python_function,
    one_time_at_once,
    read_formula,
    read_python_function,
    require_dimension,
    takes_time,
)
from gpfem.problem.tables.samples import read_sampled
from gpfem.problem.tables.table import Table
from gpfem.problem.text.wording import shown

TO_HENNING = {"henning": 1.0, "bao": 2.0}
"""The factor on V, Ω and each coupling."""

SI_ADVICE = (
    "[model] has no units, with ħ = m = 1. For a problem in SI or laboratory units, "
    "use [experiment]."
)
# An atom's energies in joules lie near 1e-30, and its β in J m³ near 1e-50.
_SMALL_AS_IN_SI = 1e-15
# Lets thirds be typed with six digits.
_SUM_OF_FRACTIONS = 2e-6


def looks_like_si(equation: Equation, potential: float, kinetic: float) -> bool:
    """From the largest |V| in a region, and the kinetic energy of a cloud that fills it."""
    sizes = *(np.abs(value).max() for value in equation.couplings.values()), potential / kinetic
    return 0 < max(sizes) < _SMALL_AS_IN_SI


def implied_dimension(
    table: Table, parameters: Mapping[str, float], moment: Moment | None
) -> int | None:
    """The dimension of free space that the model suggests. A Python function suggests none."""

    def of_potential(entry: Table) -> int | None:
        if holds_python_function(entry, "potential"):
            return None
        if isinstance(entry.value("potential"), dict):
            raise entry.error("potential", "samples need a [domain] that lies within their bounds.")
        variables = read_formula(
            entry, "potential", parameters, allow_time=bool(moment)
        ).variables - {"t"}
        return max(({"x": 1, "y": 2, "r": 2, "z": 3}[name] for name in variables), default=0)

    given = table.value("potential")
    entries = given if isinstance(given, list) else [given]
    found = [of_potential(Table(table.name, {"potential": entry})) for entry in entries]
    if table.given.get("dipolar"):
        return 3
    if None in found:
        return None
    # With no trap, a droplet is meant in 3D, and a soliton in 1D.
    at_rest = 3 if table.given.keys() & COUPLINGS else 1
    return max(filter(None, found), default=max(at_rest, 2 * bool(table.given.get("omega"))))


def read_model(
    table: Table,
    parameters: Mapping[str, float],
    domain: Domain,
    dimension: int,
    samples: Sequence[np.ndarray] | None,
    moment: Moment | None,
) -> Equation:
    if "convention" not in table:
        raise table.error(
            "convention",
            "is required, since the two differ by factors of 2. Choose "
            "'henning' for E = ½∫ |∇u|² + V|u|² + … or 'bao' for E = ∫ ½|∇u|² + V|u|² + ….",
        )
    convention = table.word("convention", TO_HENNING)
    factor = TO_HENNING[convention]
    beta = factor * np.array(table.symmetric("beta", lambda entry: entry.number("beta")))
    count, stored = len(beta), iter(samples or ())
    potentials = table.each(
        "potential",
        count,
        lambda entry: _potential(entry, parameters, domain, dimension, stored, factor, moment),
    )
    omegas = table.each("omega", count, lambda entry: factor * entry.number("omega", 0.0))
    if any(omegas) and dimension == 1:
        raise table.error("omega", "must be 0 in 1D, where nothing can rotate.")
    masses = _positive_list(table, "masses", count, 1.0)
    rabi = factor * table.number("rabi") if "rabi" in table else None
    if rabi is not None and count != 2:
        raise table.error("rabi", f"couples two components, but model.beta makes {count}.")
    components = map(Component, potentials, omegas, _fractions(table, count), masses)

    couplings: dict[str, Any] = {"beta": (beta + beta.T) / 2}
    for key in filter(table.__contains__, COUPLINGS):
        if value := table.number(key, minimum=COUPLINGS[key]["least"]):
            require_one_component(table, key, count)
            couplings[key] = factor * value
    strength = factor * table.number("dipolar") if "dipolar" in table else None
    dipoles = read_dipoles(table, "dipolar", strength, count, domain, dimension)
    return Equation(convention, tuple(components), couplings, rabi, dipoles)


def require_one_component(table: Table, key: str, count: int) -> None:
    if count > 1:
        raise table.error(key, f"is for one component, but this is a mixture of {count}.")


def read_dipoles(
    table: Table, key: str, strength: float | None, count: int, domain: Domain, dimension: int
) -> Dipoles | None:
    """With `dipole_axis`. The strength is what `key` gave."""
    if strength is None:
        if "dipole_axis" in table:
            raise table.error("dipole_axis", f"needs {table.name}.{key}.")
        return None
    given = table.value("dipole_axis", [0, 0, 1])
    if not isinstance(given, list) or len(given) != 3:
        raise table.error("dipole_axis", f"expected three numbers, not {shown(given)}.")
    axis = table.record("dipole_axis", [table.as_number("dipole_axis", entry) for entry in given])
    if not (length := math.hypot(*axis)):
        raise table.error("dipole_axis", "is zero, and so has no direction.")
    if not strength:
        return None
    require_one_component(table, key, count)
    if dimension != 3 or not isinstance(domain, Box | FreeSpace):
        raise table.error(key, "the dipolar term needs a 3D box, or free space in 3D.")
    return Dipoles(strength, tuple(entry / length for entry in axis))


def _positive_list(table: Table, key: str, count: int, default: float) -> list[float]:
    if key in table:
        return table.each(key, count, lambda entry: entry.positive(key), shared=False)
    return table.record(key, [default] * count) if count > 1 else [default]


def _fractions(table: Table, count: int) -> list[float]:
    if "rabi" in table:
        if "fractions" in table:
            raise table.error(
                "fractions", "cannot be given with model.rabi, which lets atoms change component."
            )
        return [0.5, 0.5]
    fractions = _positive_list(table, "fractions", count, 1 / count)
    if abs((whole := math.fsum(fractions)) - 1) > _SUM_OF_FRACTIONS:
        raise table.error("fractions", f"must sum to 1, not to {whole:.10g}.")
    return [fraction / whole for fraction in fractions]


def _potential(
    table: Table,
    parameters: Mapping[str, float],
    domain: Domain,
    dimension: int,
    stored: Iterator[np.ndarray],
    factor: float,
    moment: Moment | None,
) -> Potential:
    key = "model.potential"
    if holds_python_function(table, "potential"):
        function = read_python_function(table, "potential")
        if moment and takes_time(table.value("potential")):
            return changing(
                key, one_time_at_once(function), factor, moment, False, "a Python function"
            )
        return Potential(finite(key, function, float, factor), False, "a Python function")
    if isinstance(table.value("potential"), dict):
        source = table.inner("potential", '{file = "v.npy", bounds = [[-6, 6], [-6, 6]]}')
        function, spline = read_sampled(source, domain, dimension, next(stored, None))
        description = (
            f"{'×'.join(map(str, spline.samples.shape))} samples from {source.path('file').name}"
        )
        return Potential(finite(key, function, float, factor), False, description, spline, factor)
    formula = read_formula(table, "potential", parameters, allow_time=bool(moment))
    require_dimension(key, formula, dimension)
    description = str(table.filled["potential"])
    if moment and "t" in formula.variables:
        return changing(key, formula, factor, moment, formula.smooth, description)
    return Potential(finite(key, formula, float, factor), formula.smooth, description)
