"""The equation in words, for the start of a run."""

import numpy as np

from gpfem.problem.equation import Equation
from gpfem.problem.spec import Problem


def equation_lines(problem: Problem) -> list[str]:
    """The energy and its coefficients in the user's convention, and an experiment's units."""
    equation = problem.equation
    # Backwards, since the interactions say most about a problem, and the masses least.
    terms = reversed(equation.terms)
    constants = {name: value for term in terms for name, value in term.constants.items()}
    if equation.components > 1 and equation.constraints.fix_all:
        constants["n"] = equation.fractions
    constants |= problem.tables.get("parameters", {})
    potentials = [potential.description for potential in equation.potentials]
    lines = [
        f"{_energy(equation)}  ({equation.convention} convention, {problem.dimension}D)",
        f"V = {potentials[0] if len(set(potentials)) == 1 else ';  '.join(potentials)}",
        *(f"{term.name} = {term.text}" for term in equation.terms if not term.is_built_in),
        ", ".join(f"{name} = {_written(np.squeeze(value))}" for name, value in constants.items()),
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
    return f"E(u) = {half}∫ {built_in}{users},  {norms}"


def _written(value: np.ndarray) -> str:
    return f"[{', '.join(map(_written, value))}]" if value.ndim else f"{value:.10g}"
