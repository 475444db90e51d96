"""What is recorded of an evolution at each time, in the user's convention, and its warnings."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpfem.analysis import observables
from gpfem.analysis.vortices.census import vortices_of_each
from gpfem.dynamics.gauss import ChangeOfPotential
from gpfem.dynamics.runs import Lane
from gpfem.problem.spec import Equation, FreeSpace, Problem
from gpfem.spaces.state import State


def observe(problem: Problem, lane: Lane, view: State, time: float, error: float) -> dict[str, Any]:
    energy, u = lane.energy, lane.u
    moments = observables.moments(energy, u)
    row = {
        "time": time,
        **(
            {"time_ms": float(f"{1e3 * time / (2 * math.pi * problem.units.frequency):.12g}")}
            if problem.units
            else {}
        ),
        "norm": float(moments[:, 0].sum()),
        "energy": energy.point(u).energy
        + energy.space.dot(ChangeOfPotential(energy)(u, time), u) / 2,
        "angular_momentum": float(observables.angular_momenta(energy, u).sum()),
        **observables.centre_and_radii(moments.sum(axis=0)),
        "vortices": sum(own.count for own in vortices_of_each(view)),
        "error_estimate": error,
    }
    return row | ({"fractions": moments[:, 0].tolist()} if len(moments) > 1 else {})


def equation_at(equation: Equation, time: float) -> Equation:
    return replace(equation, components=tuple(part.at(time) for part in equation.components))


def about_source(summary: Mapping[str, Any]) -> list[str]:
    """The estimate counts from the source on, so what was wrong with that must be said."""
    if summary["converged"] and "series" not in summary:
        return []
    return [
        f"in the source, {note.removeprefix('in the source, ')}" for note in summary["warnings"]
    ]


def about_lane(
    problem: Problem, notes: Mapping[str, Any], error: float, accuracy: float
) -> list[str]:
    is_free = isinstance(problem.domain, FreeSpace)
    limit = f"discretization.max_unknowns = {problem.discretization.max_unknowns:,}"
    by_note = {
        "at_wall": "the cloud reaches the wall by t = {:.4g}, and is reflected there"
        + ("; solve without discretization.cells, and the box will grow" if is_free else ""),
        "out_of_room": "the cloud reaches the end of its box by t = {:.4g}, and is reflected "
        f"there, since a larger one would exceed {limit}",
        "outgrown": "the cloud outgrows the mesh by t = {:.4g}: its waves are too short, as "
        "in a collapse, after a hard kick, or at a jump of V",
        "unseen": "the mesh does not resolve a jump or a narrow feature of V, from t = {:.4g}",
        "unpolished": "minimising the ground state again on the evolution's space left a residual "
        "of {:.1e}, so it may not stay put; the estimate counts from that state on",
    }
    warnings = [text.format(notes[key]) for key, text in by_note.items() if key in notes]
    if error > accuracy:
        cause = ", mostly since the first state is not smooth" if notes.get("floor") else ""
        warnings.append(f"the accuracy was not met: the estimated error is {error:.1e}{cause}")
    return warnings
