"""From a problem to its ground state: search on a coarse space, refine, polish, check."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count

from gpfem.adapt.first_mesh import Planner
from gpfem.adapt.layouts import Layout, whole_mesh
from gpfem.adapt.next_mesh import assess
from gpfem.analysis.stability import Stability, Verdict
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg import heartbeat
from gpfem.methods.journal import Monitor
from gpfem.methods.stages import Stages, Start
from gpfem.methods.stopping import Stop
from gpfem.problem.spec import Problem
from gpfem.run.inputs import Inputs
from gpfem.search.lowest_minimum import RELAXED, Candidate, distinct, lowest_of
from gpfem.search.multistart import Multistart
from gpfem.search.saddles import find_minimum
from gpfem.search.starts import Starts
from gpfem.spaces.lagrange.space import LagrangeSpace
from gpfem.spaces.state import State

# Above this many unknowns the ranks share the search's space rather than its starts.
_LARGEST_PRIVATE_SPACE = 120_000
# A fixed mesh serves for the search itself, unless the coarse one has less than this part of it.
_WORTH_A_COARSE_SPACE = 0.6
# Relative to the depth: energies closer than this belong to one minimum, perhaps turned.
_SAME_MINIMUM = 1e-7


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
    starts: int
    seconds: float


@dataclass(frozen=True)
class _Level:
    """A space, and the states to begin with there, the most promising first."""

    layout: Layout
    states: Sequence[Start]
    starts: int
    """How many the search has tried."""


@contextmanager
def ground_state(problem: Problem, inputs: Inputs, monitor: Monitor) -> Iterator[Outcome]:
    """The outcome's energy lasts until the block ends."""
    planner = Planner(problem, inputs.mesh, monitor.comm)
    level = _search(planner, inputs, monitor)
    for number in count(1):
        # The last space's DOLFINx objects hold memory and communicators until they are collected.
        gc.collect()
        heartbeat.beat("mesh")
        with LagrangeSpace(level.layout.mesh, level.layout.degree) as space:
            heartbeat.beat("assembly")
            energy, accuracy = Energy(problem.equation, space), problem.discretization.accuracy
            stages = Stages(energy, problem.solver, monitor, inputs.reference, accuracy)
            reached = _solve_level(f"level {number}", level, stages, planner)
            if isinstance(reached, Outcome):
                yield reached
                return
        level = reached
        del space, energy, stages


def _search(planner: Planner, inputs: Inputs, monitor: Monitor) -> _Level:
    """The first level, with the best minima of a coarse space if there is cause to look for any."""
    problem, first = planner.problem, planner.first()
    settings, accuracy = problem.solver, problem.discretization.accuracy
    starts = Starts(problem.equation, planner.cloud, settings.seed)
    initial = inputs.initial or settings.initial
    start = starts.named(initial) if isinstance(initial, str) else initial
    assert callable(start) or isinstance(start, State)
    given: dict[str, Start] = {"start 1": start} if inputs.fresh_starts else {}
    if inputs.neighbour is not None:
        given["neighbour"] = inputs.neighbour
    continued, number = isinstance(start, State), 1
    if settings.method == "auto" and inputs.fresh_starts:
        number = settings.starts or (1 if continued else starts.default_number)
    # At rest no vortex has far to go, and a first level that gpfem chose is coarse enough itself.
    easy = problem.equation.omega == 0 and (accuracy is not None or problem.dimension == 1)
    if settings.method != "auto" or (
        number == 1 and (easy or (continued and not inputs.neighbour))
    ):
        return _Level(first, [next(iter(given.values()))], number)

    coarse = planner.coarse()
    if coarse.unknowns > (_WORTH_A_COARSE_SPACE if accuracy is None else 1) * first.unknowns:
        coarse = first
    alone = coarse.unknowns <= _LARGEST_PRIVATE_SPACE or coarse.mesh.count < monitor.comm.size
    with LagrangeSpace(whole_mesh(coarse) if alone else coarse.mesh, coarse.degree) as space:
        search = Multistart(Energy(problem.equation, space), alone, settings, monitor)
        return _Level(first, search.run(given, starts, number - 1), number)


def _solve_level(name: str, level: _Level, stages: Stages, planner: Planner) -> _Level | Outcome:
    """Returns the next level if this one is not accurate enough."""
    energy, accuracy = stages.energy, stages.accuracy
    least_gap = max(accuracy or 0, _SAME_MINIMUM * planner.cloud.depth)
    best, assessment = level.states[0], None
    rivals: list[Candidate] = []

    def next_level(finer: Layout, *states: Start | None) -> _Level:
        return _Level(finer, [*filter(None, states), *(r.state for r in rivals)], level.starts)

    if stages.settings.method == "auto" and (len(level.states) > 1 or accuracy is not None):
        descent, rivals = lowest_of(stages, name, level.states, least_gap)
        best = energy.space.state(descent.point.u)
        # Only a level that will be the last is worth polishing and checking.
        if accuracy is not None and descent.stop in RELAXED:
            assessment = assess(planner, level.layout, energy, descent.point)
            if assessment.finer is not None:
                return next_level(assessment.finer, best, assessment.lower_state)

    minimum = find_minimum(stages, name, stages.begin(name, best))
    stages.hessian.solver.close()
    point, stop, error = minimum.descent.point, minimum.descent.stop, None
    state = energy.space.state(point.u)
    if stop is Stop.TOLERANCE:
        if assessment is None or assessment.energy - point.energy > least_gap:
            assessment = assess(planner, level.layout, energy, point)
        if assessment.finer is not None:
            return next_level(assessment.finer, assessment.lower_state or state)
        stop, error = assessment.stop, assessment.error
    is_minimum = minimum.stability.verdict in (Verdict.MINIMUM, Verdict.DEGENERATE_MINIMUM)
    minima = distinct([Candidate(point.energy, state), *rivals], least_gap) if is_minimum else []
    return Outcome(
        energy=energy,
        point=point,
        state=state,
        tolerance=stages.tolerance(point),
        stop=stop,
        stability=minimum.stability,
        minima=[found.energy for found in minima],
        estimate=error,
        starts=level.starts,
        seconds=minimum.seconds,
    )
