"""Which patterns of vortices or droplets to try next, given how earlier ones did."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Trial(NamedTuple):
    size: int
    variant: int
    """Numbers the patterns of that size, the most promising first."""


def first_trials(expected: float, solid_body: float, most: int) -> list[Trial]:
    """Counts near the expected one, and two higher ones for rings, whose rim is not depleted."""
    stride = max(1, round(np.sqrt(expected) / 3))
    counts = [round(expected) + stride * k for k in (0, 1, -1, 2, -2, 3)]
    for place, share in (2, 0.9), (5, 0.5):
        counts.insert(place, round(expected + share * (solid_body - expected)))
    return [Trial(count, 0) for count in dict.fromkeys(counts) if count >= 0][:most]


def next_trials(energies: Mapping[Trial, float], number: int) -> list[Trial]:
    """Counts beside the best so far, and other patterns of the best counts."""
    ranking = list(
        dict.fromkeys(trial.size for trial in sorted(energies, key=energies.__getitem__))
    )
    wishes = []
    for place, count in enumerate(ranking):
        wishes += [(place + abs(k) - 0.5, Trial(count + k, 0)) for k in (1, -1, 2, -2)]
        for side in (1, -1):
            gaps = [side * (other - count) for other in ranking if side * (other - count) > 0]
            wishes.append((place + 0.25, Trial(count + side * (min(gaps, default=6) // 2), 0)))
        # No vortex or one has a single pattern, so its variants are a last resort.
        patience = 0.6 if count > 1 else 10
        wishes += [
            (place + patience * k, Trial(count, k)) for k in range(1, len(energies) + number)
        ]
    wanted = (trial for _, trial in sorted(wishes) if trial.size >= 0 and trial not in energies)
    return list(dict.fromkeys(wanted))[:number]
