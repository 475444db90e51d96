"""Telling which of a few minima is the lowest on a finer space."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from gpfem.energy.manifold import Point
from gpfem.methods.gradient import gradient_steps
from gpfem.methods.newton import Newton
from gpfem.methods.stages import Stages
from gpfem.methods.stopping import Descent, Steps, Stop, until_stalled
from gpfem.search.candidates import Candidate
from gpfem.search.checked_minimum import SETTLED, settling_steps

# The energy is known at this residual relative to the depth, or at this part of √accuracy.
_KNOWN, _KNOWN_TO_ACCURACY = 1e-6, 0.01
# Conjugate gradients have stalled if so many steps gain less than this part of the accuracy.
_WINDOW, _CREEPING = 8, 0.001
_DAMPING_STEPS = 8
# A rival that has neither settled nor won after so many steps is dropped.
_RIVAL_STEPS = 45

RELAXED = (Stop.TOLERANCE, Stop.STALLED)


def distinct(candidates: Sequence[Candidate], least_gap: float) -> list[Candidate]:
    """Lowest first, without those that lie within `least_gap` of the one before."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda candidate: candidate.energy):
        if not kept or candidate.energy - kept[-1].energy > least_gap:
            kept.append(candidate)
    return kept


def lowest_of(
    stages: Stages, name: str, candidates: Sequence[Candidate], least_gap: float, is_past: bool
) -> tuple[Descent, list[Candidate]]:
    """Relax each until its energy is known. Return the lowest's descent, and the minima, rising.

    If the run `is_past` this already, and is being resumed, no step is taken.
    """

    def relax(name: str, point: Point, fall: float) -> Descent:
        return Descent(point, Stop.STALLED) if is_past else _relax(stages, name, point, fall)

    names = [f"{name}, candidate {number}" for number in range(1, len(candidates) + 1)]
    ends = [
        relax(stage, stages.begin(stage, candidate.state), least_gap if place else -np.inf)
        for place, (stage, candidate) in enumerate(zip(names, candidates, strict=True))
    ]
    energies = np.array([np.inf if end.stop is Stop.COLLAPSE else end.point.energy for end in ends])
    # Ties go to the earlier one, so that round-off does not choose.
    winner = int(np.argmax(energies <= energies.min() + 0.1 * least_gap))
    best = relax(names[winner], ends[winner].point, -np.inf) if winner else ends[0]
    rivals = [
        candidate.descended_to(end.point, stages, names[place])
        for place, (candidate, end) in enumerate(zip(candidates, ends, strict=True))
        if place != winner
        and end.stop in RELAXED
        and end.point.residual_norm < SETTLED * end.point.depth
        and end.point.energy > best.point.energy + least_gap
    ]
    lowest = candidates[winner].descended_to(best.point, stages, names[winner])
    return best, [lowest, *distinct(rivals, least_gap)]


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

    method = by_newton if stages.hessian.solver.quality.newton_pays else by_cg
    return stages.run(name, point, method, tolerance, _RIVAL_STEPS if fall > 0 else np.inf)
