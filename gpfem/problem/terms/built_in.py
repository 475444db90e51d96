"""The terms that the keys of `[model]` and `[experiment]` stand for.

Each is a density in the language of `[model.terms]`, with coefficients in the henning convention,
and takes the same way to the numerics as a user's term does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np

from gpfem.problem.field import Field
from gpfem.problem.formulas.coefficient import Coefficient, values_at
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.formulas.parser import MOMENTA, parse_formula
from gpfem.problem.terms.dipoles import Dipoles
from gpfem.problem.terms.spinor import Spinor
from gpfem.problem.terms.statement import Statement
from gpfem.problem.terms.term import KINETIC, Term

_KEYS_OF_MODEL = {
    KINETIC: "model.masses",
    "rotation": "model.omega",
    "interaction": "model.beta",
    "rabi": "model.rabi",
    "quintic": "model.quintic",
    "lhy": "model.lhy",
    "spin_exchange": "model.spin_exchange",
    "singlet": "model.singlet",
    "linear_zeeman": "model.linear_zeeman",
    "quadratic_zeeman": "model.quadratic_zeeman",
    "spin_orbit": "model.spin_orbit",
}


@dataclass(frozen=True)
class Coefficients:
    """In the henning convention. The first four have an entry, or a row, for each component."""

    potentials: Sequence[Field]
    omegas: Sequence[Coefficient]
    masses: Sequence[Coefficient]
    beta: np.ndarray
    rabi: Coefficient | None = None
    quintic: Coefficient = 0.0
    lhy: Coefficient = 0.0
    dipoles: Dipoles | None = None
    keys: Mapping[str, str] = field(default_factory=_KEYS_OF_MODEL.copy)
    """By a term's name, the dotted key to blame if its coefficient has no value at some time."""
    spinor: Spinor | None = None
    """With one, all entries of `beta` are equal."""


def add_built_in_terms(statement: Statement, given: Coefficients, to_user: float) -> None:
    """Every energy has the first four. `to_user` turns a coefficient into the user's convention."""
    count = statement.components

    def density(text: str, **values: Coefficient) -> Formula:
        return parse_formula("model", text, values, allow_complex=True, components=count)

    def add(
        name: str, parts: Sequence[Formula], text: str, constants: Mapping[str, object]
    ) -> None:
        at_start = {
            symbol: values_at(value, statement.clock) for symbol, value in constants.items()
        }
        term = Term(name, text=text, constants=at_start)
        statement.add_built_in(given.keys.get(name, name), term, sum(parts[1:], parts[0]))

    j, summed = ("ⱼ", "Σ ") if count > 1 else ("", "")
    has_mass = (count > 1 and not given.spinor) or any(mass != 1 for mass in given.masses)

    kinetic = [
        density(f"abs({p}(u{number}))^2 / (2*m)", m=mass)
        for number, mass in enumerate(given.masses, 1)
        for p in MOMENTA[: statement.dimension]
    ]
    text = summed + ("½" if to_user != 1 else "") + f"|∇u{j}|²" + (f"/m{j}" if has_mass else "")
    add(KINETIC, kinetic, text, {"m": given.masses} if has_mass else {})

    trapping = [
        Formula.of(statement.name_of(potential)) * density(f"n{number} / 2")
        for number, potential in enumerate(given.potentials, 1)
    ]
    add("potential", trapping, f"+ {summed}V{j}|u{j}|²", {})

    rotation = [
        density(f"-omega/2 * real(conj(u{n}) * (x*py(u{n}) - y*px(u{n})))", omega=omega)
        for n, omega in enumerate(given.omegas, 1)
    ]
    omegas = to_user * np.array(given.omegas)
    add("rotation", rotation, f"− {summed}Ω{j} ū{j} L₃u{j}", {"Ω": omegas})

    # As two factors, and even if it is 0, β stays a number that a compiled form takes as input.
    if count == 1 or given.spinor:
        beta = given.beta[0, 0]
        contact = [density("c * n * n", c=beta / 4)]
        add("interaction", contact, "+ β/2 |u|⁴", {"β": to_user * beta})
    else:
        contact = [
            density(f"c * n{a + 1} * n{b + 1}", c=given.beta[a, b] / (4 if a == b else 2))
            for a, b in combinations_with_replacement(range(count), 2)
        ]
        add("interaction", contact, "+ Σ βⱼₖ/2 |uⱼ|²|uₖ|²", {"β": to_user * given.beta})
    if given.spinor:
        for name, coefficient, parts, text in given.spinor.terms():
            add(name, parts, text, {name: to_user * np.array(coefficient)})

    if given.rabi is not None:
        exchange = density("rabi/2 * real(conj(u1) * u2)", rabi=given.rabi)
        add("rabi", [exchange], "+ rabi Re(ū₁u₂)", {"rabi": to_user * given.rabi})
    if given.quintic:
        three_body = density("quintic/6 * n^3", quintic=given.quintic)
        add("quintic", [three_body], "+ quintic/3 |u|⁶", {"quintic": to_user * given.quintic})
    if given.lhy:
        fluctuations = density("lhy/5 * n^2.5", lhy=given.lhy)
        add("lhy", [fluctuations], "+ 2/5 lhy |u|⁵", {"lhy": to_user * given.lhy})
    if dipoles := given.dipoles:
        constants = {
            "dipolar": np.array(to_user * dipoles.strength),
            "axis": np.array(dipoles.axis),
        }
        text = "+ dipolar/2 |u|² U∗|u|²"
        statement.terms.append(Term("dipolar", kernel=dipoles, text=text, constants=constants))
