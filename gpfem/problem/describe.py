"""The equation in words, for the start of a run."""

import numpy as np
from numpy.typing import ArrayLike

from gpfem.problem.keywords import COUPLINGS
from gpfem.problem.spec import Equation, Problem

# By convention, what stands before the integrand and before |∇u|².
_FACTORS = {"henning": ("½ ", ""), "bao": ("", "½")}


def equation_lines(problem: Problem) -> list[str]:
    """The energy and its coefficients in the user's convention, and an experiment's units."""
    equation, components = problem.equation, problem.equation.components
    constants: dict[str, ArrayLike] = {
        "β": equation.couplings["beta"],
        "Ω": [component.omega for component in components],
        **{key: equation.couplings[key] for key in COUPLINGS if key in equation.couplings},
        **({} if equation.rabi is None else {"rabi": equation.rabi}),
        **({"dipolar": equation.dipoles.strength} if equation.dipoles else {}),
    }
    constants = {name: equation.to_user * np.array(value) for name, value in constants.items()}
    if len(components) > 1 or components[0].mass != 1:
        constants["m"] = [component.mass for component in components]
    if len(components) > 1 and equation.rabi is None:
        constants["n"] = equation.fractions
    if equation.dipoles:
        constants["axis"] = equation.dipoles.axis
    constants |= problem.tables.get("parameters", {})
    potentials = [potential.description for potential in equation.potentials]
    lines = [
        f"{_energy(equation)}  ({equation.convention} convention, {problem.dimension}D)",
        f"V = {potentials[0] if len(set(potentials)) == 1 else ';  '.join(potentials)}",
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
    outer, inner = _FACTORS[equation.convention]
    if len(equation.components) > 1:
        terms = f"{outer}∫ Σ ({inner}|∇uⱼ|²/mⱼ + Vⱼ|uⱼ|² − Ωⱼ ūⱼ L₃uⱼ) + Σ βⱼₖ/2 |uⱼ|²|uₖ|²"
        if equation.rabi is None:
            return f"E(u) = {terms},  ∫ |uⱼ|² = nⱼ"
        return f"E(u) = {terms} + rabi Re(ū₁u₂),  ∫ Σ |uⱼ|² = 1"
    kinetic = "|∇u|²" if equation.components[0].mass == 1 else "|∇u|²/m"
    further = [COUPLINGS[key]["term"] for key in COUPLINGS if key in equation.couplings]
    further += ["dipolar/2 |u|² U∗|u|²"] if equation.dipoles else []
    terms = " + ".join([f"{outer}∫ {inner}{kinetic} + V|u|² − Ω ū L₃u + β/2 |u|⁴", *further])
    return f"E(u) = {terms},  ∫ |u|² = 1"


def _written(value: np.ndarray) -> str:
    return f"[{', '.join(map(_written, value))}]" if value.ndim else f"{value:.10g}"
