from types import SimpleNamespace

import numpy as np

from gpfem.methods.stopping import until_stalled


def steps_taken(gains, in_single=0):
    """With a window of 4 steps, which must gain 1. So many points are in single precision."""
    points = [
        SimpleNamespace(energy=-fall, u=np.zeros(1, np.float32 if k < in_single else float))
        for k, fall in enumerate(np.cumsum([0, *gains]))
    ]
    return len(list(until_stalled(((point, 1.0) for point in points[1:]), points[0], 1.0, 4)))


def test_a_pause_ends_a_short_descent_and_not_a_long_slide():
    pause = [0] * 6
    assert steps_taken([1] * 20 + pause + [1] * 50) == 24
    assert steps_taken([1] * 200 + pause + [1] * 50) == 256


def test_the_correction_of_single_precisions_drift_is_no_stall():
    gains = [1] * 20 + [-9] + [1] * 30
    assert steps_taken(gains) == 21
    assert steps_taken(gains, in_single=21) == 51
