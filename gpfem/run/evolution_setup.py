"""From a stored state or a problem, and the user's options, to an initial value problem.

All is collective.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from gpfem.analysis.verdict import MINIMA, Verdict, target_for
from gpfem.dynamics.runs import InitialValueProblem, Start
from gpfem.errors import InputError
from gpfem.linalg.mpi import on_each
from gpfem.output.state_file import StoredState
from gpfem.problem.assembly import require_conserved_magnetization
from gpfem.problem.build import build_problem
from gpfem.problem.equation import Equation
from gpfem.problem.evolution import (
    Dissipation,
    Evolution,
    Options,
    read_accuracy,
    read_damping,
    read_times,
    require_same_space,
)
from gpfem.problem.evolution_formulas import FormulaReader, Shaping, as_recorded
from gpfem.problem.periodic import CHECKED_TIMES, require_periodic
from gpfem.problem.spec import Box, Moment, Problem, Tables, Target
from gpfem.problem.tables.keys import look_up, normalised
from gpfem.problem.time_dependence import drives_after_change, require_valid_until
from gpfem.run.inputs import can_evaluate_potentials, has_python_potential, prepare, require_fit
from gpfem.run.series import source_warnings
from gpfem.spaces.state import State

type Edit = Callable[[Tables, Collection[str]], Tables]
"""Applies the user's changes to a problem's tables, given the names that the options use."""

_POTENTIAL_KEYS = ("model.potential", "experiment.potential")
# An evolution's own error may move a magnetisation by this much.
_SAME_MAGNETIZATION = 1e-3


@dataclass(frozen=True)
class Setup:
    """An evolution, checked and ready to begin."""

    ivp: InitialValueProblem
    moment: Moment
    """At which it begins."""
    request: dict[str, Any]
    """In JSON form, all but the problem that a run must share with this one to be resumed."""
    warnings: list[str]
    """Those that it takes over from its source."""


def from_result(source: Problem, stored: StoredState, edit: Edit, options: Options) -> Setup:
    """The evolution of the state that was stored for `source`, as `edit` changes that problem."""
    mesh, summary = stored.state.mesh, stored.summary
    problem, moment = _changed_problem(source, stored, edit, options)
    state = require_fit(stored.state, "model.beta", problem)
    constraints = problem.equation.constraints
    fractions = constraints.fractions
    has_new_norms = _asks_for_new_norms(source.equation, problem.equation)
    if has_new_norms:
        require_conserved_magnetization(problem.equation)
    else:
        # An evolution may have lost atoms, or moved them between its components.
        fractions = np.array(summary.get("component_norms", fractions))
    verdict = summary["stability"]["verdict"]
    is_excited = source.solver.target is Target.STATIONARY and verdict == Verdict.SADDLE
    may_minimise_again = (
        source.discretization.accuracy is not None
        and (verdict in MINIMA or is_excited)
        and can_evaluate_potentials(source, mesh)
    )
    start = Start(
        source=state,
        carrier=stored.carrier,
        minimises=source.equation if may_minimise_again else None,
        shaping=None,
        rows=constraints.rows,
        norms=fractions,
        key="magnetization" if has_new_norms and problem.equation.spin else "source",
        target=target_for(verdict),
    )
    setup = _set_up(problem, moment, start, options, mesh.comm)
    # Its energy tells the source from any other.
    request = setup.request | {"source_energy": summary["energy"]}
    warnings = source_warnings(summary) + _clock_warnings(stored, problem, moment)
    if options.start is None:
        warnings += _magnetization_warnings(problem.equation, fractions)
    return replace(setup, request=request, warnings=warnings)


def _asks_for_new_norms(before: Equation, after: Equation) -> bool:
    """Whether the user has changed the fractions, or has fixed another magnetisation."""
    if after.spin:
        return after.magnetization not in (None, before.magnetization)
    return not np.array_equal(after.fractions, before.fractions)


def from_problem(
    tables: Tables, states: Mapping[str, State], options: Options, comm: MPI.Comm
) -> Setup:
    """The evolution of a problem's `solver.initial`, for which one of the `states` may stand."""
    from gpfem.run.problem_start import start_of, with_mesh  # It imports all that plans a solve.

    problem, inputs = prepare(tables, states, comm, Moment())
    moment = Moment(0.0, problem.units.frequency if problem.units else None)
    start = start_of(problem, inputs, has_own=options.start is not None, comm=comm)
    setup = _set_up(problem, moment, start, options, comm)
    return replace(
        setup,
        ivp=with_mesh(setup.ivp, inputs),
        request=setup.request | {"inputs": inputs.digest},
        warnings=list(inputs.warnings),
    )


def _set_up(
    problem: Problem, moment: Moment, start: Start, options: Options, comm: MPI.Comm
) -> Setup:
    def read() -> tuple[Evolution, Start]:
        reader = FormulaReader(problem, moment)
        evolution = _read_evolution(reader, options)
        _require_valid_equation(problem, evolution)
        return evolution, _shaped(start, reader, options)

    evolution, start = on_each(comm, read)
    request = {
        "until": evolution.until,
        "every": evolution.every,
        "accuracy": evolution.accuracy,
        "imprint": as_recorded(options.imprint),
        "start": as_recorded(options.start),
        "damping": evolution.dissipation.damping or None,
        "loss": as_recorded(options.loss),
        "observe": as_recorded(options.observe or None),
    }
    return Setup(InitialValueProblem(problem, evolution, start, comm), moment, request, [])


def _read_evolution(reader: FormulaReader, options: Options) -> Evolution:
    until, every = read_times(reader.problem, options)
    dissipation = Dissipation(read_damping(options.damping))
    if options.loss is not None:
        dissipation = Dissipation(dissipation.damping, *reader.losses(options.loss))
    observables, fields = reader.observables(options.observe or {})
    return Evolution(
        until, every, read_accuracy(options.accuracy), dissipation, observables, fields
    )


def _shaped(start: Start, reader: FormulaReader, options: Options) -> Start:
    """The start with the user's own formula in place of its state, and then with the imprint."""
    if options.start is not None:
        stored = len(start.source.values) if start.source and not start.shaping else 0
        shaping, uses_source = reader.start(options.start, stored)
        count = reader.problem.equation.components
        start = replace(
            start,
            shaping=shaping,
            minimises=start.minimises if uses_source else None,
            rows=np.ones((1, count)),
            norms=np.full(count, 1 / count),
            key="start",
        )
    if options.imprint is None:
        return start
    imprint, before = reader.imprint(options.imprint), start.shaping
    both: Shaping = imprint if before is None else lambda x, u: imprint(x, before(x, u))
    return replace(start, shaping=both, key=f"{start.key} or imprint" if before else "imprint")


def _require_valid_equation(problem: Problem, evolution: Evolution) -> None:
    """Refuse coefficients that leave their range, and fields that a periodic box cannot hold."""
    require_valid_until(problem, evolution.until)
    if isinstance(problem.domain, Box) and problem.periodic:
        times = np.linspace(0, evolution.until, CHECKED_TIMES)
        require_periodic(problem.equation, problem.domain, times)


def _changed_problem(
    source: Problem, stored: StoredState, edit: Edit, options: Options
) -> tuple[Problem, Moment]:
    """The source's problem with the user's changes, and the moment at which it begins."""
    comm = stored.state.mesh.comm
    if stored.summary["energy"] is None:
        raise InputError(f"the stored run ended in no state ({stored.summary['stop_reason']})")
    tables = on_each(comm, lambda: edit(normalised(stored.tables), options.names))
    require_same_space(stored.tables, tables)
    keeps_potential = all(
        look_up(tables, key) == look_up(stored.tables, key) for key in _POTENTIAL_KEYS
    )
    # The clock runs on, unless the changes bring a new formula in t.
    is_driven_anew = drives_after_change(stored.tables, tables).new
    clock = stored.moment.time if stored.moment and not is_driven_anew else 0.0
    moment = Moment(clock, source.units.frequency if source.units else None)
    problem = on_each(
        comm,
        lambda: build_problem(
            tables,
            mesh_dimension=lambda _: source.dimension,
            samples=stored.samples if keeps_potential else None,
            moment=moment,
        ),
    )
    if keeps_potential and has_python_potential(source):
        # The tables hold only a placeholder for a Python function.
        pairs = zip(problem.equation.traps, source.equation.potentials, strict=True)
        problem = replace(problem, equation=problem.equation.with_fields(dict(pairs)))
    return problem, moment


def _magnetization_warnings(equation: Equation, norms: np.ndarray) -> list[str]:
    """A sentence if an earlier evolution has left another magnetisation than the fixed one."""
    row, fixed = equation.constraints.imbalance, equation.magnetization
    if row is None or fixed is None or abs(row @ norms) <= _SAME_MAGNETIZATION * norms.sum():
        return []
    return [
        f"the stored state has the magnetisation {fixed + row @ norms / norms.sum():.4g} and keeps "
        f"it, although model.magnetization is {fixed:.4g}. The state is rescaled only when that "
        "key changes"
    ]


def _clock_warnings(stored: StoredState, problem: Problem, moment: Moment) -> list[str]:
    """A sentence if a formula that the user has left as it was jumps back to t = 0."""
    kept = drives_after_change(stored.tables, problem.tables).kept
    if not kept or not stored.moment or stored.moment.time == moment.time:
        return []
    return [
        f"a new formula in t sets the clock back from {stored.moment.time:.6g} to 0, so "
        f"{', '.join(dict.fromkeys(kept))} begins again too; set that as well, if it should not"
    ]
