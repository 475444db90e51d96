"""Getting near the stationary state that a start stands for, on one space. All is collective.

Each way there is tried in turn, the quickest first, until one ends with the start's defects.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import cycle, islice

import numpy as np

from gpfem.energy.energy import Energy, NotFinite
from gpfem.energy.manifold import Point
from gpfem.energy.traits import is_linear
from gpfem.methods.gradient import gradient_steps
from gpfem.methods.journal import Monitor
from gpfem.methods.stage_names import TrialStage
from gpfem.methods.stages import Stages, Start
from gpfem.methods.stationary import StationaryNewton, is_stationary, may_be_tilt, stationary_steps
from gpfem.methods.stopping import Steps, Stop
from gpfem.methods.tolerances import Tolerances
from gpfem.problem.branch import Branch
from gpfem.problem.equation import Equation
from gpfem.problem.spec import Problem
from gpfem.search.stationary.defects import (
    DefectsOfEach,
    defects_of_state,
    describe,
    describe_change,
)
from gpfem.search.stationary.linear_parts import linear_parts
from gpfem.search.stationary.reshaped import Reshaped
from gpfem.spaces.space import Space
from gpfem.spaces.state import State

type _Method = Callable[[Stages, float, Point], Steps]
"""From a tolerance and a point, the steps that set out from there."""

# Over the depth, the residual of a state that has arrived. Soft modes have about settled by then.
_NEAR = 1e-5
# These three are parts of the peak by which Newton's method may move a state.
_SAME = 0.02  # It was the stationary state already.
_CLOSE = 0.2  # It was a close guess, and has not been drawn to another branch.
_WITHIN_REACH = 0.6  # It was no guess at all if it must go further.
# Relaxing renews its metric after so many steps, since the depth falls as the cloud takes shape.
_STEPS_PER_METRIC = 3
# It goes on while those steps cut the residual to this part. Slower motions may be a saddle's.
_STILL_RELAXING = 0.85
# Below this residual, over the depth, Newton's method is faster.
_RELAXED = 0.005
# The stretches that are tried lie this factor apart, up to so many on either side of 1.
_STRETCH = 1.2
_MOST_STRETCHES = 10
# Along a branch, the first step is this part of the way.
_FIRST_STEP = 0.25
# A step that fails is cut by this factor. After one that succeeds, the next grows by its root.
_STEP_FACTOR = 3.0
# The branch ends where a step of this part of the way so far still fails,
_SHORTEST_STEP = 1e-3
# or one of this part of the whole way. The couplings may be a million times the linear terms.
_SHORTEST_FIRST_STEP = 1e-7
# So many of the start's largest parts at no coupling are examined for its defects.
_MOST_PARTS = 5

_NO_CONVERGENCE = "Newton's method does not converge"


@dataclass(frozen=True)
class Arrival:
    """Where an approach ended."""

    state: State
    stop: Stop = Stop.TOLERANCE
    cause: str | None = None
    """What was lost, or where the branch folds."""
    defects: DefectsOfEach | None = None
    """Those of the state, if they have been counted."""


class _OutOfIterations(Exception):
    """A trial has taken the user's `max_iterations`."""

    def __init__(self, state: State) -> None:
        self.state = state


class Approach:
    """Runs the trials, each as a stage of the journal. They must keep the `defects`."""

    def __init__(
        self, space: Space, problem: Problem, monitor: Monitor, defects: DefectsOfEach
    ) -> None:
        self._space = space
        self._equation = problem.equation
        self._settings = problem.solver
        self._tolerances = Tolerances(accuracy=problem.discretization.accuracy)
        self._monitor = monitor
        self._defects = defects

    def from_start(self, start: Start, reshaped: Reshaped | None) -> Arrival:
        """The stationary state that the start stands for.

        `reshaped` has the start's defects in the cloud that is expected, if there is such a guess.
        """
        try:
            return self._first_that_keeps_defects(start, reshaped)
        except _OutOfIterations as end:
            return Arrival(end.state, Stop.MAX_ITERATIONS)

    def along(self, branch: Branch, start: Start) -> Arrival:
        """The state at the end of a branch, from the one at its beginning."""
        try:
            arrival = self._checked(self._followed(branch, start))
        except _OutOfIterations as end:
            return Arrival(end.state, Stop.MAX_ITERATIONS)
        if arrival.stop is not Stop.LOST:
            return arrival
        after = f"after {branch.name} = {branch.first:g}"
        cause = f"the branch is lost {after}: {arrival.cause or _NO_CONVERGENCE}"
        return replace(arrival, cause=cause)

    def _first_that_keeps_defects(self, start: Start, reshaped: Reshaped | None) -> Arrival:
        """That arrival, or else the last, with all that went wrong."""
        # A start that is the state already has its defects, however its faint tail is counted.
        arrival = self._settled(self._equation, start, _SAME, fully=True)
        if arrival.stop is Stop.TOLERANCE:
            return arrival
        causes = []
        for arrival in map(self._checked, self._ways(start, reshaped)):
            if arrival.stop is Stop.TOLERANCE:
                return arrival
            causes.append(arrival.cause)
        told = "; ".join(dict.fromkeys(filter(None, causes))) or _NO_CONVERGENCE
        cause = f"the start has {describe(self._defects)}, and no such state was found: {told}"
        return Arrival(arrival.state, Stop.LOST, cause)

    def _ways(self, start: Start, reshaped: Reshaped | None) -> Iterator[Arrival]:
        """Where each way ends. Newton's method comes first, as relaxing may leave a saddle."""
        equation = self._equation
        yield (close := self._settled(equation, start, _WITHIN_REACH))
        if not is_linear(equation):
            yield self._settled(equation, self._relaxed(equation, start))
        if not is_linear(equation) and reshaped is not None:
            yield self._settled(equation, self._relaxed(equation, reshaped))
            yield self._settled(equation, self._highest_stretch(equation, reshaped))
        linear = self._linear_state(equation, start)
        if linear is None:
            cause = "with no interaction, no eigenfunction in the start has them clearly"
            yield replace(close, stop=Stop.LOST, cause=cause)
        else:
            branch = Branch(equation.with_couplings, 0.0, 1.0, "a share of the couplings")
            yield self._followed(branch, linear)

    def _checked(self, arrival: Arrival) -> Arrival:
        """The arrival converged fully, and lost unless it then has the defects."""
        if arrival.stop is Stop.TOLERANCE:
            arrival = self._settled(self._equation, arrival.state, fully=True)
        if arrival.stop is not Stop.TOLERANCE:
            return arrival
        found = defects_of_state(arrival.state)
        change = describe_change(self._defects, found)
        if change is None:
            return replace(arrival, defects=found)
        return Arrival(arrival.state, Stop.LOST, f"Newton's method leads to a state with {change}")

    def _followed(self, branch: Branch, start: Start) -> Arrival:
        """Follow a branch in steps so short that each state is a close guess of the next."""
        equation = branch.equation_at(branch.first)
        arrival = self._settled(equation, start, _WITHIN_REACH)
        if arrival.stop is Stop.LOST:
            return arrival
        u = self._space.receive(arrival.state)
        slope = np.zeros_like(u)
        done, step = 0.0, _FIRST_STEP
        while done < 1:
            value = float(np.interp(done, [0, 1], [branch.first, branch.last]))
            if step < max(_SHORTEST_STEP * done, _SHORTEST_FIRST_STEP):
                cause = f"the branch ends in a fold, or a collapse, at {branch.name} = {value:.4g}"
                return Arrival(arrival.state, Stop.FOLD, cause)
            step = min(step, 1 - done)
            equation = branch.equation_at(value + step * (branch.last - branch.first))
            trial = self._settled(equation, self._space.state(u + step * slope), _CLOSE)
            if trial.stop is Stop.LOST:
                step /= _STEP_FACTOR
                continue
            arrival, before, u = trial, u, self._space.receive(trial.state)
            slope = (u - before) / step
            done += step
            step *= np.sqrt(_STEP_FACTOR)
        return arrival

    def _settled(
        self, equation: Equation, start: Start, reach: float = np.inf, fully: bool = False
    ) -> Arrival:
        """Where Newton's method ends. It is lost unless it converges within that `reach`.

        Unless `fully`, it need only come near.
        """

        def newton(stages: Stages, tolerance: float, point: Point) -> Steps:
            method = StationaryNewton(stages.energy, stages.hessian, tolerance)
            return stationary_steps(method, point, reach)

        return self._trial(equation, start, newton, fully)

    def _relaxed(self, equation: Equation, start: Start) -> State:
        """The start after its fast motions have died down, which gives the cloud its shape."""
        return self._trial(equation, start, _relaxing_steps).state

    def _highest_stretch(self, equation: Equation, start: Reshaped) -> State:
        """The start, relaxed, with its cores at the distance from the centre that costs most.

        A pair of vortices or a ring rests on that ridge. Beside it the energy is so nearly
        straight that Newton's method may go the wrong way.
        """

        @cache
        def relaxed(power: int) -> tuple[float, State]:
            stretched = replace(start, stretch=_STRETCH**power)
            state = self._trial(equation, stretched, _few_relaxing_steps).state
            return self._monitor.journal.history[-1].energy, state

        power = 0
        direction = 1 if relaxed(1)[0] > relaxed(0)[0] else -1
        while abs(power) < _MOST_STRETCHES and relaxed(power + direction)[0] > relaxed(power)[0]:
            power += direction
        return relaxed(power)[1]

    def _trial(
        self, equation: Equation, start: Start, method: _Method, fully: bool = False
    ) -> Arrival:
        """Run a method as the next stage. It is lost unless it ends near a stationary state."""
        journal, space = self._monitor.journal, self._space
        earlier = journal.names(TrialStage)
        name = TrialStage(len(earlier) + 1)
        # The block's end frees the PETSc objects of this energy. The space stays usable.
        with space:
            stages = Stages(Energy(equation, space), self._settings, self._monitor)
            point = stages.begin(name, start)
            tolerance = _NEAR * point.depth
            if fully:
                tolerance = self._tolerances.residual(stages.energy, point)
            try:
                descent = stages.run(name, point, partial(method, stages, tolerance), tolerance)
            except NotFinite:
                return Arrival(space.state(point.u), Stop.LOST)
            energy, end = stages.energy, descent.point
            has_arrived = is_stationary(energy, end, tolerance) or may_be_tilt(energy, end)
        for finished in earlier:
            journal.forget_state(finished)
        state = journal.state(name)
        if descent.stop is Stop.MAX_ITERATIONS:
            raise _OutOfIterations(state)
        has_arrived = has_arrived and descent.stop is not Stop.COLLAPSE
        return Arrival(state, Stop.TOLERANCE if has_arrived else Stop.LOST)

    def _linear_state(self, equation: Equation, start: Start) -> State | None:
        """The start's largest part that is stationary with no couplings, and has its defects."""

        def has_defects(group: np.ndarray, part: np.ndarray) -> bool:
            own = [some if is_in else None for is_in, some in zip(group, cycle(self._defects))]
            return describe_change(own, defects_of_state(space.state(part))) is None

        with self._space as space:
            energy = Energy(equation.with_couplings(0.0), space)
            point = Stages(energy, self._settings, Monitor(space.comm)).begin(TrialStage(0), start)
            u = np.zeros(space.size)
            # Components with a norm of their own have a level of their own.
            for group in equation.constraints.groups:
                parts = linear_parts(energy, point, energy.manifold.scaled(group, point.u))
                part = next(filter(partial(has_defects, group), parts[:_MOST_PARTS]), None)
                if part is None:
                    return None
                u += part
            return space.state(u)


def _relaxing_steps(stages: Stages, tolerance: float, point: Point) -> Steps:
    """Gradient steps, for as long as they gain fast and Newton's method would not."""
    while True:
        before, steps = point.residual_norm, _few_relaxing_steps(stages, tolerance, point)
        for point, step in steps:
            yield point, step
        if not _RELAXED * point.depth < point.residual_norm < _STILL_RELAXING * before:
            return


def _few_relaxing_steps(stages: Stages, tolerance: float, point: Point) -> Steps:
    # So large a shift hardly moves the soft modes, along which a saddle falls.
    stages.hessian.update(point, point.depth)
    return islice(gradient_steps(stages.energy, point, stages.hessian, None), _STEPS_PER_METRIC)
