"""Looking for the lowest of many minima, on a cheap space.

Starts come in rounds. Each runs a short lap, the better half a second one, and those that may
still beat the lowest minimum so far settle into theirs. Later rounds learn from the earlier ones,
until the evidence says that nothing lower is likely, or the budget is spent.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpfem.analysis.vortices.census import Vortices, vortices_of_each
from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.manifold import Point
from gpfem.methods.journal import Stage
from gpfem.methods.stages import Stages, Start
from gpfem.methods.stopping import Descent, Steps, until_stalled
from gpfem.problem.attraction import attracts
from gpfem.search.checked_minimum import leave_saddles, settling_steps
from gpfem.search.families.vortex_patterns import alike, fingerprint
from gpfem.search.proposals import Proposals
from gpfem.search.start_pool import Heats
from gpfem.spaces.state import State

type Found = tuple[State, float]
"""A minimum, and its energy on the search's space."""

_ROUND = 8
_MOST_CARRIED = 3
_LAPS = ("", " goes on", " settles")
# Added to the name of a start's last lap, for the stage that takes it on to the accuracy.
_FURTHER = " further"
# A start may still fall by so many times what it fell in its second lap.
_HOPE = 3
# The search ends so many rounds after its last gain: if enough starts agree, and in any case.
_QUIET_ROUNDS, _ENOUGH_AGREEING = (2, 6), 4
# Relative to the depth, by dimension: energies closer than this belong to one minimum.
_SAME = {1: 2e-6, 2: 2e-6, 3: 1e-5}
# By dimension, the work after which no round begins: about 10 s of one core, and 40 s in 3D.
_BUDGET = {1: 2e7, 2: 1.1e8, 3: 6e8}
# This part of it is enough once a round has brought no gain, and two starts agree.
_BUDGET_WHEN_CONFIRMED = 0.5
# The lowest minimum, and its rivals, go on until half a lap gains this part of the accuracy.
_LAST_STALLS = 2e-3, 0.1
# A step costs as if its space had so many more unknowns.
_OVERHEAD = 7000


@dataclass(frozen=True)
class Pace:
    """How a kind of space is searched."""

    lap: int
    """The steps of a first lap, and over which a stall is told."""
    most_steps: int
    cost: float
    """Of a step, relative to one on a collocation grid of as many unknowns."""


ON_A_GRID = Pace(lap=40, most_steps=3000, cost=1)
ON_ELEMENTS = Pace(lap=15, most_steps=300, cost=2)


class Multistart:
    def __init__(self, heats: Heats, pace: Pace, proposals: Proposals, accuracy: float) -> None:
        self._heats, self._pace, self._proposals, self._accuracy = heats, pace, proposals, accuracy
        self._same = resolution(proposals.cloud)
        self._settled: list[str] = []
        """Lowest first."""
        self._work = 0.0
        self._vortices: dict[str, list[Vortices]] = {}

    def run(
        self, given: Mapping[str, Start], symmetric: Collection[str], more: int | None
    ) -> list[Found]:
        """Try the given starts and so many `more`, or as many as the evidence asks.

        Those named `symmetric` may be stuck at a saddle. Returns the best few minima, lowest first.
        """
        heats, proposals, quiet = self._heats, self._proposals, 0
        dimension = heats.space.mesh.dimension
        entries = {name: heats.at_hand(start) for name, start in given.items()}
        while entries or more is None or proposals.count < more:
            room = min(_ROUND - len(entries), _ROUND if more is None else more - proposals.count)
            best = self._settled[0] if self._settled else None
            vortices = self._vortices_of(best) if best else []
            entries |= proposals.next(room, _latest_energies(heats.done), vortices)
            self._race(entries, given, symmetric)
            lowest = heats.done[self._settled[0]].energy
            quiet = quiet + 1 if best and lowest > heats.done[best].energy - self._same else 0
            reached = np.array(list(_latest_energies(heats.done).values()) or [0.0])
            entries, agreeing = {}, int(np.sum(reached < reached.min() + self._same))
            enough = quiet >= _QUIET_ROUNDS[agreeing < _ENOUGH_AGREEING]
            share = _BUDGET_WHEN_CONFIRMED if quiet and agreeing > 1 else 1
            if more is None and (enough or self._work > share * _BUDGET[dimension]):
                break
        names = self._unlike(self._settled)
        # The finite elements would pay far more for the last digits of the soft modes.
        if self._pace is ON_A_GRID:
            tasks = {
                name + _FURTHER: partial(
                    self._descend,
                    heats.state(name),
                    self._pace.most_steps,
                    _LAST_STALLS[name != names[0]] * self._accuracy,
                )
                for name in names
            }
            heats.run(tasks)
            names = self._unlike(sorted(tasks, key=heats.energy))
        return [(heats.state(name), heats.done[name].energy) for name in names]

    def _race(
        self, entries: Mapping[str, Start], given: Collection[str], symmetric: Collection[str]
    ) -> None:
        heats, pace, (first, second, last) = self._heats, self._pace, _LAPS
        done, stall = heats.done, self._same / 10

        def best(names: Collection[str], lap: str, number: int) -> list[str]:
            # A given start may be far from its minimum yet, so it is never ruled out.
            ranked = sorted(names, key=lambda name: heats.energy(name + lap))
            return [name for k, name in enumerate(ranked) if k < number or name in given]

        def run_lap(names: Collection[str], before: str, lap: str, steps: int) -> None:
            tasks = {}
            for name in names:
                if name + lap not in done or done[name + lap].state:
                    start = heats.state(name + (lap if name + lap in done else before))
                    checked = lap == last and name in symmetric
                    tasks[name + lap] = partial(self._descend, start, steps, stall, checked=checked)
            heats.run(tasks)

        heats.run(
            {
                name: partial(self._descend, start, pace.lap, stall)
                for name, start in entries.items()
            }
        )
        names = [
            n for n in best(entries, first, _ROUND // 2) if done[n].state or n + second in done
        ]
        run_lap(names, first, second, 2 * pace.lap)
        lowest = heats.energy(self._settled[0]) if self._settled else np.inf
        falls = {name: done[name].energy - done[name + second].energy for name in names}
        hopeful = [
            name
            for name in best(names, second, _ROUND // 4)
            if done[name + second].energy - _HOPE * falls[name] < lowest + self._same
        ]
        # One that has stalled already costs nothing, and shows the user a rival.
        names = [
            name
            for name in names
            if name in hopeful or name in given or done[name + second].iterations < 2 * pace.lap
        ]
        run_lap(names, second, last, pace.most_steps)

        for stage in filter(done.__contains__, (name + lap for name in entries for lap in _LAPS)):
            self._work += pace.cost * done[stage].iterations * (heats.space.unknowns + _OVERHEAD)
            if not stage.endswith(last):
                heats.forget(stage)
        self._settled = sorted(self._settled + [n + last for n in names], key=heats.energy)

    def _descend(
        self,
        start: Start,
        steps: int,
        stall: float,
        stages: Stages,
        name: str,
        checked: bool = False,
    ) -> None:
        def method(stages: Stages, point: Point) -> Steps:
            return until_stalled(settling_steps(stages, point), point, stall, self._pace.lap // 2)

        # At a curvature of 1/2 or more, the residual √stall leaves no more than that to fall.
        def converge(name: str, point: Point) -> Descent:
            limit = steps + checked * max(stages.steps_taken(name), 0)
            return stages.run(name, point, method, np.sqrt(stall), limit)

        point = stages.begin(name, start)
        if checked:
            leave_saddles(stages, name, point, converge)
        else:
            converge(name, point)

    def _vortices_of(self, name: str) -> list[Vortices]:
        if name not in self._vortices:
            self._vortices[name] = vortices_of_each(self._heats.state(name))
        return self._vortices[name]

    def _unlike(self, names: list[str]) -> list[str]:
        """The first few minima, less those that repeat an earlier pattern turned or mirrored."""
        if len(names) == 1:
            return names
        kept, energy = list[str](), self._heats.energy
        for name in names:
            if len(kept) < _MOST_CARRIED and not any(
                not energy(other) + self._same < energy(name) < np.inf
                or self._are_alike(name, other)
                for other in kept
            ):
                kept.append(name)
        return kept

    def _are_alike(self, *names: str) -> bool:
        """Only for one repulsive component do the vortices tell all."""
        equation, centre = self._proposals.equation, self._proposals.cloud.centre
        if len(equation.components) > 1 or attracts(equation):
            return False
        omega = equation.components[0].omega
        return alike(*(fingerprint(self._vortices_of(name)[0], centre, omega) for name in names))


def _latest_energies(stages: Mapping[str, Stage]) -> dict[str, float]:
    """Of each start, as far as it has run."""
    starts = [name for name in stages if re.fullmatch(r"start \d+", name)]
    return {
        name: min(stages[name + lap].energy for lap in _LAPS if name + lap in stages)
        for name in starts
    }


def final_energies(stages: Mapping[str, Stage]) -> list[float]:
    """Where the search left each start. A sweep's neighbour is not one."""
    return [
        stages[last].energy if (last := name + _LAPS[-1] + _FURTHER) in stages else energy
        for name, energy in _latest_energies(stages).items()
    ]


def resolution(cloud: Cloud) -> float:
    """To the search, energies closer than this belong to one minimum."""
    return _SAME[len(cloud.axes)] * cloud.depth
