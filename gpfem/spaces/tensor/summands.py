"""Telling whether a factor on a tensor grid is a sum of functions of one coordinate each."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import anywhere, joined, offset, total
from gpfem.spaces.tensor.kronecker import ROUND_OFF
from gpfem.spaces.tensor.rules import TensorRule

# By this much a value may be smaller than the terms that it was summed from. With less, round-off
# makes a separable factor look otherwise; with more, a true departure from a sum is overlooked.
_CANCELLATION = 1e3


def summands(rule: TensorRule, batches: Sequence[Any]) -> dict[int, np.ndarray] | None:
    """A factor as f(x) + g(y) + h(z), or None if it is no such sum.

    The factor is given on each batch of the rule. The result has, by axis, the values of each
    function that is not zero. A constant counts as a function of x, with a single value.
    """
    if np.ndim(batches[0]) == 0:
        constant = batches[0]
        return {0: np.full(1, constant)} if constant != 0 else {}
    full = []
    for factor, batch in zip(batches, rule.batches, strict=True):
        height = len(range(rule.shape[0])[batch])
        full.append(np.broadcast_to(factor, (height, *rule.shape[1:])))
    pivot, lines = _lines_through_a_low_point(rule.comm, full)
    if anywhere(rule.comm, not _is_sum_of_lines(rule, full, pivot, lines)):
        return None
    return {k: line for k, line in enumerate(lines) if np.abs(line).max() > ROUND_OFF * abs(pivot)}


def _is_sum_of_lines(
    rule: TensorRule, batches: Sequence[np.ndarray], pivot: float, lines: Sequence[np.ndarray]
) -> bool:
    """Whether this rank's batches of a factor equal the sum of one line for each axis.

    The lines pass through a point where the factor has the value `pivot`. Not collective.
    """
    largest = max(np.abs(line).max() for line in lines)
    for values, batch in zip(batches, rule.batches, strict=True):
        terms = [rule.spread(axis, line, batch) for axis, line in enumerate(lines)]
        # Judge each point by its own terms: the round-off of a high wall would hide the whole trap.
        local_size = sum((np.abs(term) for term in terms), abs(pivot))
        allowed = ROUND_OFF * np.minimum(largest, _CANCELLATION * local_size)
        if (np.abs(values - sum(terms)) > allowed).any():
            return False
    return True


def _lines_through_a_low_point(
    comm: MPI.Comm, batches: Sequence[np.ndarray]
) -> tuple[float, list[np.ndarray]]:
    """A factor's value at a point where it is small, and its values along each axis through there.

    That value is subtracted from the lines along y and z, so that the lines of a factor
    f(x) + g(y) + h(z) sum to it. At a high point the subtraction would lose the small values.
    """

    def line_along_x(place: Sequence[Any]) -> np.ndarray:
        return joined(comm, np.concatenate([batch[:, *place] for batch in batches]))

    # Take the plane where the middle line is lowest, from the rank that holds it.
    planes = [plane for batch in batches for plane in batch]
    plane_shape = batches[0].shape[1:]
    middle = [count // 2 for count in plane_shape]
    lowest = np.abs(line_along_x(middle)).argmin() - offset(comm, len(planes))
    is_mine = 0 <= lowest < len(planes)
    plane = total(comm, planes[lowest] if is_mine else np.zeros(plane_shape))

    place = np.unravel_index(np.abs(plane).argmin(), plane_shape)
    pivot = np.asarray(plane)[place]  # In 1D a plane is a number.
    across = [plane[*place[:k], :, *place[k + 1 :]] - pivot for k in range(len(place))]
    return float(pivot), [line_along_x(place), *across]
