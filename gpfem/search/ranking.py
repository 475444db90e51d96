"""Telling which of a few minima is the lowest on a finer space."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gpfem.energy.manifold import Point
from gpfem.methods.gradient import gradient_steps
from gpfem.methods.newton import Newton
from gpfem.methods.stages import Stages, Start
from gpfem.methods.stopping import Descent, Steps, Stop, until_stalled
from gpfem.search.checked_minimum import SETTLED, settling_steps
from gpfem.spaces.state import State

# The energy is known at this residual relative to the depth, or at this part of √accuracy.
_KNOWN, _KNOWN_TO_ACCURACY = 1e-6, 0.01
# Conjugate gradients have stalled if so many steps gain less than this part of the accuracy.
_WINDOW, _CREEPING = 8, 0.001
_DAMPING_STEPS = 8
# A rival that has neither settled nor won after so many steps is dropped.
_RIVAL_STEPS = 45

RELAXED = (Stop.TOLERANCE, Stop.STALLED)


@dataclass(frozen=True)
class Candidate:
    energy: float
    state: State


def distinct(candidates: Sequence[Candidate], least_gap: float) -> list[Candidate]:
    """Lowest first, without those that lie within `least_gap` of the one before."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda candidate: candidate.energy):
        if not kept or candidate.energy - kept[-1].energy > least_gap:
            kept.append(candidate)
    return kept


def lowest_of(
    stages: Stages, name: str, starts: Sequence[Start], least_gap: float, is_past: bool
) -> tuple[Descent, list[Candidate]]:
    """Relax each state until its energy is known. Return the lowest, and the other minima.

    If the run `is_past` this already, and is being resumed, no step is taken.
    """

    def relax(name: str, point: Point, fall: float) -> Descent:
        return Descent(point, Stop.STALLED) if is_past else _relax(stages, name, point, fall)

    relaxed = {}
    for number, start in enumerate(starts, 1):
        stage, fall = f"{name}, candidate {number}", least_gap if number > 1 else -np.inf
        relaxed[stage] = relax(stage, stages.begin(stage, start), fall)
    energies = np.array(
        [np.inf if end.stop is Stop.COLLAPSE else end.point.energy for end in relaxed.values()]
    )
    # Ties go to the earlier one, so that round-off does not choose.
    place = int(np.argmax(energies <= energies.min() + 0.1 * least_gap))
    best = relaxed.pop(winner := list(relaxed)[place])
    if place:
        best = relax(winner, best.point, -np.inf)
    rivals = [
        Candidate(point.energy, stages.space.state(point.u))
        for point in (descent.point for descent in relaxed.values() if descent.stop in RELAXED)
        if point.residual_norm < SETTLED * point.depth
        and point.energy > best.point.energy + least_gap
    ]
    return best, distinct(rivals, least_gap)


def _relax(stages: Stages, name: str, point: Point, fall: float) -> Descent:
    """Far enough to know the energy, or until a few steps gain less than `fall`."""
    loose = min(_KNOWN * point.depth, _KNOWN_TO_ACCURACY * np.sqrt(stages.accuracy or 1))
    tolerance = max(loose, stages.tolerance(point))

    def by_newton(stages: Stages, point: Point) -> Steps:
        steps = Newton(stages.energy, stages.hessian, tolerance).steps(point)
        return until_stalled(steps, point, fall)

    def by_cg(stages: Stages, start: Point) -> Steps:
        # Where only soft modes are left, these steps would creep on for ever.
        least = max(fall / 4, _CREEPING * min(stages.accuracy or np.inf, _KNOWN * start.depth))
        shortest = np.inf
        for point, step in until_stalled(settling_steps(stages, start), start, least, _WINDOW):
            shortest = min(shortest, step)
            yield point, step
        # Their residual is mostly short waves, which long steps overshoot and short ones damp.
        if fall < 0:
            damping = gradient_steps(stages.energy, point, stages.hessian, shortest)
            for damped, step in islice(damping, _DAMPING_STEPS):
                if damped.residual_norm > point.residual_norm or damped.energy > point.energy:
                    return
                yield (point := damped), step

    method = by_newton if stages.hessian.solver.sees_soft_modes else by_cg
    return stages.run(name, point, method, tolerance, _RIVAL_STEPS if fall > 0 else np.inf)
