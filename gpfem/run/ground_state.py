"""From a problem to its ground state: search on a cheap space, refine, polish, check."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from gpfem.adapt.first_mesh import Planner
from gpfem.adapt.layouts import Layout
from gpfem.adapt.next_mesh import assess
from gpfem.analysis.stability import MINIMA, Stability, Verdict
from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg import heartbeat
from gpfem.methods.journal import Monitor
from gpfem.methods.stages import Stages, Start
from gpfem.methods.stopping import NO_STATE, Stop, relaxed_tolerance
from gpfem.problem.attraction import attracts, is_convex
from gpfem.problem.spec import Problem
from gpfem.run.first_states import first_states
from gpfem.run.inputs import Inputs
from gpfem.search.candidates import Candidate
from gpfem.search.checked_minimum import find_minimum
from gpfem.search.proposals import Proposals
from gpfem.search.ranking import RELAXED, distinct, lowest_of
from gpfem.spaces.choice import is_tensor, space_for_solves, space_for_steps
from gpfem.spaces.space import Space
from gpfem.spaces.state import State

# Relative to the depth: energies closer than this belong to one minimum, perhaps turned.
_SAME_MINIMUM = 1e-7
# Up to so many unknowns, exact quadrature and a tight tolerance cost next to nothing.
_SMALL = 30_000
# The first mesh has this part of the nodes that the search's state has.
_AS_FINE = 0.8


@dataclass(frozen=True)
class Outcome:
    energy: Energy
    point: Point
    state: State
    tolerance: float
    stop: Stop
    stability: Stability
    minima: list[float]
    estimate: float | None
    cloud: Cloud
    reached_by: int
    """How many of the starts ended in this state, as far as the search followed them."""


@dataclass(frozen=True)
class _Level:
    """A mesh and a degree, and the states to begin with there, the most promising first."""

    layout: Layout
    candidates: Sequence[Candidate]


@contextmanager
def ground_state(problem: Problem, inputs: Inputs, monitor: Monitor) -> Iterator[Outcome]:
    """The outcome's energy lasts until the block ends."""
    planner = Planner(problem, inputs.mesh, monitor.comm)
    first, proposals = (
        planner.first(),
        Proposals(problem.equation, planner.cloud, problem.solver.seed),
    )
    candidates = first_states(planner, first, proposals, inputs, monitor)
    level = _Level(_holding(planner, first, candidates[0].state), candidates)
    for number in count(1):
        # The last space's DOLFINx objects hold memory and communicators until they are collected.
        gc.collect()
        with ExitStack() as spaces:
            stages_on = partial(_stages, planner, inputs, monitor, level.layout, spaces)
            reached = _solve_level(number, level, stages_on, planner)
            if isinstance(reached, Outcome):
                yield reached
                return
        level = reached


def _holding(planner: Planner, first: Layout, found: Start) -> Layout:
    """No plan foresees droplets or sharp interfaces, and too coarse a mesh would melt them."""
    equation = planner.problem.equation
    is_foreseen = is_convex(equation) or (equation.rotates and not attracts(equation))
    if is_foreseen or not isinstance(found, State) or found.mesh.lines is None:
        return first
    cells = np.array([(len(line) - 1) / np.ptp(line) for line in found.mesh.lines])
    return planner.first(_AS_FINE * found.degree * cells)


def _stages(
    planner: Planner,
    inputs: Inputs,
    monitor: Monitor,
    layout: Layout,
    spaces: ExitStack,
    make_space: Callable[..., Space],
) -> Stages:
    """On a new space, which takes the place of any earlier one in `spaces`."""
    problem = planner.problem
    equation, settings, accuracy = problem.equation, problem.solver, problem.discretization.accuracy
    spaces.close()
    heartbeat.beat("mesh")
    # Where only an accuracy is asked, a large grid may take short cuts that its estimate covers.
    may_hurry = settings.method == "auto" and is_tensor(layout.mesh, layout.degree, equation)
    may_hurry &= accuracy is not None and layout.unknowns > _SMALL
    exact = not (may_hurry and problem.dimension == 3 and equation.smooth)
    space = spaces.enter_context(make_space(layout.mesh, layout.degree, equation, exact))
    heartbeat.beat("assembly")
    stages = Stages(Energy(equation, space), settings, monitor, inputs.reference, accuracy)
    if accuracy and may_hurry and not is_convex(equation) and settings.tolerance is None:
        stages.relaxed_tolerance = relaxed_tolerance(accuracy, planner.cloud.depth)
    return stages


def _solve_level(
    number: int, level: _Level, stages_on: Callable[..., Stages], planner: Planner
) -> _Level | Outcome:
    """Returns the next level if this one is not accurate enough."""
    accuracy, layout = planner.problem.discretization.accuracy, level.layout
    least_gap = max(accuracy or 0, _SAME_MINIMUM * planner.cloud.depth)
    name, best, assessment = f"level {number}", level.candidates[0], None
    rivals: list[Candidate] = []

    ranks = planner.problem.solver.method == "auto" and (
        len(level.candidates) > 1 or accuracy is not None
    )
    stages = stages_on(space_for_steps if ranks else space_for_solves)
    if ranks:
        later = name, f"level {number + 1}, candidate 1"
        is_past = any(stage in stages.monitor.journal.stages for stage in later)
        descent, (best, *rivals) = lowest_of(stages, name, level.candidates, least_gap, is_past)
        # Only a level that will be the last is worth polishing and checking.
        if accuracy is not None and descent.stop in RELAXED:
            assessment = assess(planner, layout, stages.energy, descent.point)
            if assessment.finer is not None:
                lower = [Candidate(assessment.lower_state)] if assessment.lower_state else []
                return _Level(assessment.finer, [best, *lower, *rivals])
        if is_tensor(layout.mesh, layout.degree, stages.energy.equation) and stages.space.exact:
            stages = stages_on(space_for_solves)
        if accuracy and assessment and assessment.error and assessment.error < accuracy:
            stages.spare_accuracy = accuracy - assessment.error

    energy, minimum = stages.energy, find_minimum(stages, name, stages.begin(name, best.state))
    stages.hessian.solver.close()
    point, stop, error = minimum.descent.point, minimum.descent.stop, None
    best = best.descended_to(point, stages, name, bool(minimum.stability.symmetries))
    if stop is Stop.TOLERANCE:
        if assessment is None or assessment.energy - point.energy > least_gap:
            assessment = assess(planner, layout, energy, point)
        if assessment.finer is not None:
            best = Candidate(assessment.lower_state) if assessment.lower_state else best
            return _Level(assessment.finer, [best, *rivals])
        stop, error = (
            assessment.stop,
            assessment.error and assessment.error + minimum.stability.remaining_fall,
        )
    stability = minimum.stability if stop not in NO_STATE else Stability(Verdict.UNCHECKED)
    is_minimum = stability.verdict in MINIMA
    minima = distinct([best, *rivals], least_gap) if is_minimum else []
    return Outcome(
        energy=energy,
        point=point,
        state=energy.space.state(point.u),
        tolerance=stages.tolerance(point),
        stop=stop,
        stability=stability,
        minima=[found.energy for found in minima],
        estimate=error,
        cloud=planner.cloud,
        reached_by=best.reached_by,
    )
