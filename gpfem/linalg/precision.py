"""Single precision, in which a product takes half the time. Nothing here is collective.

On a space that allows it, an operator computes in the precision of the vector that it is given.
"""

from functools import cached_property

import numpy as np

from gpfem.linalg.vectors import Map

SINGLE = np.float32
SINGLE_OVER_DOUBLE = float(np.finfo(SINGLE).eps / np.finfo(float).eps)
"""How many times larger its round-off is."""
ABOVE_NOISE = 3
"""What it is to show must be so many times that round-off."""
LEAST_SINGLE = 1e-30
"""What stands in it for any smaller positive number that must not vanish."""


def is_single(vector: np.ndarray) -> bool:
    return vector.dtype == SINGLE


def to_single(array: np.ndarray) -> np.ndarray:
    """The array, rounded. An entry that is too large becomes infinite, for the caller to notice."""
    with np.errstate(over="ignore", under="ignore"):
        return array.astype(SINGLE, copy=False)


class BothPrecisions:
    """An array of doubles, with a rounded copy that is made when it is first asked for."""

    def __init__(self, double: np.ndarray) -> None:
        self.double = double

    @cached_property
    def _single(self) -> np.ndarray:
        return to_single(self.double)

    def like(self, vector: np.ndarray) -> np.ndarray:
        """The array in the precision of that vector."""
        return self._single if is_single(vector) else self.double


def in_single(operator: Map) -> Map:
    """The operator for vectors of doubles, computed in single precision."""
    return lambda vector: operator(to_single(vector)).astype(float)
