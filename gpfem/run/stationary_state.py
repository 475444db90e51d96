"""From a problem to the stationary state that its start stands for: approach, refine, check.

Everything is collective.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from gpfem.adapt.first_mesh import Planner
from gpfem.adapt.layouts import Layout
from gpfem.adapt.next_mesh import Assessment, assess
from gpfem.adapt.start_mesh import layout_for_start, planner_for_any_couplings
from gpfem.analysis.stability import with_index
from gpfem.analysis.verdict import MINIMA, Stability, Verdict
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg import heartbeat
from gpfem.methods.journal import Monitor
from gpfem.methods.stage_names import LevelStage, TrialStage
from gpfem.methods.stages import Stages, Start
from gpfem.methods.stationary import StationaryNewton, is_stationary, may_be_tilt, stationary_steps
from gpfem.methods.stopping import NO_STATE, Descent, Steps, Stop, is_near_round_off
from gpfem.methods.symmetry_search import full_newton_steps
from gpfem.methods.tolerances import Tolerances
from gpfem.problem.spec import FreeSpace, Problem
from gpfem.run.ground_state import Outcome
from gpfem.run.inputs import Inputs, continues_a_state
from gpfem.search.checked_minimum import checked
from gpfem.search.proposals import Proposals
from gpfem.search.stationary import defects
from gpfem.search.stationary.approach import Approach, Arrival
from gpfem.search.stationary.defects import DefectsOfEach
from gpfem.search.stationary.reshaped import Reshaped
from gpfem.spaces.choice import space_for_solves
from gpfem.spaces.even_samples import EvenSamples, samples_of_function, samples_of_state
from gpfem.spaces.state import State

# A mesh that splits a level leaves a residual of at most so many times the estimated error.
_TILT_OVER_ERROR = 2
# A cloud has moved if its centre has, by this part of its rms radius.
_MOVED = 0.5
# The most steps that turn a state to an angle at which the mesh does not pull on it.
_MOST_TURNING_STEPS = 200


@dataclass(frozen=True)
class _Level:
    """A mesh and a degree, and the state to begin with there."""

    number: int
    layout: Layout
    arrival: Arrival
    coarser_energy: float | None = None
    """The state's energy on the level before."""


@contextmanager
def stationary_state(problem: Problem, inputs: Inputs, monitor: Monitor) -> Iterator[Outcome]:
    """Solve on finer and finer levels, until one will do. Its energy lasts until the block ends."""
    planner = planner_for_any_couplings(problem, inputs.mesh, monitor.comm)
    start = _start(planner, inputs)
    heartbeat.beat("the start's nodes and windings")
    samples, wanted = _examined(planner, inputs, start, monitor)
    layout = layout_for_start(planner, samples, defects.have_cores(wanted))
    arrival = _approached(planner, inputs, layout, start, wanted, monitor)
    level = _Level(1, layout, arrival)
    # Finer meshes must keep what the first has found.
    found = arrival.defects or defects.defects_of_state(arrival.state)
    while True:
        # The last space's DOLFINx objects hold memory and communicators until they are collected.
        gc.collect()
        heartbeat.beat("mesh")
        with space_for_solves(level.layout.mesh, level.layout.degree, problem.equation) as space:
            energy = Energy(problem.equation, space)
            stages = Stages(energy, problem.solver, monitor, inputs.reference)
            reached = _LevelSolver(level, planner, stages, found).solve()
            if isinstance(reached, Outcome):
                if reached.stop is Stop.TOLERANCE:
                    warnings = defects.about_splitting(wanted, found)
                    if inputs.branch is None:
                        warnings += _about_moving(samples, samples_of_state(reached.state))
                    reached = replace(reached, warnings=warnings)
                yield reached
                return
        level = reached


def _start(planner: Planner, inputs: Inputs) -> Start:
    """A sweep's last state, or else `solver.initial`, whose default has no node and no vortex."""
    problem = planner.problem
    initial = inputs.neighbour or inputs.initial or problem.solver.initial
    if isinstance(initial, str):
        proposals = Proposals(problem.equation, planner.cloud, problem.solver.seed)
        return proposals.named("thomas-fermi" if initial == "auto" else initial)
    assert callable(initial) or isinstance(initial, State)
    return initial


def _examined(
    planner: Planner, inputs: Inputs, start: Start, monitor: Monitor
) -> tuple[EvenSamples, DefectsOfEach]:
    """The start's samples and its defects."""
    if isinstance(start, State):
        return samples_of_state(start), defects.defects_of_state(start)
    problem = planner.problem
    has_wall = not isinstance(problem.domain, FreeSpace)
    samples = samples_of_function(
        start, planner.bounds, planner.inside, problem.periodic, has_wall, monitor.comm
    )
    if continues_a_state(problem, inputs):
        # Samples from a file have the noise of whatever computed them.
        return samples, defects.defects_of_state(samples.as_state())
    return samples, defects.defects_of_formula(samples)


def _approached(
    planner: Planner,
    inputs: Inputs,
    layout: Layout,
    start: Start,
    wanted: DefectsOfEach,
    monitor: Monitor,
) -> Arrival:
    """The state to begin with on the first level. A run that is resumed may have found it."""
    if LevelStage(1) in monitor.journal:
        return Arrival(monitor.journal.state(monitor.journal.names(TrialStage)[-1]))
    problem, cloud = planner.problem, planner.cloud
    space = space_for_solves(layout.mesh, layout.degree, problem.equation)
    approach = Approach(space, problem, monitor, wanted)
    if inputs.branch is not None:
        return approach.along(inputs.branch, start)
    reshaped = None
    if callable(start) and defects.have_cores(wanted):
        envelope = Proposals(problem.equation, cloud, problem.solver.seed).named("thomas-fermi")
        reshaped = Reshaped(start, envelope, cloud)
    return approach.from_start(start, reshaped)


def _about_moving(start: EvenSamples, end: EvenSamples) -> list[str]:
    """A warning if the cloud lies elsewhere than its start did, as after leaving a well."""
    (old_centre, old_radii), (centre, radii) = start.centre_and_radii(), end.centre_and_radii()
    has_moved = np.abs(centre - old_centre) > _MOVED * np.maximum(radii, old_radii)
    has_moved[list(end.periodic)] = False
    if not has_moved.any():
        return []
    return [
        f"this state has the start's nodes and windings, but its centre lies "
        f"{np.linalg.norm(centre - old_centre):.2g} from the start's. If another was meant, give a "
        "closer start"
    ]


@dataclass(frozen=True)
class _LevelSolver:
    """Solves on one level of refinement, for a state with the `wanted` defects."""

    level: _Level
    planner: Planner
    stages: Stages
    wanted: DefectsOfEach

    def solve(self) -> _Level | Outcome:
        """The outcome of the whole solve, or the next level if this one will not do."""
        level, stages = self.level, self.stages
        arrival = level.arrival
        name = LevelStage(level.number)
        point = stages.begin(name, arrival.state)
        if arrival.stop is not Stop.TOLERANCE:
            return self._outcome(point, arrival.stop, cause=arrival.cause)
        end = self._converged(name, point, cautious=True)
        assessment = None
        if end.stop is Stop.STALLED and may_be_tilt(stages.energy, end.point):
            assessment = self._assess(end.point)
            is_tilt = end.point.residual_norm < _TILT_OVER_ERROR * (assessment.error or 0)
            if is_tilt and stages.settings.tolerance is None:
                end = replace(end, stop=Stop.TOLERANCE)
            else:
                end, assessment = self._converged(name, end.point, cautious=False), None
        if end.stop is Stop.STALLED:
            return self._lost(end.point, "does not converge")
        if end.stop is not Stop.TOLERANCE:
            return self._outcome(end.point, end.stop)

        state = stages.space.state(end.point.u)
        heartbeat.beat("nodes and windings")
        kept = defects.defects_of_state(state)
        if change := defects.describe_change(self.wanted, kept):
            return self._lost(end.point, f"leads to a state with {change}")
        assessment = assessment or self._assess(end.point)
        if assessment.finer is not None:
            return _Level(level.number + 1, assessment.finer, Arrival(state), assessment.energy)
        return self._outcome(end.point, assessment.stop, assessment)

    def _assess(self, point: Point) -> Assessment:
        level = self.level
        return assess(self.planner, level.layout, self.stages.energy, point, level.coarser_energy)

    def _converged(self, name: LevelStage, point: Point, cautious: bool) -> Descent:
        """Newton's method as that stage, up to the tolerance.

        Along a symmetry the residual is only the mesh's error. It stays unless the user's own
        tolerance forbids it.
        """
        stages, tolerance = self.stages, self._tolerance(point)
        energy = stages.energy
        newton = StationaryNewton(energy, stages.hessian, tolerance, cautious)
        descent = stages.run(name, point, partial(stationary_steps, newton), tolerance)
        if descent.stop is not Stop.STALLED:
            return descent
        if not is_stationary(energy, descent.point, tolerance):
            is_round_off = is_near_round_off(energy, descent.point)
            return replace(descent, stop=Stop.ROUND_OFF) if is_round_off else descent
        if stages.settings.tolerance is None:
            return replace(descent, stop=Stop.TOLERANCE)

        def turning(start: Point) -> Steps:
            return islice(full_newton_steps(newton, start), _MOST_TURNING_STEPS)

        return stages.run(name, descent.point, turning, tolerance)

    def _lost(self, end: Point, failure: str) -> Outcome:
        cause = (
            f"a state with {defects.describe(self.wanted)} is stationary on "
            f"the first mesh, but on that of level {self.level.number} Newton's method {failure}"
        )
        return self._outcome(end, Stop.LOST, cause=cause)

    def _tolerance(self, point: Point) -> float:
        problem = self.planner.problem
        tolerances = Tolerances(problem.solver.tolerance, problem.discretization.accuracy)
        return tolerances.residual(self.stages.energy, point)

    def _outcome(
        self,
        point: Point,
        stop: Stop,
        assessment: Assessment | None = None,
        cause: str | None = None,
    ) -> Outcome:
        """The outcome of a solve that ends at the point. Only a converged one has an assessment."""
        stages = self.stages
        stability, estimate, tolerance = Stability(Verdict.UNCHECKED), None, self._tolerance(point)
        if assessment is not None and stop not in NO_STATE:
            stability = with_index(stages.energy, point, checked(stages, point))
            tolerance = max(tolerance, point.residual_norm)
            estimate = assessment.error
        return Outcome(
            energy=stages.energy,
            point=point,
            state=stages.space.state(point.u),
            tolerance=tolerance,
            stop=stop,
            stability=stability,
            minima=[point.energy] if stability.verdict in MINIMA else [],
            estimate=estimate,
            cloud=self.planner.cloud,
            reached_by=1,
            warnings=[cause] if cause else [],
        )
