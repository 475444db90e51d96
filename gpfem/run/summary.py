"""The summary of a solve, in the user's convention."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpfem.analysis import observables, warnings
from gpfem.analysis.spin import describe_spin
from gpfem.analysis.verdict import MINIMA, Stability, Verdict, describe_stability
from gpfem.analysis.vortices.census import Vortices, together
from gpfem.analysis.wall import Wall, examine_wall
from gpfem.errors import Collapses, NoGroundState
from gpfem.methods.journal import Journal
from gpfem.methods.stopping import NO_STATE, Stop
from gpfem.problem.laboratory.experiment import laboratory
from gpfem.problem.spec import FreeSpace, Problem, Target
from gpfem.run.ground_state import Outcome
from gpfem.run.inputs import Inputs
from gpfem.run.versions import SUMMARY_FORMAT, versions
from gpfem.search.multistart import final_energies

_WHY_NO_STATE = {
    Stop.COLLAPSE: "the cloud collapses: from this start it meets no minimum to stop at",
    Stop.UNBOUND: "nothing binds the cloud, or one component: it fills whatever box it is given",
    Stop.UNRESOLVED: "the cloud may collapse, and this mesh is too coarse to tell; use more cells, "
    "a higher degree, or discretization.accuracy",
}


def summarise(
    problem: Problem,
    inputs: Inputs,
    outcome: Outcome,
    vortices: Sequence[Vortices],
    journal: Journal,
) -> dict[str, Any]:
    """The summary of a solve that has ended, given each component's `vortices`. Collective.

    `seconds.total` is left for whoever finishes last.
    """
    energy, point, state = outcome.energy, outcome.point, outcome.state
    to_user = problem.equation.to_user
    terms = observables.energy_terms(energy, point)
    moments = observables.moments(energy, point.u)
    angular_momenta = observables.angular_momenta(energy, point.u)
    walls = examine_wall(problem.equation, point, state)
    shape = observables.shape_of_cloud(problem.equation, state, moments)
    shape["virial_defect"] = None
    if _obeys_virial_identity(problem, walls):
        shape["virial_defect"] = observables.virial_defect(energy, point, state, terms)
    search = _describe_search(inputs, outcome, journal)
    summary = {
        "format_version": SUMMARY_FORMAT,
        "converged": outcome.stop is Stop.TOLERANCE,
        "stop_reason": str(outcome.stop),
        "energy": point.energy,
        "chemical_potential": to_user * point.eigenvalue,
        "residual": to_user * point.residual_norm,
        "iterations": journal.history[-1].iteration,
        "unknowns": energy.space.stored_unknowns,
        "energy_terms": terms,
        "angular_momentum": float(angular_momenta.sum()),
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
        "warnings": [*inputs.warnings, *_warnings(problem, outcome, walls, shape)],
        "seconds": {"solve": _seconds_to_last_step(journal)},
        "problem": _tables_as_solved(problem, outcome, search["starts"]),
        "versions": versions(),
    }
    if problem.equation.components > 1:
        summary["components"] = _describe_components(outcome, vortices, moments, angular_momenta)
    if problem.equation.spin:
        summary |= describe_spin(state)
    if outcome.stop in NO_STATE:
        summary["energy"] = None
        summary["chemical_potential"] = None
        summary["warnings"] = _about_stop(problem, outcome)
    if problem.units is not None:
        summary["laboratory"] = laboratory(problem.units, summary)
    return summary


def _obeys_virial_identity(problem: Problem, walls: list[Wall]) -> bool:
    """Whether the identity should hold: the fields are smooth, and the cloud feels no boundary."""
    if not problem.equation.smooth or problem.periodic:
        return False
    noticeable = warnings.noticeable_energy(problem.discretization.accuracy)
    return sum(wall.cost for wall in walls) < noticeable


def _describe_components(
    outcome: Outcome, vortices: Sequence[Vortices], moments: np.ndarray, angular_momenta: np.ndarray
) -> list[dict[str, Any]]:
    """The summary's `components`, from arguments that have an entry for each. Collective."""
    equation = outcome.energy.equation
    multipliers = outcome.energy.manifold.with_multiplier(outcome.point).multipliers
    return [
        {
            "fraction": float(moments[j, 0]),
            "chemical_potential": equation.to_user * float(multipliers[j]),
            "angular_momentum": float(angular_momenta[j]),
            "vortices": vortices[j].as_summary(),
            "observables": observables.shape_of_cloud(equation, outcome.state, moments, j),
        }
        for j in range(equation.components)
    ]


def _tables_as_solved(problem: Problem, outcome: Outcome, starts: int) -> dict[str, Any]:
    """The problem's tables, with the tolerance and the number of starts that were used."""
    tables: dict[str, Any] = copy.deepcopy(dict(problem.tables))
    tolerance = problem.solver.tolerance
    if tolerance is None:
        tolerance = problem.equation.to_user * outcome.tolerance
    tables["solver"]["tolerance"] = tolerance
    # A sweep's point may have tried no fresh start, but a problem file must ask for one.
    tables["solver"]["starts"] = max(starts, 1)
    return tables


def _seconds_to_last_step(journal: Journal) -> float:
    """The time at which the state last moved, or that of the last row if it never did."""
    for row in reversed(journal.history):
        if row.step:
            return row.seconds
    return journal.history[-1].seconds


def summarise_checkpoint(problem: Problem, journal: Journal) -> dict[str, Any]:
    """The summary of a run that has not ended, from its last step. Not collective."""
    last = journal.history[-1]
    return {
        "format_version": SUMMARY_FORMAT,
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
    # The message begins with the key that it blames.
    _, _, reason = str(cause).partition(": ")
    return {
        "format_version": SUMMARY_FORMAT,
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
        "warnings": [reason],
        "seconds": {"solve": seconds, "total": seconds},
        "problem": dict(problem.tables),
        "versions": versions(),
    }


def _describe_search(inputs: Inputs, outcome: Outcome, journal: Journal) -> dict[str, int]:
    """How many starts were tried, and how many of them reached the state that is reported."""
    if not inputs.fresh_starts:
        return {"starts": 0, "reached_lowest": 0}
    starts = len(final_energies(journal))
    if not starts or (starts == 1 and inputs.neighbour is None):
        # The whole solve is the descent of its one start.
        return {"starts": 1, "reached_lowest": 1}
    return {"starts": starts, "reached_lowest": outcome.reached_by}


def _warnings(
    problem: Problem, outcome: Outcome, walls: list[Wall], shape: dict[str, Any]
) -> list[str]:
    """All warnings about the outcome, whose `observables` are `shape`. Collective."""
    energy, point, state = outcome.energy, outcome.point, outcome.state
    accuracy = problem.discretization.accuracy
    expected_error = outcome.estimate if accuracy is None else accuracy
    notes = _about_stop(problem, outcome) + list(outcome.warnings)
    notes += _about_stability(problem, outcome)
    notes += warnings.about_fractions(problem.equation)
    if problem.solver.target is Target.MINIMUM:
        notes += warnings.about_rival_well(outcome.cloud, shape["centre"])
    notes += warnings.about_units(energy, point)
    notes += warnings.about_frozen_axes(problem, shape["peak_density"])
    notes += warnings.about_sampling(energy, state, expected_error)
    # The error estimate covers the wall in free space, and the mesh if an accuracy is asked.
    if not isinstance(problem.domain, FreeSpace):
        notes += warnings.about_wall(energy, point, walls, accuracy)
    if accuracy is None:
        notes += warnings.about_mesh(state, shape["healing_length"])
    return notes


def _about_stop(problem: Problem, outcome: Outcome) -> list[str]:
    """A warning if the solve ended with no state, unconverged, or short of the accuracy."""
    residual = f"the residual is {problem.equation.to_user * outcome.point.residual_norm:.1e}"
    accuracy = problem.discretization.accuracy
    if outcome.stop in NO_STATE:
        return list(outcome.warnings) or [_WHY_NO_STATE[outcome.stop]]
    if outcome.stop is Stop.MAX_ITERATIONS:
        return [
            f"not converged: {residual} after solver.max_iterations = "
            f"{problem.solver.max_iterations}"
        ]
    if outcome.stop is Stop.MAX_UNKNOWNS:
        assert outcome.estimate is not None
        warning = (
            f"the accuracy was not met: the estimated error is {outcome.estimate:.1e}, and a finer "
            f"mesh would exceed discretization.max_unknowns = "
            f"{problem.discretization.max_unknowns:,} or the memory"
        )
        if accuracy is not None and outcome.stability.remaining_fall > accuracy:
            warning += f". But {residual}, which is too large as well; lower solver.tolerance first"
        return [warning]
    if outcome.stop is Stop.ROUND_OFF:
        if outcome.estimate is not None:
            return [
                f"the accuracy was not met: round-off leaves an error near {outcome.estimate:.0e}"
            ]
        return [f"not converged: {residual}, and round-off keeps it above solver.tolerance"]
    if accuracy is not None and outcome.estimate is not None and outcome.estimate > accuracy:
        cause = f"since {residual}; lower solver.tolerance"
        if problem.solver.tolerance is None and outcome.stability.slide:
            cause = f"and the cloud may gain {outcome.stability.slide:.1e} of that by moving"
        return [f"the accuracy was not met: the estimated error is {outcome.estimate:.1e}, {cause}"]
    return []


def _about_stability(problem: Problem, outcome: Outcome) -> list[str]:
    """A warning if the state is, or may be, a saddle or only a local minimum."""
    failure = outcome.stability.failure
    if problem.solver.target is Target.STATIONARY:
        if outcome.stability.reaches_wall and isinstance(problem.domain, FreeSpace):
            return [
                "the index may be too low, since negative curvatures reach the wall of the box "
                "that stands for free space. To count them all, give wider domain.bounds"
            ]
        # Any verdict is an answer.
        return [f"the stability of this state is unchecked: {failure}"] if failure else []
    if failure and outcome.stability.verdict is Verdict.UNCHECKED:
        warning = f"this state may be a saddle, since it is unchecked: {failure}"
        if outcome.estimate is not None:
            warning += ". The error of its energy may then exceed the estimate"
        return [warning]
    if outcome.stability.verdict is Verdict.SADDLE:
        warning = "this state is a saddle of the energy, not a minimum"
        if problem.solver.method != "auto":
            warning += '; solver.method = "auto" leaves saddles'
        return [warning]
    if outcome.stability.verdict not in MINIMA:
        return []
    return warnings.about_metastability(outcome.energy, outcome.point, outcome.cloud)
