"""Looking for the lowest of many minima, on a cheap space.

Starts come in rounds, which rounds.py runs. Later rounds learn from the earlier ones, until the
evidence says that nothing lower is likely, or the budget is spent.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpfem.analysis.vortices.census import Vortices, vortices_of_each
from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.traits import attracts, has_convex_interaction
from gpfem.methods.journal import Journal
from gpfem.methods.stage_names import Phase, StartId, StartStage
from gpfem.methods.stages import Start
from gpfem.search.evidence import Evidence
from gpfem.search.families.vortex_patterns import alike, fingerprint
from gpfem.search.proposals import Proposals
from gpfem.search.rounds import ROUND_PHASES, STARTS_PER_ROUND, DescentTask, Rounds, Schedule
from gpfem.search.start_pool import StartPool
from gpfem.spaces.state import State

# So many minima leave the search. The mesh may rank them otherwise, but each costs steps there.
_MOST_CARRIED = 3
# Relative to the depth, by dimension: energies closer than this belong to one minimum. The grid
# gives one pattern different energies at different angles, and in 3D it is coarser.
_RESOLUTION = {1: 2e-6, 2: 2e-6, 3: 1e-5}
# The lowest minimum is polished until it stalls at this part of the accuracy. Soft modes fall so
# slowly that far more remains than the last steps gained.
_LOWEST_STALL = 2e-3
# The same for its rivals, which need only be ranked.
_RIVAL_STALL = 0.1
# It may take so many times the steps of settling. A slide that is cut off would go on among the
# elements, at twenty times the cost.
_POLISHING_STEPS = 5
# Up to so many unknowns, a rival that cannot win is polished all the same, for the list of minima.
_CHEAP_TO_POLISH = 20_000


class Found(NamedTuple):
    """A minimum, and its energy on the search's space."""

    state: State
    energy: float


@dataclass(frozen=True)
class SearchPlan:
    """Which starts a search is to try."""

    given: Mapping[StartId, Start]
    """The user's start, a sweep's neighbour, or both."""
    symmetric: Collection[StartId]
    """Those of them that a symmetry may hold at a saddle."""
    further_starts: int | None
    """How many more to propose, or None for as many as the evidence asks."""


class Multistart:
    """One search, in a pool. `accuracy` is the error to aim at in the energy. Collective."""

    def __init__(
        self,
        plan: SearchPlan,
        proposals: Proposals,
        pool: StartPool,
        schedule: Schedule,
        accuracy: float,
    ) -> None:
        self._plan = plan
        self._proposals = proposals
        self._pool = pool
        self._schedule = schedule
        self._accuracy = accuracy
        self._resolution = resolution(proposals.cloud)
        self._rounds = Rounds(pool, schedule, self._resolution, plan.given, plan.symmetric)
        self._settled: list[StartStage] = []
        """The stages that ended in a minimum, lowest first."""
        self._work = 0.0
        self._rounds_without_gain = 0
        self._vortices: dict[StartStage, list[Vortices]] = {}
        self._saddles: dict[StartStage, bool] = {}

    def run(self) -> list[Found]:
        """Search, and return the best few distinct minima, lowest first."""
        pool = self._pool
        given = {start: pool.interpolated(state) for start, state in self._plan.given.items()}
        self._run_round(given | self._propose(STARTS_PER_ROUND - len(given)))
        while self._wants_another_round():
            self._run_round(self._propose(STARTS_PER_ROUND))
        best = self._best_distinct(skips_saddles=True)
        if self._schedule.polishes:
            self._settled = self._polish(best)
            best = self._best_distinct()
        return [Found(pool.state(name), pool.journal[name].energy) for name in best]

    def _propose(self, count: int) -> dict[StartId, Start]:
        """`count` new starts, or as many as the plan still allows, in the light of earlier ones."""
        if self._plan.further_starts is not None:
            count = min(count, self._plan.further_starts - self._proposals.count)
        best_vortices = self._vortices_of(self._settled[0]) if self._settled else []
        energies = _energies_after_rounds(self._pool.journal)
        proposed = self._proposals.next(count, energies, best_vortices)
        return {StartId(number): start for number, start in proposed.items()}

    def _run_round(self, starts: Mapping[StartId, Start]) -> None:
        """Run one round, and note its minima, its cost, and whether it found a lower one."""
        pool = self._pool
        old_best = self._settled[0] if self._settled else None
        energy_to_beat = np.inf if old_best is None else pool.ranking_energy(old_best)
        self._settled += self._rounds.run(starts, energy_to_beat)
        self._settled.sort(key=pool.ranking_energy)
        self._work += self._rounds.work(starts)
        lowest = pool.journal[self._settled[0]].energy
        if old_best is None or lowest <= pool.journal[old_best].energy - self._resolution:
            self._rounds_without_gain = 0
        else:
            self._rounds_without_gain += 1

    def _wants_another_round(self) -> bool:
        """Whether the plan has starts left, or, if it names no number, a gain is still likely."""
        if self._plan.further_starts is not None:
            return self._proposals.count < self._plan.further_starts
        # The journal of a resumed run also holds the rounds that have not been replayed yet.
        reached = _energies_after_rounds(self._pool.journal)
        energies = np.array([e for k, e in reached.items() if k <= self._proposals.count + 1])
        heights = (energies - energies.min()) / self._resolution
        evidence = Evidence(heights, self._rounds_without_gain, self._work)
        return evidence.calls_for_another_round(self._pool.space.mesh.dimension)

    def _polish(self, settled: list[StartStage]) -> list[StartStage]:
        """Take settled minima on to the accuracy. They come, and are returned, lowest first."""
        lowest, *rivals = settled
        tasks = {lowest.start.stage(Phase.POLISHING): self._polishing(lowest, _LOWEST_STALL)}
        for name in rivals:
            task = self._polishing(name, _RIVAL_STALL)
            if self._pool.space.unknowns > _CHEAP_TO_POLISH:
                task = replace(task, energy_to_beat=self._pool.journal[lowest].energy)
            tasks[name.start.stage(Phase.POLISHING)] = task
        self._pool.run(tasks)
        journal = self._pool.journal
        settled = [name for name, task in tasks.items() if not task.gave_up(journal, name)]
        return sorted(settled, key=self._pool.ranking_energy)

    def _polishing(self, name: StartStage, stall: float) -> DescentTask:
        """The descent from where a stage ended, until it stalls at that part of the accuracy."""
        return DescentTask(
            self._pool.state(name),
            most_steps=_POLISHING_STEPS * self._schedule.settling_steps,
            least_fall=stall * self._accuracy,
            window=self._schedule.stall_window,
        )

    def _best_distinct(self, skips_saddles: bool = False) -> list[StartStage]:
        """The first few of the settled minima, without those that repeat a lower one.

        A symmetric start may rest on a saddle. The lowest is kept even so, for a full verdict.
        """
        kept: list[StartStage] = []
        saddles: list[StartStage] = []
        for name in self._settled:
            if not all(self._is_another_minimum(name, lower) for lower in kept + saddles):
                continue
            if kept and skips_saddles and self._is_clear_saddle(name):
                saddles.append(name)
            else:
                kept.append(name)
            if len(kept) == _MOST_CARRIED:
                break
        return kept

    def _is_another_minimum(self, name: StartStage, lower: StartStage) -> bool:
        """Whether a stage ended clearly above `lower`, in another pattern, and did not collapse."""
        energy = self._pool.ranking_energy(name)
        if energy == np.inf or energy <= self._pool.ranking_energy(lower) + self._resolution:
            return False
        return not self._have_same_pattern(name, lower)

    def _have_same_pattern(self, first: StartStage, second: StartStage) -> bool:
        """Whether two minima are known to be one, turned or mirrored.

        Only for one repulsive component do the vortices tell that.
        """
        equation = self._proposals.equation
        if equation.components > 1 or attracts(equation) or not has_convex_interaction(equation):
            return False
        field = self._proposals.starts[0].magnetic_field
        centre = self._proposals.cloud.centre
        return alike(
            fingerprint(self._vortices_of(first)[0], centre, field),
            fingerprint(self._vortices_of(second)[0], centre, field),
        )

    def _vortices_of(self, name: StartStage) -> list[Vortices]:
        """The vortices of each component where the stage ended."""
        return self._look_once(vortices_of_each, self._vortices, name)

    def _is_clear_saddle(self, name: StartStage) -> bool:
        return self._look_once(self._pool.is_clear_saddle, self._saddles, name)

    def _look_once[T](
        self, look: Callable[[State], T], seen: dict[StartStage, T], name: StartStage
    ) -> T:
        """What `look` finds where the stage ended. Spare ranks look ahead at higher minima."""
        if name not in seen:
            tied = self._pool.ranking_energy(name) + self._resolution
            ahead = [
                other
                for other in self._settled
                if other not in seen and tied < self._pool.ranking_energy(other) < np.inf
            ]
            seen |= self._pool.examine(look, [name, *ahead])
        return seen[name]


def _energies_after_rounds(journal: Journal) -> dict[int, float]:
    """Each start's least energy before any polishing, by its number. Neighbours are left out."""
    energies: dict[int, float] = {}
    for name in journal.names(StartStage):
        number = name.start.number
        if number is not None and name.phase in ROUND_PHASES:
            energies[number] = min(journal[name].energy, energies.get(number, np.inf))
    return energies


def final_energies(journal: Journal) -> list[float]:
    """The energy at which the search left each start. A sweep's neighbour is not one."""
    energies = _energies_after_rounds(journal)
    for number in energies:
        polished = StartId(number).stage(Phase.POLISHING)
        if polished in journal:
            energies[number] = journal[polished].energy
    return list(energies.values())


def resolution(cloud: Cloud) -> float:
    """The difference below which the search takes two energies for those of one minimum."""
    return _RESOLUTION[len(cloud.axes)] * cloud.depth
