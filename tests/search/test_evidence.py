"""When a search ends."""

import numpy as np
import pytest

from gpfem.search.evidence import Evidence

# About the work of two rounds on a lattice of 50 vortices, and of two on a handful.
LARGE, SMALL = 4e7, 1e7
AGREED = [0, 0.5, 0.6, 0.8, 1.1, 9, 40]
# As in an elliptic trap, where the second-best lattice has the widest basin.
FOUR_ALONE = [0, 0, 0.1, 0.4, 27, 32, 43]
NEARLY_AGREED = [0, 0.5, 1.2, 1.5, 1.9, 9]
SCATTERED = [0, 5, 9, 30, 50, 90, 200]


@pytest.mark.parametrize(
    ("heights", "rounds_without_gain", "work", "goes_on"),
    [
        (AGREED, 0, LARGE, True),
        (AGREED, 1, LARGE, False),
        (AGREED, 1, SMALL, True),
        (AGREED, 2, SMALL, False),
        (FOUR_ALONE, 1, LARGE, True),
        (FOUR_ALONE, 2, LARGE, False),
        (NEARLY_AGREED, 1, LARGE, False),
        (NEARLY_AGREED, 2, SMALL, True),
        (SCATTERED, 5, LARGE, True),
        (SCATTERED, 6, SMALL, False),
        (SCATTERED, 0, 10 * LARGE, False),
    ],
)
def test_a_search_in_the_plane_ends_the_sooner_the_more_starts_agree(
    heights, rounds_without_gain, work, goes_on
):
    evidence = Evidence(np.array(heights), rounds_without_gain, work)
    assert evidence.calls_for_another_round(dimension=2) == goes_on
