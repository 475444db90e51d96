"""Which patterns of vortices or droplets to try next, given how earlier ones did."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

# The first round's counts lie so many strides from the expected one, the nearest first.
_FIRST_STRIDES = (0, 1, -1, 2, -2, 3)
# A stride is √count over this: what is uncertain is the rim, which holds some √count vortices.
_STRIDES_PER_RIM = 3
# A ring's rim is not depleted, so it holds more. These are the places in the first round of two
# counts for rings, and how far each lies from the expected count towards that of a solid body.
_RING_COUNTS = {2: 0.9, 5: 0.5}

# A later trial's priority is the rank of the count that it comes from, plus a penalty. The lowest
# goes first, so the penalties say in which order the trials around one count are made.
# First comes the count half way to the next that was tried, as in a bisection.
_BISECTION_PENALTY = 0.25
# Then come the counts nearby, by their distance from it.
_NEARBY_PENALTIES = {1: 0.5, 2: 1.5}
# Among those come other patterns of the same count, each with so much more than the last.
_VARIANT_PENALTY = 0.6
# No vortex or one has a single pattern, so its variants are a last resort.
_NEEDLESS_VARIANT_PENALTY = 10
# Beyond the highest or lowest count tried there is no gap to halve, so go so far.
_OUTWARD_STEP = 3


class Trial(NamedTuple):
    """A regular pattern to start from."""

    size: int
    """The number of vortices or droplets."""
    variant: int
    """Numbers the patterns of that size, the most promising first."""


def first_trials(expected: float, solid_body: float, most: int) -> list[Trial]:
    """Up to `most` patterns for the first round, with counts around the `expected` one.

    `solid_body` is the count that would turn the whole cloud like a solid body.
    """
    stride = max(1, round(np.sqrt(expected) / _STRIDES_PER_RIM))
    counts = [round(expected) + stride * k for k in _FIRST_STRIDES]
    for place, share in _RING_COUNTS.items():
        counts.insert(place, round(expected + share * (solid_body - expected)))
    distinct_counts = dict.fromkeys(counts)
    return [Trial(count, 0) for count in distinct_counts if count >= 0][:most]


def next_trials(energies: Mapping[Trial, float], how_many: int) -> list[Trial]:
    """The next patterns: counts beside the best so far, and other variants of the best counts.

    `energies` has what each earlier trial reached.
    """
    lowest_first = sorted(energies, key=lambda trial: energies[trial])
    ranked_counts = list(dict.fromkeys(trial.size for trial in lowest_first))
    # So many variants of one count suffice even if all the trials so far were among them.
    variants = len(energies) + how_many
    by_priority = sorted(
        (rank + penalty, trial)
        for rank, count in enumerate(ranked_counts)
        for penalty, trial in _trials_around(count, ranked_counts, variants)
    )
    untried = [trial for _, trial in by_priority if trial.size >= 0 and trial not in energies]
    return list(dict.fromkeys(untried))[:how_many]


def _trials_around(
    count: int, tried: Sequence[int], variants: int
) -> Iterator[tuple[float, Trial]]:
    """The trials that a good `count` suggests, each with its penalty, given the counts `tried`."""
    for side in (1, -1):
        for distance, nearby_penalty in _NEARBY_PENALTIES.items():
            yield nearby_penalty, Trial(count + side * distance, 0)
        gaps = [abs(other - count) for other in tried if np.sign(other - count) == side]
        step = min(gaps) // 2 if gaps else _OUTWARD_STEP
        yield _BISECTION_PENALTY, Trial(count + side * step, 0)
    penalty = _VARIANT_PENALTY if count > 1 else _NEEDLESS_VARIANT_PENALTY
    for variant in range(1, variants):
        yield penalty * variant, Trial(count, variant)
