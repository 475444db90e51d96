"""What is recorded of an evolution at each time, in the user's convention, and its warnings."""

import math
from collections.abc import Mapping
from typing import Any

from gpfem.analysis import observables
from gpfem.analysis.vortices.census import vortices_of_each
from gpfem.dynamics.drive import Drive
from gpfem.dynamics.progress import GridRecord, RunRecord, Trouble
from gpfem.dynamics.runs import Run
from gpfem.problem.spec import FreeSpace, Problem
from gpfem.spaces.state import State


def observe(problem: Problem, run: Run, state: State, time: float, error: float) -> dict[str, Any]:
    """The row of the series at an output time. `state` is the run's, as elements. Collective."""
    energy, u = run.energy, run.u
    moments = observables.moments(energy, u)
    masses = moments[:, 0]
    row: dict[str, Any] = {"time": time}
    if problem.units:
        milliseconds = 1e3 * time / (2 * math.pi * problem.units.frequency)
        # Rounded, so that a time given in ms comes back as it was typed.
        row["time_ms"] = float(f"{milliseconds:.12g}")
    row |= {
        "norm": float(masses.sum()),
        "energy": energy.point(u).energy + Drive(energy).evaluate(u, time)[0],
        "angular_momentum": float(observables.angular_momenta(energy, u).sum()),
        **observables.centre_and_radii(moments.sum(axis=0)),
        "vortices": sum(own.count for own in vortices_of_each(state)),
        "error_estimate": error,
    }
    if len(masses) > 1:
        row["fractions"] = masses.tolist()
    return row


def source_warnings(summary: Mapping[str, Any]) -> list[str]:
    """The warnings that an evolution takes over from a source that is not a converged solve.

    The estimate counts from the source on, and so does not cover what was wrong with that.
    """
    is_evolution = "series" in summary
    if summary["converged"] and not is_evolution:
        return []
    return [
        f"in the source, {note.removeprefix('in the source, ')}" for note in summary["warnings"]
    ]


def run_warnings(problem: Problem, record: RunRecord, error: float, accuracy: float) -> list[str]:
    """A sentence for each thing that went wrong in the run, and for an accuracy not met."""
    warnings = [
        _trouble_text(problem, trouble, record.troubles[trouble])
        for trouble in Trouble
        if trouble in record.troubles
    ]
    if record.first_residual is not None:
        warnings.append(
            "minimising the ground state again on the evolution's space left a residual of "
            f"{record.first_residual:.1e}, so it may not stay put; the estimate counts from that "
            "state on"
        )
    if error > accuracy:
        warning = f"the accuracy was not met: the estimated error is {error:.1e}"
        if isinstance(record, GridRecord) and record.error_floor > 0:
            warning += ", mostly since the first state is not smooth"
        warnings.append(warning)
    return warnings


def _trouble_text(problem: Problem, trouble: Trouble, time: float) -> str:
    """The warning for a trouble that was first seen at that time."""
    match trouble:
        case Trouble.REACHED_WALL:
            text = f"the cloud reaches the wall by t = {time:.4g}, and is reflected there"
            if isinstance(problem.domain, FreeSpace) and problem.discretization.accuracy is None:
                text += "; solve without discretization.cells, and the box will grow"
            elif isinstance(problem.domain, FreeSpace):
                text += "; with these terms the box cannot grow, so solve in a larger [domain]"
            return text
        case Trouble.OUT_OF_ROOM:
            return (
                f"the cloud reaches the end of its box by t = {time:.4g}, and is reflected there, "
                "since a larger one would exceed "
                f"discretization.max_unknowns = {problem.discretization.max_unknowns:,}"
            )
        case Trouble.OUTGREW_MESH:
            return (
                f"the cloud outgrows the mesh by t = {time:.4g}: its waves are too short, as in a "
                "collapse, after a hard kick, or at a jump of V"
            )
        case Trouble.UNRESOLVED_POTENTIAL:
            return f"the mesh does not resolve a jump or a narrow feature of V, from t = {time:.4g}"
