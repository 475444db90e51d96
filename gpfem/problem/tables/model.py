"""The `[model]` table, and its conversion from the user's convention to henning."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations

import numpy as np

from gpfem.problem.assembly import equation_of
from gpfem.problem.attraction import require_minimiser
from gpfem.problem.drive import NOT_NEGATIVE, POSITIVE
from gpfem.problem.equation import TO_HENNING, Equation
from gpfem.problem.field import Field
from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.formulas.formula import Amplitude, Formula
from gpfem.problem.probes import probes
from gpfem.problem.spec import Box, Domain, FreeSpace, Moment
from gpfem.problem.spin import spin_formulas
from gpfem.problem.tables.coefficients import CoefficientReader
from gpfem.problem.tables.functions import (
    axes_in,
    changing,
    finite,
    formula_field,
    holds_python_function,
    one_time_at_once,
    read_formula,
    read_python_function,
    require_dimension,
    takes_time,
)
from gpfem.problem.tables.keys import listed
from gpfem.problem.tables.samples import read_sampled
from gpfem.problem.tables.spinor import read_spin, read_spinor
from gpfem.problem.tables.table import Table
from gpfem.problem.terms.built_in import Coefficients
from gpfem.problem.terms.dipoles import Dipoles
from gpfem.problem.terms.statement import UsersTerm
from gpfem.problem.terms.term import local_density
from gpfem.problem.text.wording import shown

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
    points = equation.telling_points

    def unit_gas(variable: Amplitude | str) -> np.ndarray:
        return equation.probed(variable, points) if isinstance(variable, str) else np.ones(1)

    sizes = [np.abs(local_density(t.local, unit_gas)).max() for t in equation.terms if t.local]
    return 0 < max(*sizes, potential / kinetic) < _SMALL_AS_IN_SI


def implied_dimension(
    table: Table, parameters: Mapping[str, Coefficient], moment: Moment | None
) -> int | None:
    """The dimension of free space that the model suggests. None if it suggests none."""
    formulas = []
    for given in listed(table.value("potential")):
        entry = Table(table.name, {"potential": given})
        if isinstance(given, dict):
            raise entry.error("potential", "samples need a [domain] that lies within their bounds.")
        if not holds_python_function(entry, "potential"):
            formulas.append(read_formula(entry, "potential", parameters, allow_time=bool(moment)))
    if table.given.get("dipolar"):
        return 3
    if len(formulas) < len(listed(table.value("potential"))):
        return None
    terms = _users_terms(table, parameters, moment)
    if dimension := max(map(_least_dimension, formulas + [term.formula for term in terms])):
        return dimension
    if isinstance(spin_orbit := table.given.get("spin_orbit"), list):
        return int(np.clip(len(spin_orbit), 1, 3))
    if terms:
        return None
    # With no trap, a droplet is meant in 3D, and a soliton in 1D.
    if "quintic" in table or "lhy" in table:
        return 3
    return 2 if table.given.get("omega") else 1


def _least_dimension(formula: Formula) -> int:
    """In which all its coordinates and momenta exist, with r taken for a plane's; or else 0."""
    return max([2 if "r" in formula.names else 0, *(k + 1 for k in axes_in(formula).values())])


def read_model(
    table: Table,
    reader: CoefficientReader,
    domain: Domain,
    dimension: int,
    samples: Sequence[np.ndarray] | None,
    needs_minimum: bool,
) -> Equation:
    parameters, moment = reader.constants, reader.moment
    if "convention" not in table:
        raise table.error(
            "convention",
            "is required, since the two differ by factors of 2. Choose "
            "'henning' for E = ½∫ |∇u|² + V|u|² + … or 'bao' for E = ∫ ½|∇u|² + V|u|² + ….",
        )
    convention = table.word("convention", TO_HENNING)
    factor = TO_HENNING[convention]
    spinor = read_spinor(table, reader, dimension, factor)
    beta = factor * _beta(table, reader)
    if spinor:
        beta = np.tile(beta, (spinor.components, spinor.components))
    count, stored = len(beta), iter(samples or ())
    potentials = table.each(
        "potential",
        count,
        lambda entry: _potential(entry, parameters, domain, dimension, stored, factor, moment),
    )
    omegas = table.each("omega", count, lambda entry: factor * reader.number("omega", entry))
    if any(omegas) and dimension == 1:
        raise table.error("omega", "must be 0 in 1D, where nothing can rotate.")
    masses: list[Coefficient] = _list(
        table, "masses", count, 1.0, partial(reader.number, "masses", allowed=POSITIVE)
    )
    rabi = factor * reader.number("rabi", table) if "rabi" in table else None
    if rabi is not None and count != 2:
        raise table.error("rabi", f"couples two components, but model.beta makes {count}.")
    fractions = None if spinor else _fractions(table, count)
    quintic, lhy = (factor * _repulsion(table, reader, key, count) for key in ("quintic", "lhy"))
    strength = factor * reader.number("dipolar", table) if "dipolar" in table else None
    dipoles = read_dipoles(table, "dipolar", strength, count, domain, dimension, reader.clock)
    coefficients = Coefficients(
        potentials, omegas, masses, beta, rabi, quintic, lhy, dipoles, spinor=spinor
    )

    terms = _users_terms(table, parameters, moment)
    for term in terms:
        require_dimension(term.key, term.formula, dimension)
    if needs_minimum and not terms:
        require_minimiser("model.beta", coefficients, fractions, dimension, 1 / factor)
    points = probes(domain, dimension)
    return equation_of(convention, coefficients, fractions, points, terms, moment)


def _beta(table: Table, reader: CoefficientReader) -> np.ndarray:
    """The matrix, in the user's convention. Its size is the number of components."""
    beta = np.array(table.symmetric("beta", partial(reader.number, "beta")))
    for j, k in combinations(range(len(beta)), 2):
        # Mirror entries may differ by rounding. The mean of two formulas would only be longer.
        if not isinstance(beta[j, k], Formula):
            beta[j, k] = (beta[j, k] + beta[k, j]) / 2
        beta[k, j] = beta[j, k]
    return beta


def _repulsion(table: Table, reader: CoefficientReader, key: str, count: int) -> Coefficient:
    """The strength of a further local term for one component, or 0 if it is not given."""
    if key not in table:
        return 0.0
    if strength := reader.number(key, table, NOT_NEGATIVE):
        require_one_component(table, key, count)
    return strength


def _users_terms(
    table: Table, parameters: Mapping[str, Coefficient], moment: Moment | None
) -> list[UsersTerm]:
    """Those of `[model.terms]`, parsed but not yet checked."""
    if table.given.get("terms", {}) == {}:
        return []
    inner = table.inner("terms", '{saturation = "n - log(1 + n)"}')
    spin = read_spin(table)
    count = 2 * spin + 1 if spin else table.matrix_size("beta")
    names = {**spin_formulas(spin), **parameters}
    terms = []
    for name in inner.given:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise table.error("terms", f"{shown(name)} cannot be the name of a term.")
        formula = read_formula(
            inner, name, names, allow_complex=True, allow_time=bool(moment), components=count
        )
        terms.append(UsersTerm(f"{inner.name}.{name}", name, formula, str(inner.filled[name])))
    return terms


def require_one_component(table: Table, key: str, count: int, advice: str = "") -> None:
    if count > 1:
        raise table.error(key, f"is for one component, but here there are {count}.{advice}")


def read_dipoles(
    table: Table,
    key: str,
    strength: Coefficient | None,
    count: int,
    domain: Domain,
    dimension: int,
    clock: float,
) -> Dipoles | None:
    """With `dipole_axis`, as they are when t is `clock`. The strength is what `key` gave."""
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
    is_by_default = key not in table
    advice = " Set it to '0 muB' to leave the species' own dipoles out." if is_by_default else ""
    require_one_component(table, key, count, advice)
    if dimension != 3 or not isinstance(domain, Box | FreeSpace):
        raise table.error(key, f"the dipolar term needs a 3D box, or free space in 3D.{advice}")
    return Dipoles.of(strength, tuple(entry / length for entry in axis), clock)


def _list[Value](
    table: Table, key: str, count: int, default: Value, read: Callable[[Table], Value]
) -> list[Value]:
    """A value for each component, from a key that takes only a list."""
    if key in table:
        return table.each(key, count, read, shared=False)
    return table.record(key, [default] * count) if count > 1 else [default]


def _fractions(table: Table, count: int) -> list[float] | None:
    """None if only their sum is fixed."""
    if isinstance(table.given.get("fractions"), str):
        table.word("fractions", ["free"])
        return None
    if "rabi" in table:
        if "fractions" in table:
            raise table.error(
                "fractions", "cannot be given with model.rabi, which lets atoms change component."
            )
        return None
    fractions = _list(
        table, "fractions", count, 1 / count, lambda entry: entry.positive("fractions")
    )
    if abs((whole := math.fsum(fractions)) - 1) > _SUM_OF_FRACTIONS:
        raise table.error("fractions", f"must sum to 1, not to {whole:.10g}.")
    return [fraction / whole for fraction in fractions]


def _potential(
    table: Table,
    parameters: Mapping[str, Coefficient],
    domain: Domain,
    dimension: int,
    stored: Iterator[np.ndarray],
    factor: float,
    moment: Moment | None,
) -> Field:
    key = "model.potential"
    if holds_python_function(table, "potential"):
        function = read_python_function(table, "potential")
        if moment and takes_time(table.value("potential")):
            return changing(
                key, one_time_at_once(function), factor, moment, False, "a Python function"
            )
        return Field(finite(key, function, float, factor), False, "a Python function")
    if isinstance(table.value("potential"), dict):
        source = table.inner("potential", '{file = "v.npy", bounds = [[-6, 6], [-6, 6]]}')
        function, spline = read_sampled(source, domain, dimension, next(stored, None))
        description = (
            f"{'×'.join(map(str, spline.samples.shape))} samples from {source.path('file').name}"
        )
        return Field(finite(key, function, float, factor), False, description, spline, factor)
    formula = read_formula(table, "potential", parameters, allow_time=bool(moment))
    require_dimension(key, formula, dimension)
    return formula_field(key, formula, moment, factor, str(table.filled["potential"]))
