"""From a stored state and the user's changes to an initial value problem. Collective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpfem.analysis.stability import MINIMA
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.dynamics.splitting import can_split
from gpfem.errors import InputError
from gpfem.linalg.mpi import anywhere, on_each
from gpfem.meshing.elements import CUBE
from gpfem.meshing.mesh import Mesh
from gpfem.output.state_file import StoredState
from gpfem.problem.build import build_problem
from gpfem.problem.evolution import Evolution, require_same_space
from gpfem.problem.formulas.parser import names_in
from gpfem.problem.periodic import has_kink_at_seam, require_periodic
from gpfem.problem.spec import Box, FreeSpace, Moment, Problem, Tables
from gpfem.problem.tables.keys import look_up, normalised
from gpfem.run.inputs import has_python_potential, require_fit

type Edit = Callable[[Tables], Tables]
"""Applies the user's changes to a problem's tables."""

_POTENTIAL_KEYS = ("model.potential", "experiment.potential")
# V is checked at the ends of a periodic box at so many times. More would find a briefer mismatch,
# and delay the start.
_PERIODIC_CHECKS = 200


def changed_problem(source: Problem, stored: StoredState, edit: Edit) -> tuple[Problem, Moment]:
    """The source's problem with the user's changes, and the moment at which it begins."""
    comm = stored.state.mesh.comm
    if stored.summary["energy"] is None:
        raise InputError(f"the stored run ended in no state ({stored.summary['stop_reason']})")
    tables = on_each(comm, lambda: edit(normalised(stored.tables)))
    require_same_space(stored.tables, tables)
    keeps_potential = all(
        look_up(tables, key) == look_up(stored.tables, key) for key in _POTENTIAL_KEYS
    )
    # The clock runs on, unless the changes bring a new potential or a new term in t.
    keeps_clock = keeps_potential and not _adds_a_drive(stored.tables, tables)
    clock = stored.moment.time if stored.moment and keeps_clock else 0.0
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


def _adds_a_drive(before: Tables, after: Tables) -> bool:
    """Whether a term that uses t is new or has changed."""
    old, new = (look_up(tables, "model.terms") or {} for tables in (before, after))
    if not isinstance(new, dict):
        return False
    return any(text != old.get(name) and "t" in names_in(str(text)) for name, text in new.items())


def initial_value_problem(
    source: Problem, stored: StoredState, problem: Problem, evolution: Evolution
) -> InitialValueProblem:
    """What the runs are to integrate: `problem`, from the state that was stored for `source`."""
    mesh, domain = stored.state.mesh, problem.domain
    if isinstance(domain, Box) and domain.periodic:
        times = np.linspace(0, evolution.until, _PERIODIC_CHECKS)
        on_each(mesh.comm, lambda: require_periodic(problem.equation, domain, times))
    if anywhere(mesh.comm, problem.equation.kinetic_part(mesh.points).confining == -np.inf):
        raise InputError("model.terms: with these the kinetic energy is not positive.")
    state = require_fit(stored.state, "model.beta", problem)
    may_minimise_again = (
        source.discretization.accuracy is not None
        and stored.summary["stability"]["verdict"] in MINIMA
        and len(state.values) == problem.equation.components
        and _can_evaluate_potentials(source, mesh)
    )
    return InitialValueProblem(
        problem,
        state,
        source_equation=source.equation if may_minimise_again else None,
        imprint=evolution.imprint,
        until=evolution.until,
        accuracy=evolution.accuracy,
    )


def suits_a_grid(ivp: InitialValueProblem) -> bool:
    """Whether to integrate on a collocation grid, and not on the source's finite elements."""
    problem, mesh, domain = ivp.problem, ivp.source.mesh, ivp.problem.domain
    if problem.discretization.accuracy is None:
        # The user fixed the mesh.
        return False
    equations = filter(None, [problem.equation, ivp.source_equation])
    if not all(can_split(equation, problem.periodic) for equation in equations):
        return False
    if isinstance(domain, FreeSpace):
        # Only a grid can grow with the cloud.
        return True
    if not isinstance(domain, Box) or mesh.cell != CUBE[mesh.dimension]:
        return False
    # Elements integrate a V with a jump or a kink better.
    times = np.linspace(0, ivp.until, _PERIODIC_CHECKS)
    return problem.equation.smooth and not has_kink_at_seam(problem.equation, domain, times)


def _can_evaluate_potentials(problem: Problem, mesh: Mesh) -> bool:
    """False for a result that was loaded from a file and whose V was a Python function."""
    try:
        on_each(
            mesh.comm, lambda: [v.evaluate(mesh.points[:1]) for v in problem.equation.potentials]
        )
    except InputError:
        return False
    return True
