"""The equation in words, for the start of a run."""

import numpy as np

from gpfem.problem.equation import Equation
from gpfem.problem.spec import Problem
from gpfem.problem.tables.keys import look_up


def equation_lines(problem: Problem) -> list[str]:
    """The energy and its coefficients in the user's convention, and an experiment's units."""
    equation = problem.equation
    # Backwards, since the interactions say most about a problem, and the masses least.
    terms = reversed(equation.terms)
    constants = {name: value for term in terms for name, value in term.constants.items()}
    if equation.components > 1 and equation.constraints.fix_all:
        constants["n"] = equation.fractions
    if equation.spin:
        constants["spin"] = equation.spin
    parameters = problem.tables.get("parameters", {})
    formulas = [name for name, value in parameters.items() if isinstance(value, str)]
    constants |= {name: value for name, value in parameters.items() if name not in formulas}
    values = ", ".join(f"{name} = {_written(np.squeeze(each))}" for name, each in constants.items())
    if problem.drives:
        values = f"at t = {problem.drives[0].clock:.10g}: {values}"
    formula_keys = [f"parameters.{name}" for name in formulas] + [d.key for d in problem.drives]
    potentials = [potential.description for potential in equation.potentials]
    lines = [
        f"{_energy(equation)}  ({equation.convention} convention, {problem.dimension}D)",
        f"V = {potentials[0] if len(set(potentials)) == 1 else ';  '.join(potentials)}",
        *(f"{term.name} = {term.text}" for term in equation.terms if not term.is_built_in),
        *(f"{key} = {_given(look_up(problem.tables, key))}" for key in dict.fromkeys(formula_keys)),
        values,
    ]
    if units := problem.units:
        lines.append(
            f"N = {units.atoms:.10g} atoms of {units.mass:.6g} kg, "
            f"lengths in ℓ = {1e6 * units.length:.6g} µm, "
            f"energies in ħω with ω = 2π × {units.frequency:.6g} Hz"
        )
    return lines


def _energy(equation: Equation) -> str:
    half = "½ " if equation.convention == "henning" else ""
    built_in = " ".join(term.text for term in equation.terms if term.is_built_in)
    users = "".join(f"  + ∫ {term.name}" for term in equation.terms if not term.is_built_in)
    if equation.components == 1:
        norms = "∫ |u|² = 1"
    elif equation.constraints.fix_all:
        norms = "∫ |uⱼ|² = nⱼ"
    else:
        norms = "∫ Σ |uⱼ|² = 1"
    if equation.constraints.imbalance is not None:
        norms += f",  ∫ F_z = {equation.magnetization:.10g}"
    return f"E(u) = {half}∫ {built_in}{users},  {norms}"


def _given(value: float | str | list) -> str:
    """A key's value, with its formulas as the user wrote them."""
    if isinstance(value, list):
        return f"[{', '.join(map(_given, value))}]"
    return value if isinstance(value, str) else f"{value:.10g}"


def _written(value: np.ndarray) -> str:
    return f"[{', '.join(map(_written, value))}]" if value.ndim else f"{value:.10g}"
