"""Bogoliubov modes beside their solves, and against known values."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from benchmarks.timing import BIN, Run, head, row, solve, timed, trap

COLUMNS = "problem", "solve s", "modes", "their s", "ratio", "error", "estimate", "peak GB"
SUPERSOLID = """
[experiment]
mass = "164 u"
atoms = 40000
scattering_length = "95 a0"
dipolar_length = "132 a0"
trap_frequencies = ["30 Hz", "90 Hz", "110 Hz"]
quantum_fluctuations = true
"""


def modes() -> None:
    """The known values are closed forms, or cases of scripts/references."""
    head(*COLUMNS)
    compare("1D, β = 0", solve(trap("x^2 / 2", 0, 0)), range(1, 21))
    at_rest = trap("r^2 / 2", 100, 0)
    compare("2D, β = 100", solve(at_rest), [1, 1, 1.464315, 1.464315, 1.899635, 1.899635, 2])
    vortex = solve(at_rest, "solver.target=stationary", "solver.initial=vortex")
    compare("its central vortex", vortex, [-0.341956, 1, 1, 1.157566])
    dipoles = solve(trap("(0.25*x^2 + y^2 + 2.25*z^2) / 2", 332.4918, 0), "model.dipolar=441.2166")
    compare("3D, dipolar", dipoles, [0.5, 0.6456, 0.7509, 0.8517, 1, 1.0223])


def supersolid() -> None:
    head(*COLUMNS)
    Path("supersolid.toml").write_text(SUPERSOLID)
    hertz = np.array([2.59, 30, 33.715, 43.787, 44.83, 48.889])
    compare("supersolid", solve("supersolid.toml"), list(hertz / 30))


def compare(name: str, solved: Run, known: Sequence[float]) -> None:
    """A row for the modes of the result that was `solved` last, with their worst error."""
    flags = "--operator", "bogoliubov", "--count", len(known), "--json"
    run = timed(BIN / "gpfem", "spectrum", "result", *flags)
    row(
        name,
        f"{solved.seconds:.1f}",
        len(known),
        f"{run.seconds:.1f}",
        f"{run.seconds / solved.seconds:.1f}",
        f"{np.abs(np.subtract(run.answer['eigenvalues'], known)).max():.0e}",
        f"{max(run.answer['error_estimates']):.0e}",
        f"{run.gigabytes:.2f}",
    )
