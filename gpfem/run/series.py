"""What is recorded of an evolution at each time, in the user's convention, and its warnings."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from gpfem.dynamics.attempts import is_chaotic
from gpfem.dynamics.fields import may_hide_features
from gpfem.dynamics.first_state import VANISHING
from gpfem.dynamics.grid.rough_starts import advised_accuracy
from gpfem.dynamics.moments import EMPTY, Shape, moments_of
from gpfem.dynamics.progress import LIMITS, GridRecord, Record, Trouble
from gpfem.dynamics.runs import InitialValueProblem, Pair
from gpfem.errors import InputError
from gpfem.problem.spec import FreeSpace, Problem
from gpfem.problem.spin import projections

# Minimising again should move a converged state by about the root of its energy's error.
_LARGE_CORRECTION = 0.03
# The estimate is of the state, not of one atom's. That matters for a norm below this,
_FAINT = 0.01
# and once the estimate is this part of the state's own size.
_LARGE_SHARE = 0.01
# An observable that has a weight or is not quadratic is taken again, with so many times the points
# along each axis.
_EFFORT_OF_CHECK = 1.3
# That may change it by the accuracy times its size, or times this if it is smaller.
_SMALL_OBSERVABLE = 0.01


def observe(ivp: InitialValueProblem, pair: Pair) -> dict[str, Any]:
    """The row of the series at the pair's time. All but the norm is for one atom. Collective."""
    problem, time = ivp.problem, pair.record.time
    samples = pair.samples()
    moments = moments_of(problem, samples)
    norm = float(moments.masses.sum())
    per_atom = for_one_atom(norm)
    row: dict[str, Any] = {"time": time}
    if problem.units:
        milliseconds = 1e3 * time / (2 * math.pi * problem.units.frequency)
        # Rounded, so that a time given in ms comes back as it was typed.
        row["time_ms"] = float(f"{milliseconds:.12g}")
    row |= {
        "norm": norm,
        "energy": per_atom * float(samples.energy(problem.equation.terms).total),
        "angular_momentum": per_atom * moments.angular_momentum,
        **asdict(moments.whole),
        "vortices": pair.vortices(),
        "error_estimate": pair.record.error,
    }
    if len(moments.masses) > 1:
        row["fractions"] = (per_atom * moments.masses).tolist()
    # Programs may read series.csv by position, so new columns come last.
    row |= _in_micrometres(problem, moments.whole)
    row["momentum"] = (per_atom * moments.momentum).tolist()
    row["peak_density"] = per_atom * pair.peak_density()
    if len(moments.masses) > 1:
        row["components"] = [
            asdict(shape) | _in_micrometres(problem, shape) for shape in moments.components
        ]
    if spin := problem.equation.spin:
        row["magnetization"] = per_atom * float(projections(spin) @ moments.masses)
    return row | _own_observables(ivp, pair, per_atom)


def _own_observables(ivp: InitialValueProblem, pair: Pair, per_atom: float) -> dict[str, float]:
    """The user's observables by name. Those that depend on the points are noted in the record."""
    evolution, record = ivp.evolution, pair.record
    if not evolution.observables:
        return {}
    found = checks = (per_atom * pair.observed(1.0)).tolist()
    is_nonlinear = any(one.local for one in evolution.observables)
    if is_nonlinear or any(map(may_hide_features, evolution.observed_fields.values())):
        checks = (per_atom * pair.observed(_EFFORT_OF_CHECK)).tolist()
    names = [one.name for one in evolution.observables]
    for name, value, check in zip(names, found, checks, strict=True):
        if not math.isfinite(value + check):
            raise InputError(f"observe.{name}: has no finite value at t = {record.time:.6g}.")
        if abs(value - check) > evolution.accuracy * max(abs(value), _SMALL_OBSERVABLE):
            record.doubts[name] = max(abs(value - check), record.doubts.get(name, 0.0))
    return dict(zip(names, found, strict=True))


def for_one_atom(norm: float) -> float:
    """The factor on an integral over a cloud of that norm; 0 if a loss has left nothing."""
    return 1 / norm if norm > VANISHING else 0.0


def _in_micrometres(problem: Problem, shape: Shape) -> dict[str, list[float]]:
    """The centre and the radii of an experiment's cloud; empty for any other problem."""
    if problem.units is None:
        return {}
    unit = 1e6 * problem.units.length
    return {f"{name}_um": [unit * x for x in each] for name, each in asdict(shape).items()}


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


def run_warnings(ivp: InitialValueProblem, record: Record, error: float) -> list[str]:
    """A sentence for each thing that went wrong in the run, and for an accuracy not met."""
    silent = {Trouble.ROUGH_START}
    if isinstance(record, GridRecord) and error <= ivp.evolution.accuracy:
        # On a grid the estimate covers what the limits have cost.
        silent = LIMITS
    warnings = [
        _trouble_text(ivp.problem, trouble, record.troubles[trouble])
        for trouble in Trouble
        if trouble in record.troubles and trouble not in silent
    ]
    if record.first_residual is not None:
        warnings.append(
            "minimising the ground state again on the evolution's space left a residual of "
            f"{record.first_residual:.1e}, so it may not stay put; the estimate counts from that "
            "state on"
        )
    if record.correction is not None and record.correction > _LARGE_CORRECTION:
        warnings.append(
            f"minimising the ground state again moved it by {record.correction:.2g} in L², so the "
            "stored one was not well resolved; solve it to a tighter accuracy"
        )
    warnings += [
        f"observe.{name} changes by {change:.1e} on more points, and may err by several times "
        "that: it is too narrow, rough or singular for the accuracy"
        for name, change in record.doubts.items()
    ]
    if error > ivp.evolution.accuracy:
        warnings.append(_accuracy_text(ivp, record, error))
    return warnings


def faintness_warnings(series: Mapping[str, list[Any]]) -> list[str]:
    """Sentences on a cloud or a component so faint that the error may be much of it."""
    rows = zip(series["time"], series["norm"], series["error_estimate"], strict=True)
    for time, norm, error in rows:
        if _is_faint(norm, error):
            return [
                f"by t = {time:.4g} the norm is only {norm:.1e}, and the error may be much of what "
                "is left; the values for one atom are uncertain from then on"
            ]
    if "fractions" not in series:
        return []
    # A component that is faint only in passing, as in a Rabi cycle, is told by its fraction.
    largest = np.max(np.array(series["fractions"]).T * series["norm"], axis=1)
    return [
        f"component {j} never has a norm above {norm:.1e}, and the error may be much of that; its "
        "centre and radii need a tighter accuracy"
        for j, norm in enumerate(largest, start=1)
        if norm > EMPTY * max(series["norm"]) and _is_faint(norm, series["error_estimate"][-1])
    ]


def _is_faint(norm: float, error: float) -> bool:
    return norm < _FAINT and error > _LARGE_SHARE * math.sqrt(norm)


def _accuracy_text(ivp: InitialValueProblem, record: Record, error: float) -> str:
    if is_chaotic(record) and not record.met_a_limit:
        text = (
            f"the flow is chaotic or unstable, and the accuracy is met only up to "
            f"t = {record.accurate_until:.4g}: after that the error grows exponentially"
        )
        if not record.is_lost:
            return f"{text}, to an estimated {error:.1e}"
        return (
            f"{text}, and from t = {record.history[-1][0]:.4g} on it has no bound. Trust the "
            "trends there, and not the places of single vortices"
        )
    size = "has no bound" if record.is_lost else f"is {error:.1e}"
    text = f"the accuracy was not met: the estimated error {size}"
    if Trouble.ROUGH_START in record.troubles:
        return f"{text}, {_rough_start_text(ivp, record, error)}"
    if record.accurate_until > 0:
        return f"{text}. It is met up to t = {record.accurate_until:.4g}"
    return text


def _rough_start_text(ivp: InitialValueProblem, record: Record, error: float) -> str:
    text = "mostly since the first state is not smooth, or too fine for the space"
    if ivp.problem.periodic:
        text += ", or does not repeat with the box"
    advised = advised_accuracy(record.roughness, ivp.evolution.accuracy)
    if isinstance(record, GridRecord) and advised < error:
        text += f". Ask for an accuracy of {advised:.2g}, and it is followed more closely"
    return text


def _trouble_text(problem: Problem, trouble: Trouble, time: float) -> str:
    """The warning for a trouble that was first seen at that time."""
    match trouble:
        case Trouble.REACHED_WALL:
            text = f"the cloud reaches the wall by t = {time:.4g}, and is reflected there"
            if isinstance(problem.domain, FreeSpace) and problem.discretization.accuracy is None:
                text += "; solve without discretization.cells, and the box will grow"
            return text
        case Trouble.OUT_OF_ROOM:
            return (
                f"the cloud reaches the end of its box by t = {time:.4g}, and comes back in, "
                "since a larger one would exceed "
                f"discretization.max_unknowns = {problem.discretization.max_unknowns:,}"
            )
        case Trouble.UNRESOLVED_POTENTIAL:
            return f"the mesh does not resolve a jump or a narrow feature of V, from t = {time:.4g}"
        case _:
            return (
                f"the cloud outgrows the mesh by t = {time:.4g}: its waves are too short, as in a "
                "collapse, after a hard kick, or at a jump of V"
            )
