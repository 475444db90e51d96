"""The equation in words, for the start of a run."""

from gpfem.problem.spec import Problem

_ENERGIES = {
    "henning": "E(u) = ½ ∫ |∇u|² + V|u|² − Ω ū L₃u + β/2 |u|⁴",
    "bao": "E(u) = ∫ ½|∇u|² + V|u|² − Ω ū L₃u + β/2 |u|⁴",
}


def equation_lines(problem: Problem) -> list[str]:
    """The energy and its coefficients in the user's convention, and an experiment's units."""
    equation = problem.equation
    constants = {
        "β": equation.scale * equation.beta,
        "Ω": equation.scale * equation.omega,
        **problem.tables.get("parameters", {}),
    }
    lines = [
        f"{_ENERGIES[equation.convention]},  ∫ |u|² = 1  "
        f"({equation.convention} convention, {problem.dimension}D)",
        f"V = {equation.potential.description}",
        ", ".join(f"{name} = {value:.10g}" for name, value in constants.items()),
    ]
    if scales := problem.scales:
        lines.append(
            f"N = {scales.atoms:.10g} atoms of {scales.mass:.6g} kg, "
            f"lengths in ℓ = {1e6 * scales.length:.6g} µm, "
            f"energies in ħω with ω = 2π × {scales.frequency:.6g} Hz"
        )
    return lines
