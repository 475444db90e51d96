"""From a problem to its ground state: search on a cheap space, refine, polish, check.

Everything is collective.
"""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

from gpfem.adapt.first_mesh import Planner
from gpfem.adapt.layouts import Layout
from gpfem.adapt.next_mesh import Assessment, assess, still_holds
from gpfem.analysis.stability import with_index
from gpfem.analysis.verdict import MINIMA, Stability, Verdict
from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.orientation import upright
from gpfem.energy.traits import attracts, is_convex
from gpfem.linalg import heartbeat
from gpfem.methods.journal import Monitor
from gpfem.methods.stage_names import LevelStage
from gpfem.methods.stages import Stages
from gpfem.methods.stopping import AT_REST, NO_STATE, Descent, Stop
from gpfem.methods.tolerances import Tolerances, relaxed_tolerance
from gpfem.problem.spec import Problem
from gpfem.run.first_states import first_states
from gpfem.run.inputs import Inputs
from gpfem.search.candidates import Candidate
from gpfem.search.checked_minimum import Minimum, find_minimum
from gpfem.search.proposals import Proposals
from gpfem.search.ranking import Ranking, distinct
from gpfem.search.real_states import space_for_starts
from gpfem.spaces.choice import is_tensor, space_for_solves, space_for_steps
from gpfem.spaces.space import Space
from gpfem.spaces.state import State

# Relative to the depth: energies closer than this belong to one minimum, perhaps turned.
_SAME_MINIMUM = 1e-7
# Up to so many unknowns, exact quadrature and a tight tolerance cost next to nothing.
_MOST_UNKNOWNS_IN_FULL = 30_000
# A rival may err so many times as much as the estimate says of the leader, whom the mesh suits.
_RIVALS_ERROR = 10
# Up to so many unknowns, a rival that cannot win is still relaxed, for the list of minima.
_MOST_UNKNOWNS_FOR_LOSERS = 400_000
# A mesh is refined for an error above the accuracy. If that moves E by less than this part of the
# accuracy, the error was not the mesh's.
_NO_GAIN = 0.01


@dataclass(frozen=True)
class Outcome:
    """The state in which a solve ended, and what is known of it."""

    energy: Energy
    point: Point
    state: State
    tolerance: float
    stop: Stop
    stability: Stability
    minima: list[float]
    """The energies of the distinct minima, rising; none unless this state is a minimum."""
    estimate: float | None
    """The estimated error of the energy, if there is an estimate."""
    cloud: Cloud
    reached_by: int
    """How many of the starts ended in this state, as far as the search followed them."""
    warnings: Sequence[str] = ()
    """What only the solve itself can tell, such as which nodes or windings it has lost."""


@dataclass(frozen=True)
class _Level:
    """A mesh and a degree, and the states to begin with there, the most promising first."""

    number: int
    layout: Layout
    candidates: Sequence[Candidate]
    coarser_energy: float | None = None
    """The lowest energy on the level before."""


@contextmanager
def ground_state(problem: Problem, inputs: Inputs, monitor: Monitor) -> Iterator[Outcome]:
    """Solve on finer and finer levels, until one will do. Its energy lasts until the block ends."""
    planner = Planner(problem, inputs.mesh, monitor.comm)
    planned = planner.first()
    proposals = Proposals(problem.equation, planner.cloud, problem.solver.seed)
    candidates = first_states(planner, planned, proposals, inputs, monitor)
    level = _Level(1, _first_layout(planner, planned, candidates), candidates)
    while True:
        # The last space's DOLFINx objects hold memory and communicators until they are collected.
        gc.collect()
        with ExitStack() as spaces:
            reached = _LevelSolver(level, planner, inputs, monitor, spaces).solve()
            if isinstance(reached, Outcome):
                yield reached
                return
        level = reached


def _first_layout(planner: Planner, planned: Layout, candidates: Sequence[Candidate]) -> Layout:
    """The `planned` layout, or another if the search has found states that no plan foresees."""
    equation = planner.problem.equation
    is_foreseen = is_convex(equation) or (equation.rotates and not attracts(equation))
    found = [
        candidate.state
        for candidate in candidates
        if isinstance(candidate.state, State) and candidate.state.mesh.lines is not None
    ]
    return planned if is_foreseen or not found else planner.first_for(found)


def _worth_carrying(
    rivals: list[Candidate], best: Candidate, assessment: Assessment
) -> list[Candidate]:
    """The rivals that may still win on the finer level, or all if they cost little there."""
    assert assessment.finer is not None and assessment.error is not None
    if assessment.finer.unknowns <= _MOST_UNKNOWNS_FOR_LOSERS:
        return rivals
    highest = best.energy + _RIVALS_ERROR * assessment.error
    return [rival for rival in rivals if rival.energy < highest]


def _may_take_short_cuts(problem: Problem, layout: Layout) -> bool:
    """Whether the level is a large grid under `auto`, whose error estimate covers short cuts.

    Those are a reduced quadrature and a relaxed tolerance.
    """
    return (
        problem.solver.method == "auto"
        and problem.discretization.accuracy is not None
        and is_tensor(layout.mesh, layout.degree, problem.equation)
        and layout.unknowns > _MOST_UNKNOWNS_IN_FULL
    )


class _LevelSolver:
    """Solves on one level of refinement. The space that it makes lives in `spaces`."""

    def __init__(
        self,
        level: _Level,
        planner: Planner,
        inputs: Inputs,
        monitor: Monitor,
        spaces: ExitStack,
    ) -> None:
        self._level = level
        self._planner = planner
        self._problem = planner.problem
        self._reference = inputs.reference
        self._is_own_start = inputs.initial is None and planner.problem.solver.initial == "auto"
        self._monitor = monitor
        self._spaces = spaces
        self._accuracy = planner.problem.discretization.accuracy
        self._least_gap = _SAME_MINIMUM * planner.cloud.depth
        """Energies closer than this belong to one minimum."""
        if self._accuracy is not None:
            self._least_gap = max(self._least_gap, self._accuracy)

    def solve(self) -> _Level | Outcome:
        """The outcome of the whole solve, or the next level if this one is not accurate enough."""
        candidates = self._level.candidates
        needs_ranking = len(candidates) > 1 or self._accuracy is not None
        if self._problem.solver.method == "auto" and needs_ranking:
            return self._rank_then_converge()
        return self._converge(self._new_stages(space_for_solves), candidates[0], rivals=[])

    def _rank_then_converge(self) -> _Level | Outcome:
        """Rank the candidates by cheap steps, and converge only if this level may be the last."""
        level = self._level
        stages = self._new_stages(space_for_steps)
        ranking = Ranking(stages, self._tolerances(), level.number, self._least_gap)
        descent, (best, *rivals) = ranking.rank(level.candidates)
        # It would keep this space's arrays alive beside those of the next.
        del ranking
        assessment = None
        can_be_judged = descent.stop in AT_REST and not self._refinement_gained_nothing(descent)
        if self._accuracy is not None and can_be_judged:
            assessment = self._assess(stages, descent.point)
            if assessment.finer is not None:
                rivals = _worth_carrying(rivals, best, assessment)
                if assessment.lower_state is not None:
                    rivals.insert(0, Candidate(assessment.lower_state))
                return _Level(
                    level.number + 1, assessment.finer, [best, *rivals], assessment.energy
                )
            is_free = not self._planner.cloud.is_trapped
            if assessment.stop is Stop.UNBOUND and is_free and self._is_own_start:
                # The cloud has spread from its likeliest shape to the wall. No verdict is needed.
                spread = Minimum(descent, Stability(Verdict.UNCHECKED))
                return self._outcome(
                    stages.energy, spread, self._tolerances(), best, [], assessment
                )
        layout = level.layout
        if is_tensor(layout.mesh, layout.degree, self._problem.equation) and stages.space.exact:
            # The space with the cheapest steps has no factorisation, which now pays if it fits.
            stages = self._new_stages(space_for_solves)
        return self._converge(stages, best, rivals, assessment)

    def _refinement_gained_nothing(self, descent: Descent) -> bool:
        """Whether the last refinement left the energy where it was.

        The state must then converge before it is judged again. A soliton that creeps away from a
        step would otherwise have its creep taken for the mesh's error, on every level.
        """
        level = self._level
        if level.number == 1 or self._accuracy is None:
            return False
        return abs(level.candidates[0].energy - descent.point.energy) < _NO_GAIN * self._accuracy

    def _converge(
        self,
        stages: Stages,
        best: Candidate,
        rivals: list[Candidate],
        assessment: Assessment | None = None,
    ) -> _Level | Outcome:
        """Converge and check the best candidate, and judge its error.

        An `assessment` of that candidate is used again, if it still holds.
        """
        level = self._level
        name = LevelStage(level.number)
        start = stages.begin(name, best.state)
        minimum, tolerances = find_minimum(stages, name, start, self._tolerances(assessment))
        # The error estimate's richer space needs the memory.
        stages.close()
        point = minimum.descent.point
        may_have_turned = bool(minimum.stability.symmetries)
        best = best.descended_to(point, stages, name, self._accuracy, may_have_turned)
        if minimum.descent.stop is not Stop.TOLERANCE:
            return self._outcome(stages.energy, minimum, tolerances, best, rivals, None)

        if assessment is None or not still_holds(
            assessment, self._planner, stages.energy, point, self._least_gap
        ):
            assessment = self._assess(stages, point)
        if assessment.finer is None:
            return self._outcome(stages.energy, minimum, tolerances, best, rivals, assessment)
        if assessment.lower_state is not None:
            best = Candidate(assessment.lower_state)
        return _Level(level.number + 1, assessment.finer, [best, *rivals], assessment.energy)

    def _assess(self, stages: Stages, point: Point) -> Assessment:
        level = self._level
        return assess(self._planner, level.layout, stages.energy, point, level.coarser_energy)

    def _outcome(
        self,
        energy: Energy,
        minimum: Minimum,
        tolerances: Tolerances,
        best: Candidate,
        rivals: list[Candidate],
        assessment: Assessment | None,
    ) -> Outcome:
        """The outcome of a solve that ends in `best`. Only a converged one has an `assessment`."""
        point = minimum.descent.point
        stop = minimum.descent.stop if assessment is None else assessment.stop
        estimate = None
        if assessment is not None and assessment.error is not None:
            estimate = assessment.error + minimum.stability.remaining_fall + minimum.stability.slide
            misses_accuracy = self._accuracy is not None and estimate > self._accuracy
            if stop is Stop.TOLERANCE and misses_accuracy and tolerances.users is not None:
                stop = Stop.ACCURACY
        stability = Stability(Verdict.UNCHECKED) if stop in NO_STATE else minimum.stability
        stability = with_index(energy, point, stability)
        minima = []
        if stability.verdict in MINIMA:
            minima = [found.energy for found in distinct([best, *rivals], self._least_gap)]
        state = best.state
        assert isinstance(state, State)
        tolerance = tolerances.residual(energy, point)
        is_degenerate = stability.verdict is Verdict.DEGENERATE_MINIMUM
        if energy.equation.spin and is_degenerate and self._is_own_start:
            point = upright(energy, point, tolerance)
            state = energy.space.state(point.u)
        return Outcome(
            energy=energy,
            point=point,
            state=state,
            tolerance=tolerance,
            stop=stop,
            stability=stability,
            minima=minima,
            estimate=estimate,
            cloud=self._planner.cloud,
            reached_by=best.reached_by,
        )

    def _new_stages(self, make_space: Callable[..., Space]) -> Stages:
        """Stages on a new space for this level. Any space that was made before is destroyed."""
        problem = self._problem
        equation = problem.equation
        layout = self._level.layout
        self._spaces.close()
        heartbeat.beat("mesh")
        reduced_quadrature = (
            _may_take_short_cuts(problem, layout) and problem.dimension == 3 and equation.smooth
        )
        make_space = partial(
            make_space, layout.mesh, layout.degree, equation, not reduced_quadrature
        )
        if problem.solver.method == "auto" and self._reference is None:
            starts = [candidate.state for candidate in self._level.candidates]
            space = space_for_starts(make_space, equation, starts)
        else:
            space = make_space()
        self._spaces.enter_context(space)
        heartbeat.beat("assembly")
        return Stages(Energy(equation, space), problem.solver, self._monitor, self._reference)

    def _tolerances(self, assessment: Assessment | None = None) -> Tolerances:
        """How far to converge on this level, given its own error if that has been assessed."""
        problem = self._problem
        accuracy = self._accuracy
        tolerances = Tolerances(problem.solver.tolerance, accuracy)
        if accuracy is None:
            return tolerances
        may_relax = problem.solver.tolerance is None and not is_convex(problem.equation)
        if may_relax and _may_take_short_cuts(problem, self._level.layout):
            relaxed = relaxed_tolerance(accuracy, self._planner.cloud.depth)
            tolerances = replace(tolerances, relaxed=relaxed)
        if assessment is not None and assessment.error is not None and assessment.error < accuracy:
            tolerances = replace(tolerances, spare_accuracy=accuracy - assessment.error)
        return tolerances
