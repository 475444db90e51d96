"""Telling which of a few minima is the lowest on a finer space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpfem.energy.manifold import Point
from gpfem.methods.newton import Newton
from gpfem.methods.stages import Stages, Start
from gpfem.methods.stopping import Descent, Steps, Stop, until_flat
from gpfem.search.saddles import SETTLED
from gpfem.spaces.state import State

# The energy is known at this residual relative to the depth, or at this part of √accuracy.
_KNOWN, _KNOWN_TO_ACCURACY = 1e-6, 0.01

RELAXED = (Stop.TOLERANCE, Stop.FLAT)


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
    stages: Stages, name: str, starts: Sequence[Start], least_gap: float
) -> tuple[Descent, list[Candidate]]:
    """Relax each state until its energy is known. Return the lowest, and the other minima."""
    relaxed = {}
    for number, start in enumerate(starts, 1):
        stage, fall = f"{name}, candidate {number}", least_gap if number > 1 else -np.inf
        relaxed[stage] = _relax(stages, stage, stages.begin(stage, start), fall)
    energies = np.array([descent.point.energy for descent in relaxed.values()])
    # Ties go to the earlier one, so that round-off does not choose.
    place = int(np.argmax(energies <= energies.min() + 0.1 * least_gap))
    best = relaxed.pop(winner := list(relaxed)[place])
    if place:
        best = _relax(stages, winner, best.point, -np.inf)
    rivals = [
        Candidate(point.energy, stages.space.state(point.u))
        for point in (descent.point for descent in relaxed.values() if descent.stop in RELAXED)
        if point.residual_norm < SETTLED * point.depth
        and point.energy > best.point.energy + least_gap
    ]
    return best, distinct(rivals, least_gap)


def _relax(stages: Stages, name: str, point: Point, fall: float) -> Descent:
    """Newton's method across the flat directions, ended too if two steps gain less than `fall`."""
    loose = min(_KNOWN * point.depth, _KNOWN_TO_ACCURACY * np.sqrt(stages.accuracy or 1))
    tolerance = max(loose, stages.tolerance(point))

    def method(stages: Stages, point: Point) -> Steps:
        return until_flat(
            Newton(stages.energy, stages.hessian, tolerance).steps(point), point, fall
        )

    return stages.run(name, point, method, tolerance)
