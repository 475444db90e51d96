from types import SimpleNamespace

import numpy as np

from gpfem.methods.stopping import until_stalled


def steps_taken(gains):
    """With a window of 4 steps, which must gain 1."""
    points = [SimpleNamespace(energy=-fall) for fall in np.cumsum([0, *gains])]
    return len(list(until_stalled(((point, 1.0) for point in points[1:]), points[0], 1.0, 4)))


def test_a_pause_ends_a_short_descent_and_not_a_long_slide():
    pause = [0] * 6
    assert steps_taken([1] * 20 + pause + [1] * 50) == 24
    assert steps_taken([1] * 200 + pause + [1] * 50) == 256
