"""From a stored state and the user's changes to the course of an evolution. Collective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpfem.analysis.stability import MINIMA
from gpfem.dynamics.runs import Course
from gpfem.errors import InputError
from gpfem.linalg.mpi import on_each
from gpfem.meshing.elements import CUBE
from gpfem.output.state_file import StoredState
from gpfem.problem.build import build_problem
from gpfem.problem.evolution import Evolution, read_evolution, require_same_space
from gpfem.problem.periodic import has_kink_at_seam, require_periodic
from gpfem.problem.spec import Box, FreeSpace, Moment, Problem, Tables
from gpfem.problem.tables.keys import look_up, normalised
from gpfem.run.inputs import has_python_potential, require_fit

type Edit = Callable[[Tables], Tables]

_POTENTIALS = ("model.potential", "experiment.potential")
_PERIODIC_CHECKS = 200


def plan_course(
    source: Problem, stored: StoredState, edit: Edit, **asked: Any
) -> tuple[Course, Evolution, Moment]:
    """`asked` are the arguments of `read_evolution`."""
    comm, summary = stored.state.mesh.comm, stored.summary
    if summary["energy"] is None:
        raise InputError(f"the stored run ended in no state ({summary['stop_reason']})")
    tables = on_each(comm, lambda: edit(normalised(stored.tables)))
    require_same_space(stored.tables, tables)
    is_inherited = all(look_up(tables, key) == look_up(stored.tables, key) for key in _POTENTIALS)
    # A potential that is not replaced keeps its own clock.
    clock = stored.moment.time if stored.moment and is_inherited else 0.0
    moment = Moment(clock, source.units.frequency if source.units else None)
    problem = on_each(
        comm,
        lambda: build_problem(
            tables,
            mesh_dimension=lambda _: source.dimension,
            samples=stored.samples if is_inherited else None,
            moment=moment,
        ),
    )
    if is_inherited and has_python_potential(source):
        pairs = zip(problem.equation.components, source.equation.potentials, strict=True)
        components = tuple(
            replace(component, potential=potential) for component, potential in pairs
        )
        problem = replace(problem, equation=replace(problem.equation, components=components))
    evolution = on_each(comm, lambda: read_evolution(problem, **asked))
    if isinstance(box := problem.domain, Box) and box.periodic:
        times = np.linspace(0, evolution.until, _PERIODIC_CHECKS)
        on_each(comm, lambda: require_periodic(problem.equation, box, times))
    state = require_fit(stored.state, "model.beta", problem)
    may_improve = (
        source.discretization.accuracy is not None
        and summary["stability"]["verdict"] in MINIMA
        and len(state.values) == len(problem.equation.components)
        and _can_evaluate(source, stored)
    )
    minimised = source.equation if may_improve else None
    return (
        Course(problem, state, minimised, evolution.imprint, evolution.until, evolution.accuracy),
        evolution,
        moment,
    )


def suits_a_grid(course: Course) -> bool:
    """A mesh that the user fixed stays, and a rough V is better integrated where a box is given."""
    problem, mesh = course.problem, course.source.mesh
    if problem.discretization.accuracy is None:
        return False
    if not isinstance(box := problem.domain, Box):
        return isinstance(problem.domain, FreeSpace)
    if mesh.cell != CUBE[mesh.dimension] or not problem.equation.smooth:
        return False
    times = np.linspace(0, course.until, _PERIODIC_CHECKS)
    return not has_kink_at_seam(problem.equation, box, times)


def _can_evaluate(problem: Problem, stored: StoredState) -> bool:
    mesh = stored.state.mesh
    try:
        on_each(
            mesh.comm, lambda: [v.evaluate(mesh.points[:1]) for v in problem.equation.potentials]
        )
    except InputError:
        return False
    return True
