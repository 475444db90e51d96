"""The equation in words, for the start of a run."""

from gpfem.problem.keywords import COUPLINGS
from gpfem.problem.spec import Problem

_ENERGIES = {
    "henning": "E(u) = ½ ∫ |∇u|² + V|u|² − Ω ū L₃u + β/2 |u|⁴",
    "bao": "E(u) = ∫ ½|∇u|² + V|u|² − Ω ū L₃u + β/2 |u|⁴",
}


def equation_lines(problem: Problem) -> list[str]:
    """The energy and its coefficients in the user's convention, and an experiment's units."""
    equation = problem.equation
    further = [key for key in COUPLINGS if key in equation.couplings]
    energy = " + ".join(
        [_ENERGIES[equation.convention], *(COUPLINGS[key]["term"] for key in further)]
    )
    constants = {
        "β": equation.to_user * equation.couplings["beta"].item(),
        "Ω": equation.to_user * equation.omega,
        **{key: equation.to_user * equation.couplings[key] for key in further},
        **problem.tables.get("parameters", {}),
    }
    lines = [
        f"{energy},  ∫ |u|² = 1  ({equation.convention} convention, {problem.dimension}D)",
        f"V = {equation.potential.description}",
        ", ".join(f"{name} = {value:.10g}" for name, value in constants.items()),
    ]
    if units := problem.units:
        lines.append(
            f"N = {units.atoms:.10g} atoms of {units.mass:.6g} kg, "
            f"lengths in ℓ = {1e6 * units.length:.6g} µm, "
            f"energies in ħω with ω = 2π × {units.frequency:.6g} Hz"
        )
    return lines
