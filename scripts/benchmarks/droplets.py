"""Droplets, clouds at the edge of binding, and the smallest solve."""

import sys
from pathlib import Path

from benchmarks.ground_states import REPORTED, report
from benchmarks.modes import SUPERSOLID
from benchmarks.timing import BASELINES, head, row, solve, timed, trap

UNBOUND = """
[experiment]
species = "162Dy"
atoms = 2250
scattering_length = "80.56 a0"
trap_frequencies = ["0 Hz", "0 Hz", "0 Hz"]
quantum_fluctuations = true
"""
IMPORTS = (
    "from mpi4py import MPI; import dolfinx.fem.petsc; from slepc4py import SLEPc; print('{}')"
)


def droplets() -> None:
    baseline = timed(sys.executable, BASELINES.with_name("references") / "supersolid.py").answer
    Path("supersolid.toml").write_text(SUPERSOLID)
    run = solve("supersolid.toml")
    head(*REPORTED)
    report("supersolid", run)
    for example in "droplet-array", "droplet", "bose-bose-droplet":
        report(f"`{example}`", solve(example))
    report("2D, β = −5.84", solve(trap("r^2 / 2", -5.84, 0)))
    Path("unbound.toml").write_text(UNBOUND)
    spread = solve("unbound.toml")
    cells = spread.answer["stop_reason"], f"{spread.answer['unknowns']:,}"
    row("2250 atoms of 162Dy", "", "", *cells, f"{spread.gigabytes:.2f}", f"{spread.seconds:.1f}")
    print(
        f"\nOn the supersolid, the Fourier code has E = {baseline['energy']:.7f} in "
        f"{baseline['seconds']:.1f} s. The ratio is {run.seconds / baseline['seconds']:.2f}."
    )


def start_up() -> None:
    problem = trap("x^2 / 2", 100, 0)
    pairs = [(timed(sys.executable, "-c", IMPORTS), solve(problem)) for _ in range(5)]
    imports, whole = (sorted(run.seconds for run in runs)[2] for runs in zip(*pairs, strict=True))
    print(
        f"\nA 1D solve takes {whole:.2f} s, and importing DOLFINx, PETSc and SLEPc {imports:.2f}."
    )
