"""Telling which of a few minima is the lowest on a finer space."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from gpfem.energy.manifold import Point
from gpfem.methods.gradient import gradient_steps
from gpfem.methods.newton import Newton
from gpfem.methods.stage_names import CandidateStage, LevelStage
from gpfem.methods.stages import Stages
from gpfem.methods.stopping import AT_REST, Descent, Steps, Stop, until_stalled
from gpfem.methods.tolerances import Tolerances
from gpfem.search.candidates import Candidate
from gpfem.search.checked_minimum import SETTLED, settling_method

# Over the depth, a residual at which the energy is known: its error goes as the residual squared.
_KNOWN = 1e-6
# For the same reason, the residual must also be below this part of √accuracy.
_KNOWN_TO_ACCURACY = 0.01
# Steps other than Newton's gain unevenly, so a stall is told over so many steps.
_STALL_WINDOW = 8
# They have stalled if those gain less than this part of the accuracy: soft modes creep on for ever.
_CREEPING = 0.001
# A rival's have stalled already at this part of the gap that tells two minima apart.
_RIVAL_CREEPING = 0.25
# The most gradient steps that smooth the leader's residual. Short waves die in the first few. A
# rival may use all its steps, since it is dropped unless it settles.
_SMOOTHING_STEPS = 8
# Their greatest τ. The preconditioned form's eigenvalues reach 2, so a longer one damps nothing.
_LONGEST_SMOOTHING = 0.7
# A rival that has neither settled nor won after so many steps is dropped, to bound its cost.
_RIVAL_STEPS = 45
# Energies within this part of the gap between minima are tied, so that round-off does not choose.
_TIE = 0.1


def distinct(candidates: Sequence[Candidate], least_gap: float) -> list[Candidate]:
    """The candidates by rising energy, without those within `least_gap` of the one before."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda candidate: candidate.energy):
        if not kept or candidate.energy - kept[-1].energy > least_gap:
            kept.append(candidate)
    return kept


@dataclass(frozen=True)
class Ranking:
    """Relaxes candidates on one level of refinement, and orders them by energy. Collective.

    The leader is relaxed until its energy is known, and a rival only while it gains enough to
    matter. The first candidate leads until another proves lower.
    """

    stages: Stages
    tolerances: Tolerances
    level: int
    least_gap: float
    """Energies closer than this belong to one minimum."""

    def rank(self, candidates: Sequence[Candidate]) -> tuple[Descent, list[Candidate]]:
        """The descent of the lowest candidate, and the distinct minima by rising energy."""
        names = [CandidateStage(self.level, place + 1) for place in range(len(candidates))]
        ends = []
        for name, candidate in zip(names, candidates, strict=True):
            point = self.stages.begin(name, candidate.state)
            ends.append(self._relax(name, point, is_rival=name != names[0]))
        winner = self._place_of_lowest(ends)
        if winner != 0:
            ends[winner] = self._relax(names[winner], ends[winner].point, is_rival=False)

        def relaxed(place: int) -> Candidate:
            return candidates[place].descended_to(
                ends[place].point, self.stages, names[place], self.tolerances.accuracy
            )

        best = ends[winner]
        rivals = [
            relaxed(place) for place, end in enumerate(ends) if self._is_higher_minimum(end, best)
        ]
        return best, [relaxed(winner), *distinct(rivals, self.least_gap)]

    def _place_of_lowest(self, ends: Sequence[Descent]) -> int:
        """The index of the lowest end that has not collapsed. A tie goes to the earlier one."""
        energies = [np.inf if end.stop is Stop.COLLAPSE else end.point.energy for end in ends]
        highest_tied = min(energies) + _TIE * self.least_gap
        return next(place for place, energy in enumerate(energies) if energy <= highest_tied)

    def _is_higher_minimum(self, end: Descent, best: Descent) -> bool:
        """Whether a descent has settled, and clearly above the best one."""
        return (
            end.stop in AT_REST
            and end.point.residual_norm < SETTLED * end.point.depth
            and end.point.energy > best.point.energy + self.least_gap
        )

    def _was_finished_earlier(self) -> bool:
        """Whether the run that is being resumed had gone on from this ranking."""
        following = LevelStage(self.level), CandidateStage(self.level + 1, 1)
        return any(name in self.stages.journal for name in following)

    def _relax(self, name: CandidateStage, point: Point, is_rival: bool) -> Descent:
        """Descend as the stage `name`, as far as a rival or the leader needs to."""
        if self._was_finished_earlier():
            return Descent(point, Stop.STALLED)
        tolerance = self._tolerance(point)
        if self.stages.hessian.solver.quality.newton_pays:
            method = partial(self._newton_steps, tolerance=tolerance, is_rival=is_rival)
        else:
            method = partial(self._settling_steps, is_rival=is_rival)
        limit = _RIVAL_STEPS if is_rival else np.inf
        return self.stages.run(name, point, method, tolerance, limit)

    def _tolerance(self, point: Point) -> float:
        """The residual at which the energy is known well enough to rank it."""
        accuracy = self.tolerances.accuracy
        if accuracy is None:
            accuracy = 1.0
        known = min(_KNOWN * point.depth, _KNOWN_TO_ACCURACY * np.sqrt(accuracy))
        return max(known, self.tolerances.residual(self.stages.energy, point))

    def _newton_steps(self, start: Point, tolerance: float, is_rival: bool) -> Steps:
        """The iterates of Newton's method from `start`, which aims at the residual `tolerance`.

        A rival, which is any candidate but the leader, stops early: once its last steps lower the
        energy by less than `least_gap`, the least difference that tells two minima apart.
        """
        steps = Newton(self.stages.energy, self.stages.hessian, tolerance).steps(start)
        if is_rival:
            return until_stalled(steps, start, self.least_gap)
        return steps

    def _settling_steps(self, start: Point, is_rival: bool) -> Steps:
        """Settling steps until they stall, and then smoothing steps; a rival stops once settled."""
        wanted = _KNOWN * start.depth
        if self.tolerances.accuracy is not None:
            wanted = min(wanted, self.tolerances.accuracy)
        least_fall = _CREEPING * wanted
        if is_rival:
            least_fall = max(least_fall, _RIVAL_CREEPING * self.least_gap)
        steps = settling_method(self.stages)(start)
        point, shortest_step = start, _LONGEST_SMOOTHING
        for point, step in until_stalled(steps, start, least_fall, _STALL_WINDOW):
            shortest_step = min(shortest_step, step)
            yield point, step
        enough = SETTLED * point.depth if is_rival else 0.0
        if point is not start and point.residual_norm >= enough:
            point = self.stages.energy.in_full(point)
            smoothing = self._smoothing_steps(point, shortest_step)
            for smoothed, step in islice(smoothing, None if is_rival else _SMOOTHING_STEPS):
                yield smoothed, step
                if smoothed.residual_norm < enough:
                    return

    def _smoothing_steps(self, point: Point, short_step: float) -> Steps:
        """Gradient steps with τ = `short_step`, while the residual and the energy both fall.

        Settling leaves a residual of mostly short waves, which long steps overshoot and short ones
        damp.
        """
        steps = gradient_steps(self.stages.energy, point, self.stages.hessian, short_step)
        for smoothed, step in steps:
            if smoothed.residual_norm > point.residual_norm or smoothed.energy > point.energy:
                return
            point = smoothed
            yield point, step
