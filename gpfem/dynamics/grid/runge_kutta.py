"""The classical Runge–Kutta step, for the parts of a splitting that have no exact flow.

One step over a part's whole duration errs at the fifth order, and so keeps the splitting's fourth.
"""

from collections.abc import Callable

import numpy as np

STABLE_RADIANS = 2.8
"""A step is stable for a wave that turns by no more than this."""


def runge_kutta_step(
    slope: Callable[[np.ndarray], np.ndarray], start: np.ndarray, duration: float
) -> np.ndarray:
    """The solution of y′ = slope(y) after that duration."""
    first = slope(start)
    second = slope(start + duration / 2 * first)
    third = slope(start + duration / 2 * second)
    fourth = slope(start + duration * third)
    return start + duration / 6 * (first + 2 * (second + third) + fourth)
