"""Telling which of a few minima is the lowest on a finer space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpfem.meshing.field import Field
from gpfem.solvers.descent import Descent, Stop
from gpfem.solvers.minimiser import SETTLED, Minimiser, Start


@dataclass(frozen=True)
class Candidate:
    energy: float
    field: Field


def distinct(candidates: Sequence[Candidate], resolution: float) -> list[Candidate]:
    """Lowest first, without those that lie within `resolution` of the one before."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda candidate: candidate.energy):
        if not kept or candidate.energy - kept[-1].energy > resolution:
            kept.append(candidate)
    return kept


def rank(
    minimiser: Minimiser, name: str, states: Sequence[Start], resolution: float
) -> tuple[Descent, list[Candidate]]:
    """Relax each state until its energy is known. Return the lowest, and the other minima."""
    relaxed = {}
    for number, state in enumerate(states, 1):
        stage, fall = f"{name}, candidate {number}", resolution if number > 1 else -np.inf
        relaxed[stage] = minimiser.relax(stage, minimiser.begin(stage, state), fall)
    energies = np.array([descent.point.energy for descent in relaxed.values()])
    # Ties go to the earlier one, so that round-off does not choose.
    place = int(np.argmax(energies <= energies.min() + 0.1 * resolution))
    winner = list(relaxed)[place]
    best = relaxed.pop(winner)
    if place:
        best = minimiser.relax(winner, best.point)
    rivals = [
        Candidate(descent.point.energy, minimiser.space.field(descent.point.u))
        for descent in relaxed.values()
        if descent.stop in (Stop.TOLERANCE, Stop.FLAT)
        and descent.residual < SETTLED * minimiser.functional.scale(descent.point)
        and descent.point.energy > best.point.energy + resolution
    ]
    return best, distinct(rivals, resolution)
