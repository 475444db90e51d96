"""The summary of a solve, in the user's convention."""

import copy
import math
import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from mpi4py import MPI

import dolfinx
import petsc4py
import slepc4py

from gpfem.analysis import observables, warnings
from gpfem.analysis.stability import MINIMA, Stability, Verdict
from gpfem.analysis.vortices.census import Vortices, together
from gpfem.analysis.wall import examine_wall
from gpfem.errors import Collapses, NoGroundState
from gpfem.methods.journal import Journal
from gpfem.methods.stopping import NO_STATE, Stop
from gpfem.problem.laboratory.experiment import laboratory
from gpfem.problem.spec import FreeSpace, Problem
from gpfem.run.ground_state import Outcome
from gpfem.run.inputs import Inputs
from gpfem.search.multistart import final_energies

FORMAT_VERSION = 1
_NO_STATE = {
    Stop.COLLAPSE: "the cloud collapses: from this start it meets no minimum to stop at",
    Stop.UNBOUND: "nothing binds the cloud, or one component: it fills whatever box it is given",
    Stop.UNRESOLVED: "the cloud may collapse, and this mesh is too coarse to tell; use more cells, "
    "a higher degree, or discretization.accuracy",
}


def versions() -> dict[str, str]:
    return {
        "gpfem": version("gpfem"),
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc4py": petsc4py.__version__,
        "slepc4py": slepc4py.__version__,
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
    }


def describe_stability(stability: Stability, to_user: float) -> dict[str, Any]:
    gaps = {"gap": stability.gap, "gap_beyond_turning": stability.gap_beyond_turning}
    scaled = {name: None if gap is None else to_user * gap for name, gap in gaps.items()}
    return {"verdict": str(stability.verdict), **scaled}


def summarise(
    problem: Problem,
    inputs: Inputs,
    outcome: Outcome,
    vortices: Sequence[Vortices],
    journal: Journal,
) -> dict[str, Any]:
    """Collective. `seconds.total` is left for whoever finishes last."""
    energy, point, state = outcome.energy, outcome.point, outcome.state
    to_user, accuracy = problem.equation.to_user, problem.discretization.accuracy
    terms = observables.energy_terms(energy, point)
    moments, turning = (
        observables.moments(energy, point.u),
        observables.angular_momenta(energy, point.u),
    )
    shape = observables.shape_of_cloud(problem.equation, state, moments)
    shape["virial_defect"] = None
    walls = examine_wall(problem.equation, point, state)
    # The virial identity needs a cloud that does not feel the wall.
    noticeable = max(warnings.NOTICEABLE_ENERGY, accuracy or 0)
    if (
        problem.equation.smooth
        and not problem.periodic
        and sum(wall.cost for wall in walls) < noticeable
    ):
        shape["virial_defect"] = observables.virial_defect(energy, point, state, terms)

    notes = [*inputs.warnings, *_about_stop(problem, outcome), *_about_stability(problem, outcome)]
    notes += warnings.about_fractions(problem.equation)
    notes += warnings.about_units(energy, point)
    notes += warnings.about_frozen_axes(problem, shape["peak_density"])
    notes += warnings.about_sampling(energy, state, accuracy or outcome.estimate)
    if not isinstance(problem.domain, FreeSpace):
        notes += warnings.about_wall(energy, point, walls, accuracy)
    if accuracy is None:
        notes += warnings.about_mesh(state, shape["healing_length"])
    tables: dict[str, Any] = copy.deepcopy(dict(problem.tables))
    tables["solver"]["tolerance"] = problem.solver.tolerance or to_user * outcome.tolerance
    search = _tally(inputs, outcome, journal)
    tables["solver"]["starts"] = max(search["starts"], 1)
    last_step = next((row for row in reversed(journal.history) if row.step), journal.history[-1])
    summary = {
        "format_version": FORMAT_VERSION,
        "converged": outcome.stop is Stop.TOLERANCE,
        "stop_reason": str(outcome.stop),
        "energy": point.energy,
        "chemical_potential": to_user * point.eigenvalue,
        "residual": to_user * outcome.point.residual_norm,
        "iterations": journal.history[-1].iteration,
        "unknowns": energy.space.unknowns,
        "energy_terms": terms,
        "angular_momentum": float(turning.sum()),
        "stability": describe_stability(outcome.stability, to_user),
        "minima": outcome.minima,
        "search": search,
        "energy_error_estimate": outcome.estimate,
        "vortices": together(vortices).as_summary(),
        "observables": shape,
        "space": {
            "cell": state.mesh.cell,
            "cells": state.mesh.count,
            "degree": state.degree,
            "bounds": state.mesh.bounds.tolist(),
        },
        "warnings": notes,
        "seconds": {"solve": last_step.seconds},
        "problem": tables,
        "versions": versions(),
    }
    if len(vortices) > 1:
        summary["components"] = [
            {
                "fraction": float(moments[j, 0]),
                "chemical_potential": to_user * float(point.multipliers[j]),
                "angular_momentum": float(turning[j]),
                "vortices": own.as_summary(),
                "observables": observables.shape_of_cloud(problem.equation, state, moments, j),
            }
            for j, own in enumerate(vortices)
        ]
    if outcome.stop in NO_STATE:
        summary |= {
            "energy": None,
            "chemical_potential": None,
            "warnings": _about_stop(problem, outcome),
        }
    if problem.units is not None:
        summary["laboratory"] = laboratory(problem.units, summary)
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


def summarise_without_state(
    problem: Problem, cause: NoGroundState, seconds: float
) -> dict[str, Any]:
    """The summary of a problem whose terms show that it has no ground state. Not collective."""
    return {
        "format_version": FORMAT_VERSION,
        "converged": False,
        "stop_reason": str(Stop.COLLAPSE if isinstance(cause, Collapses) else Stop.UNBOUND),
        "energy": None,
        "chemical_potential": None,
        "energy_error_estimate": None,
        "residual": None,
        "iterations": 0,
        "unknowns": 0,
        "stability": describe_stability(Stability(Verdict.UNCHECKED), 1),
        "minima": [],
        "warnings": [str(cause).partition(": ")[2]],
        "seconds": {"solve": seconds, "total": seconds},
        "problem": dict(problem.tables),
        "versions": versions(),
    }


def _tally(inputs: Inputs, outcome: Outcome, journal: Journal) -> dict[str, int]:
    """How many starts were tried, and how many of them reached the state that is reported."""
    if not inputs.fresh_starts:
        return {"starts": 0, "reached_lowest": 0}
    starts = len(final_energies(journal))
    if not starts or (starts == 1 and inputs.neighbour is None):
        # The whole solve is the descent of its one start.
        return {"starts": 1, "reached_lowest": 1}
    return {"starts": starts, "reached_lowest": outcome.reached_by}


def _about_stop(problem: Problem, outcome: Outcome) -> list[str]:
    residual = f"the residual is {problem.equation.to_user * outcome.point.residual_norm:.1e}"
    if outcome.stop in NO_STATE:
        return [_NO_STATE[outcome.stop]]
    if outcome.stop is Stop.MAX_ITERATIONS:
        return [
            f"not converged: {residual} after solver.max_iterations = "
            f"{problem.solver.max_iterations}"
        ]
    if outcome.stop is Stop.MAX_UNKNOWNS:
        return [
            f"the accuracy was not met: the estimated error is {outcome.estimate:.1e}, and a finer "
            f"mesh would exceed discretization.max_unknowns = "
            f"{problem.discretization.max_unknowns:,} or the memory"
        ]
    if outcome.stop is Stop.ROUND_OFF:
        if outcome.estimate is not None:
            return [
                f"the accuracy was not met: round-off leaves an error near {outcome.estimate:.0e}"
            ]
        return [f"not converged: {residual}, and round-off keeps it above solver.tolerance"]
    if (outcome.estimate or 0) > (problem.discretization.accuracy or math.inf):
        return [
            f"the accuracy was not met: the estimated error is {outcome.estimate:.1e}, since "
            f"{residual}; lower solver.tolerance"
        ]
    return []


def _about_stability(problem: Problem, outcome: Outcome) -> list[str]:
    if outcome.stability.failure:
        return [f"this state may be a saddle, since it is unchecked: {outcome.stability.failure}"]
    if outcome.stability.verdict is Verdict.SADDLE:
        advice = (
            "" if problem.solver.method == "auto" else '; solver.method = "auto" leaves saddles'
        )
        return [f"this state is a saddle of the energy, not a minimum{advice}"]
    if outcome.stability.verdict not in MINIMA:
        return []
    return warnings.about_metastability(outcome.energy, outcome.point, outcome.cloud)
