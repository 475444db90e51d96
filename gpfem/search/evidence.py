"""When a search may end: once a lower minimum has become unlikely, or its budget is spent."""

from dataclasses import dataclass

import numpy as np

# Once so many starts agree on the lowest minimum, its basin is wide and a lower one less likely.
_ENOUGH_AGREEING = 4
# If they do, the search ends after so many rounds without a gain.
_ROUNDS_WITHOUT_GAIN_IF_AGREED = 2
# If they do not, narrow basins matter, and it ends after so many.
_MOST_ROUNDS_WITHOUT_GAIN = 6
# By dimension, the work after which no round begins: about 5 s of one core, and 15 s in 3D. It is
# counted in steps times unknowns, so that the result does not depend on the machine.
_BUDGET = {1: 2e7, 2: 2e8, 3: 6e8}
# So much is enough once a round has brought no gain (in 2D, two rounds on 50 vortices),
_BUDGET_WHEN_CONFIRMED = {1: 1e7, 2: 3.4e7, 3: 3e8}
# if so many starts nearly agree. Three or four often do on a lattice that is only the second best.
_CONFIRMING = 5
# For that they may differ by so many resolutions, since most have ended in their screening.
_CONFIRMING_SPREAD = 2


@dataclass(frozen=True)
class Evidence:
    """What the rounds of a search have shown so far, and what they have cost."""

    heights: np.ndarray
    """How far above the lowest each start has ended, in units of the search's resolution."""
    rounds_without_gain: int
    work: float

    def calls_for_another_round(self, dimension: int) -> bool:
        if np.sum(self.heights < 1) >= _ENOUGH_AGREEING:
            patience = _ROUNDS_WITHOUT_GAIN_IF_AGREED
        else:
            patience = _MOST_ROUNDS_WITHOUT_GAIN
        confirming = np.sum(self.heights < _CONFIRMING_SPREAD)
        is_confirmed = self.rounds_without_gain > 0 and confirming >= _CONFIRMING
        budgets = _BUDGET_WHEN_CONFIRMED if is_confirmed else _BUDGET
        return self.rounds_without_gain < patience and self.work <= budgets[dimension]
