"""The summary of a solve, in the user's convention."""

import copy
import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from mpi4py import MPI

import dolfinx
import petsc4py
import slepc4py

from gpfem.analysis import cautions, observables
from gpfem.analysis.stability import Stability, Verdict
from gpfem.analysis.vortices import Vortices
from gpfem.analysis.wall import examine_wall
from gpfem.problem.experiment import laboratory
from gpfem.problem.spec import FreeSpace, Problem
from gpfem.solvers.descent import Stop
from gpfem.solvers.journal import Journal
from gpfem.solvers.strategy import Outcome

FORMAT_VERSION = 1
# The virial identity needs a cloud that does not feel the wall.
_FREE_OF_WALL = 1e-6


def versions() -> dict[str, str]:
    return {
        "gpfem": version("gpfem"),
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc4py": petsc4py.__version__,
        "slepc4py": slepc4py.__version__,
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
    }


def describe_stability(stability: Stability, scale: float) -> dict[str, Any]:
    gaps = {"gap": stability.gap, "gap_beyond_turning": stability.gap_beyond_turning}
    scaled = {name: None if gap is None else scale * gap for name, gap in gaps.items()}
    return {"verdict": str(stability.verdict), **scaled}


def summarise(
    problem: Problem, outcome: Outcome, vortices: Vortices, iterations: int, notes: Sequence[str]
) -> dict[str, Any]:
    """Collective. `seconds.total` is left for whoever finishes last."""
    functional, point, field = outcome.functional, outcome.point, outcome.field
    scale, accuracy = problem.equation.scale, problem.resolution.accuracy
    terms = observables.energy_terms(functional, point)
    shape = observables.shape_of_cloud(functional, point, field)
    wall = examine_wall(functional, point, field)
    applies = problem.equation.potential.smooth and wall.cost.sum() < max(
        _FREE_OF_WALL, accuracy or 0
    )
    shape["virial_defect"] = (
        observables.virial_defect(functional, field, terms) if applies else None
    )

    warnings = [*notes, *_about_stop(problem, outcome), *_about_stability(problem, outcome)]
    warnings += cautions.about_units(functional, point)
    warnings += cautions.about_frozen_axes(problem, shape["peak_density"])
    warnings += cautions.about_sampling(functional, field, accuracy or outcome.estimate)
    if not isinstance(problem.domain, FreeSpace):
        warnings += cautions.about_wall(functional, wall, 2 * terms["potential"], accuracy)
    if accuracy is None:
        warnings += cautions.about_mesh(field, shape["healing_length"])
    tables: dict[str, Any] = copy.deepcopy(dict(problem.tables))
    tables["solver"]["tolerance"] = problem.solver.tolerance or scale * outcome.tolerance
    tables["solver"]["starts"] = outcome.starts
    summary = {
        "format_version": FORMAT_VERSION,
        "converged": outcome.stop is Stop.TOLERANCE,
        "stop_reason": str(outcome.stop),
        "energy": point.energy,
        "chemical_potential": scale * point.eigenvalue,
        "residual": scale * outcome.residual,
        "iterations": iterations,
        "unknowns": functional.space.unknowns,
        "energy_terms": terms,
        "angular_momentum": observables.angular_momentum(functional, point),
        "stability": describe_stability(outcome.stability, scale),
        "minima": outcome.minima,
        "energy_error_estimate": outcome.estimate,
        "vortices": vortices.as_summary(),
        "observables": shape,
        "space": {
            "cell": field.mesh.cell,
            "cells": len(field.mesh),
            "degree": field.degree,
            "bounds": field.mesh.bounds.tolist(),
        },
        "warnings": warnings,
        "seconds": {"solve": outcome.seconds},
        "problem": tables,
        "versions": versions(),
    }
    if problem.scales is not None:
        summary["laboratory"] = laboratory(problem.scales, summary)
    return summary


def summarise_checkpoint(problem: Problem, journal: Journal) -> dict[str, Any]:
    """What is known of a run that has not ended. Not collective."""
    last = journal.history[-1]
    return {
        "format_version": FORMAT_VERSION,
        "converged": False,
        "stop_reason": str(Stop.INTERRUPTED),
        "energy": last.energy,
        "chemical_potential": last.chemical_potential,
        "residual": last.residual,
        "iterations": last.iteration,
        "unknowns": last.unknowns,
        "stability": describe_stability(Stability(Verdict.UNCHECKED), 1),
        "warnings": ["this is a checkpoint of a run that has not ended"],
        "seconds": {"solve": last.seconds, "total": last.seconds},
        "problem": dict(problem.tables),
        "versions": versions(),
    }


def _about_stop(problem: Problem, outcome: Outcome) -> list[str]:
    residual = f"the residual is {problem.equation.scale * outcome.residual:.1e}"
    if outcome.stop is Stop.MAX_ITERATIONS:
        return [
            f"not converged: {residual} after solver.max_iterations = "
            f"{problem.solver.max_iterations}"
        ]
    if outcome.stop is Stop.MAX_UNKNOWNS:
        return [
            f"the accuracy was not met: the estimated error is {outcome.estimate:.1e}, and a finer "
            f"mesh would exceed discretization.max_unknowns = {problem.resolution.max_unknowns:,} "
            "or the memory"
        ]
    if outcome.stop is Stop.ROUND_OFF:
        if outcome.estimate is not None:
            return [
                f"the accuracy was not met: round-off leaves an error near {outcome.estimate:.0e}"
            ]
        return [f"not converged: {residual}, and round-off keeps it above solver.tolerance"]
    return []


def _about_stability(problem: Problem, outcome: Outcome) -> list[str]:
    if outcome.stability.failure:
        return [f"this state may be a saddle, since it is unchecked: {outcome.stability.failure}"]
    if outcome.stability.verdict is Verdict.SADDLE:
        advice = (
            "" if problem.solver.method == "auto" else '; solver.method = "auto" leaves saddles'
        )
        return [f"this state is a saddle of the energy, not a minimum{advice}"]
    return []
