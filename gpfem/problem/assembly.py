"""Putting an equation together from the coefficients and terms that a table gave."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.constraints import Constraints, scaling
from gpfem.problem.equation import TO_HENNING, Equation
from gpfem.problem.spec import Moment
from gpfem.problem.spin import projections
from gpfem.problem.terms.built_in import Coefficients, add_built_in_terms
from gpfem.problem.terms.phases import phase_slopes
from gpfem.problem.terms.statement import Statement, UsersTerm


def equation_of(
    convention: str,
    coefficients: Coefficients,
    fractions: Sequence[float] | None,
    probes: np.ndarray,
    users_terms: Sequence[UsersTerm] = (),
    moment: Moment | None = None,
) -> Equation:
    """With no `fractions` only the total norm is fixed. A `moment` makes it one of real time."""
    count = len(coefficients.beta)
    statement = Statement(count, probes, moment)
    add_built_in_terms(statement, coefficients, 1 / TO_HENNING[convention])
    for term in users_terms:
        if term.name in _names_in_use(statement, coefficients):
            raise InputError(
                f"{term.key}: the summary lists a built-in term under this name. Choose another."
            )
        statement.add_users(term)

    spinor, slopes = coefficients.spinor, phase_slopes(statement.terms, count)
    if spinor and spinor.magnetization is not None:
        constraints = _fixed_magnetization(spinor.spin, spinor.magnetization, slopes)
    elif fractions is None:
        constraints = Constraints(np.ones((1, count)), np.full(count, 1 / count), slopes)
    else:
        constraints = Constraints(np.eye(count), np.array(fractions), slopes)
    if moment:
        constraints = constraints.in_real_time()
    traps = tuple(map(statement.name_of, coefficients.potentials))
    terms = tuple(statement.terms)
    equation = Equation(convention, terms, statement.fields, traps, constraints, probes)
    if spinor:
        equation = replace(equation, spin=spinor.spin, magnetization=spinor.magnetization)
    if not moment:
        require_conserved_magnetization(equation)
    return equation


def _fixed_magnetization(spin: int, magnetization: float, slopes: np.ndarray) -> Constraints:
    """The norm and ∫ F_z, with the most even fractions that have them."""
    m = projections(spin)
    rows = np.array([np.ones(len(m)), m - magnetization])
    in_the_two_ends = np.zeros(len(m))
    in_the_two_ends[[0, -1]] = (1 + magnetization / m[[0, -1]]) / 2
    return Constraints(rows, scaling(rows, in_the_two_ends, np.ones(len(m))), slopes)


def require_conserved_magnetization(equation: Equation) -> None:
    """Refuse a fixed magnetisation that some term changes. Only a `[model]` has such terms."""
    if equation.spin is None or equation.magnetization is None:
        return
    for term in equation.terms:
        slopes = phase_slopes([term], equation.components)
        if not _fixed_magnetization(equation.spin, equation.magnetization, slopes).are_conserved:
            key = f"model.{term.name}" if term.is_built_in else f"model.terms.{term.name}"
            raise InputError(
                f"model.magnetization: cannot be fixed, since {key} does not conserve it. Leave "
                'it out, or set it to "free".'
            )


def _names_in_use(statement: Statement, coefficients: Coefficients) -> set[str]:
    """Those of the built-in terms that are not 0. A user's term may take the place of any other."""
    names = {term.name for term in statement.terms if term.is_built_in}
    if not coefficients.beta.any():
        names.remove("interaction")
    if not any(coefficients.omegas):
        names.remove("rotation")
    if not coefficients.rabi:
        names.discard("rabi")
    if all(potential.description in ("0", "0.0") for potential in coefficients.potentials):
        names.remove("potential")
    return names
