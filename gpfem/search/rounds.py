"""One round of the search, which spends its steps on the starts that promise most.

Every start takes a few steps, the better half takes some more, and those that may still beat the
lowest minimum so far settle into theirs.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpfem.energy.manifold import Point
from gpfem.methods.journal import Journal
from gpfem.methods.settling import SOFT_MARGIN
from gpfem.methods.stage_names import Phase, StageName, StartId, StartStage
from gpfem.methods.stages import Stages, Start
from gpfem.methods.stopping import AT_REST, Descent, Steps, until_stalled
from gpfem.search.checked_minimum import leave_saddles, settling_method
from gpfem.search.saddles import has_curvature_below
from gpfem.search.start_pool import StartPool

STARTS_PER_ROUND = 8
"""More starts would keep more ranks busy, and fewer would let the search learn sooner."""
ROUND_PHASES = (Phase.FIRST_SCREENING, Phase.SECOND_SCREENING, Phase.SETTLING)

# So many pass the first screening. It halves the field and doubles the steps, at an equal cost.
_PASS_FIRST_SCREENING = STARTS_PER_ROUND // 2
# So many pass the second, which halves the field again.
_PASS_SECOND_SCREENING = STARTS_PER_ROUND // 4
# A start is taken to fall at most so many times what it fell in its second screening. A larger
# factor settles more losers, and a smaller one drops winners that are slow.
_REMAINING_FALL_FACTOR = 3
# A rival's pace is judged over so many windows, which are as long as the second screening.
_WINDOWS_TO_WIN = 4
# A descent has stalled at this part of the resolution, so that descents into one minimum agree.
_STALL = 0.1
# A step costs as if its space had so many more unknowns, for the work that does not grow with it.
_OVERHEAD = 7000


@dataclass(frozen=True)
class Schedule:
    """How many steps the search takes on a kind of space."""

    first_screening_steps: int
    settling_steps: int
    """The most steps for settling."""
    step_cost: float
    """The cost of a step, relative to one on a collocation grid of as many unknowns."""
    polishes: bool
    """Whether the best minima go on to the accuracy before they leave this space."""

    @property
    def second_screening_steps(self) -> int:
        return 2 * self.first_screening_steps

    @property
    def stall_window(self) -> int:
        """The number of steps over which a stall is told."""
        return self.first_screening_steps // 2


# A grid's steps are cheap, but its preconditioner is blind to soft modes, so it takes many. The
# finite elements would pay far more for the last digits of those modes, so it polishes too.
ON_A_GRID = Schedule(first_screening_steps=40, settling_steps=3000, step_cost=1, polishes=True)
ON_ELEMENTS = Schedule(first_screening_steps=15, settling_steps=300, step_cost=2, polishes=False)
# Real elements have a grid's preconditioner, and half the unknowns of complex ones.
ON_REAL_ELEMENTS = Schedule(
    first_screening_steps=40, settling_steps=1000, step_cost=2, polishes=False
)


@dataclass(frozen=True)
class DescentTask:
    """A task for the pool: descend from `start` until the energy stalls."""

    start: Start
    most_steps: int
    least_fall: float
    """The energy has stalled once `window` steps together gain less than this."""
    window: int
    leaves_saddles: bool = False
    """Whether to check where it ends. If that may be a saddle, each further descent has its own
    `most_steps`: one before the verdict, and one after each escape."""
    energy_to_beat: float = np.inf
    """It gives up once it is too slow to get below this."""

    def __call__(self, stages: Stages, name: StageName) -> None:
        """Run the descent as the stage `name`. Its result goes into the journal of `stages`."""
        # At a curvature of 1/2 or more, this residual leaves no more than `least_fall` to fall.
        tolerance = np.sqrt(self.least_fall)

        def method(point: Point) -> Steps:
            steps = settling_method(stages)(point)
            energies = [point.energy]
            for reached, step in until_stalled(steps, point, self.least_fall, self.window):
                yield reached, step
                energies.append(reached.energy)
                if self._cannot_win(energies):
                    return

        def descend_further(name: StageName, point: Point) -> Descent:
            limit = stages.steps_taken(name) + self.most_steps
            return stages.run(name, point, method, tolerance, limit)

        point = stages.begin(name, self.start)
        descent = stages.run(name, point, method, tolerance, self.most_steps)
        if (
            self.leaves_saddles
            and descent.stop in AT_REST
            and _may_be_saddle(stages, descent.point)
        ):
            leave_saddles(stages, name, descent.point, descend_further)

    def gave_up(self, journal: Journal, name: StageName) -> bool:
        """Whether the stage of this task has ended before it settled, since it could not win."""
        # Any earlier rows are those of an interrupted attempt.
        rows = journal.history_of(name)[-1 - journal[name].iterations :]
        return self._cannot_win([row.energy for row in rows])

    def _cannot_win(self, energies: Sequence[float]) -> bool:
        """Whether a descent through these energies has had its time, and falls too slowly."""
        span = _WINDOWS_TO_WIN * self.window
        if len(energies) <= span:
            return False
        fall = energies[-1 - span] - energies[-1]
        return energies[-1] - _REMAINING_FALL_FACTOR * fall > self.energy_to_beat


def _may_be_saddle(stages: Stages, point: Point) -> bool:
    """False only if a quick look finds no curvature below minus the residual or the soft margin."""
    if stages.space.is_real:
        # Only a verdict tries its phases.
        return True
    margin = max(point.residual_norm, SOFT_MARGIN * point.depth)
    return has_curvature_below(stages.energy, stages.hessian, point, margin) is not False


@dataclass(frozen=True)
class Rounds:
    """Runs rounds of starts in a pool. Collective."""

    pool: StartPool
    schedule: Schedule
    resolution: float
    """Energies closer than this belong to one minimum."""
    given: Collection[StartId]
    """The starts that are never ruled out, since they may be far from their minima yet."""
    symmetric: Collection[StartId]
    """The starts that a symmetry may hold at a saddle."""

    def run(self, starts: Mapping[StartId, Start], energy_to_beat: float) -> list[StartStage]:
        """Screen the starts, and settle the promising ones. Returns the stages that settled."""
        survivors = self._screen_first(starts)
        self._advance(
            survivors,
            Phase.FIRST_SCREENING,
            Phase.SECOND_SCREENING,
            self.schedule.second_screening_steps,
        )
        finalists = self._worth_settling(survivors, energy_to_beat)
        self._advance(
            finalists, Phase.SECOND_SCREENING, Phase.SETTLING, self.schedule.settling_steps
        )
        for name in self._stages_of(starts):
            if name.phase is not Phase.SETTLING:
                self.pool.journal.forget_state(name)
        return [start.stage(Phase.SETTLING) for start in finalists]

    def work(self, starts: Collection[StartId]) -> float:
        """What these starts have cost, as steps times unknowns on a collocation grid."""
        steps = sum(self.pool.journal[name].iterations for name in self._stages_of(starts))
        return self.schedule.step_cost * steps * (self.pool.space.unknowns + _OVERHEAD)

    def _screen_first(self, starts: Mapping[StartId, Start]) -> list[StartId]:
        """Give every start its first steps, and return those that go on, lowest first."""
        steps = self.schedule.first_screening_steps
        tasks = {
            start.stage(Phase.FIRST_SCREENING): self._task(state, steps)
            for start, state in starts.items()
        }
        self.pool.run(tasks)
        best = self._best(starts, Phase.FIRST_SCREENING, _PASS_FIRST_SCREENING)
        return [start for start in best if not self._was_ruled_out(start)]

    def _was_ruled_out(self, start: StartId) -> bool:
        """Whether a run that is being resumed dropped the start after its first screening.

        An earlier release may have done so by other rules than today's.
        """
        journal = self.pool.journal
        went_on = start.stage(Phase.SECOND_SCREENING) in journal
        return journal.is_forgotten(start.stage(Phase.FIRST_SCREENING)) and not went_on

    def _worth_settling(self, starts: list[StartId], energy_to_beat: float) -> list[StartId]:
        """The starts that deserve a full descent into their minima, after both screenings."""
        leaders = self._best(starts, Phase.SECOND_SCREENING, _PASS_SECOND_SCREENING)
        chosen = []
        for start in starts:
            first = self.pool.journal[start.stage(Phase.FIRST_SCREENING)]
            second = self.pool.journal[start.stage(Phase.SECOND_SCREENING)]
            at_best = second.energy - _REMAINING_FALL_FACTOR * (first.energy - second.energy)
            may_win = start in leaders and at_best < energy_to_beat + self.resolution
            # One that has stalled already costs nothing, and shows the user a rival.
            has_stalled = second.iterations < self.schedule.second_screening_steps
            if may_win or has_stalled or start in self.given:
                chosen.append(start)
        return chosen

    def _best(self, starts: Collection[StartId], phase: Phase, count: int) -> list[StartId]:
        """The `count` lowest starts after that phase, and all the given ones, lowest first."""
        ranked = sorted(starts, key=lambda start: self.pool.ranking_energy(start.stage(phase)))
        return ranked[:count] + [start for start in ranked[count:] if start in self.given]

    def _advance(self, starts: list[StartId], previous: Phase, phase: Phase, steps: int) -> None:
        """Run a phase of at most so many steps for each start, from where `previous` left it."""
        journal = self.pool.journal
        tasks = {}
        for start in starts:
            name = start.stage(phase)
            if journal.is_forgotten(name):
                # A resumed run has finished this round already.
                continue
            latest = name if name in journal else start.stage(previous)
            leaves_saddles = phase is Phase.SETTLING and start in self.symmetric
            tasks[name] = self._task(self.pool.state(latest), steps, leaves_saddles)
        self.pool.run(tasks)

    def _task(self, start: Start, steps: int, leaves_saddles: bool = False) -> DescentTask:
        """A descent of at most so many steps, which ends once it stalls within the resolution."""
        least_fall = _STALL * self.resolution
        return DescentTask(start, steps, least_fall, self.schedule.stall_window, leaves_saddles)

    def _stages_of(self, starts: Collection[StartId]) -> list[StartStage]:
        """The stages that these starts have run in their round."""
        names = [start.stage(phase) for start in starts for phase in ROUND_PHASES]
        return [name for name in names if name in self.pool.journal]
