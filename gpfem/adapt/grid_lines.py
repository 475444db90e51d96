"""Where to put the lines of a box's grid. Nothing here is collective."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from gpfem.adapt.jumps import straight_jumps
from gpfem.energy.clouds.cloud import Cloud
from gpfem.problem.field import Field

# With more jumps than this along an axis none is followed: a line on each would be too many.
_MOST_JUMPS = 200
# The wanted size of the cells is tabulated at so many even points, and at the cloud's own samples.
_EVEN_SAMPLES = 1001
# The least count of cells across the cloud is for its width at this action S, where the density
# exp(−2S) is 5e-5.
_WIDTH_ACTION = 5.0
# In the tail, cells are never sparser than this part of those in the cloud: the tail is a guess.
_SPARSEST_TAIL = 0.3
# Along a current, cells are so many times denser than usual where the wave is fastest,
_AT_FASTEST_WAVE = 1.1
# and at the rim at least this part as dense as there. Sparser ones would pin the outer vortices.
_LEAST_OF_FASTEST = 0.7
# The fewest cells along an axis, so that even degree 1 has a node off the wall.
_FEWEST_CELLS = 2
# A count of cells is rounded up unless it is within this of a whole number, as after round-off.
_SLACK = 0.05
# The last cell of an axis is stretched by up to this part, rather than joined by another.
_STRETCH = 0.2


def fixed_lines(fields: Iterable[Field], bounds: np.ndarray) -> list[np.ndarray]:
    """For each axis, the lines that every grid must have: the walls, and the fields' jumps."""
    rough = [field for field in fields if not field.smooth]
    if not rough:
        return list(bounds)
    lines = []
    for axis, walls in enumerate(bounds):
        by_field = [straight_jumps(field.evaluate, bounds, axis) for field in rough]
        jumps = np.unique(np.concatenate(by_field))
        lines.append(np.union1d(walls, jumps) if len(jumps) <= _MOST_JUMPS else walls)
    return lines


def graded_lines(
    cloud: Cloud,
    axis: int,
    fixed: np.ndarray,
    degree: int,
    cells_per_length: float,
    fewest_cells: float,
    least_per_length: float = 0.0,
) -> np.ndarray:
    """Grid lines along one axis that are close in the cloud, and further apart outside it.

    They include the `fixed` ones, whose first and last are the walls. In the cloud there are
    about `cells_per_length`, but nowhere under `least_per_length`, and at least `fewest_cells`.
    """
    samples = cloud.axes[axis]
    low, high = fixed[0], fixed[-1]
    x = np.union1d(np.linspace(low, high, _EVEN_SAMPLES), np.clip(samples, low, high))

    width = np.ptp(np.clip(cloud.box(_WIDTH_ACTION)[axis], low, high))
    least = max(least_per_length, fewest_cells / width)
    in_cloud = np.maximum(cells_per_length * _for_currents(cloud, axis, x), least)
    # In the tail, keep h^(degree + 1) times the density exp(−2S) level.
    action = np.interp(x, samples, cloud.actions[axis])
    wanted = in_cloud * np.maximum(np.exp(-2 * action / (degree + 1)), _SPARSEST_TAIL)
    # Beyond any trace of the cloud, add the distance to a cell's width: cells grow geometrically.
    distance = np.abs(x - np.clip(x, samples[0], samples[-1]))
    wanted /= 1 + wanted * distance

    cells_between = (wanted[1:] + wanted[:-1]) / 2 * np.diff(x)
    cells_so_far = np.append(0, np.cumsum(cells_between))
    if cells_so_far[-1] < _FEWEST_CELLS:
        cells_so_far *= _FEWEST_CELLS / cells_so_far[-1]
    return spaced_lines(fixed, x, cells_so_far)


def _for_currents(cloud: Cloud, axis: int, x: np.ndarray) -> np.ndarray | float:
    """The factor on the cells per length at x, which evens out the error along a current."""
    if axis not in cloud.wave_profiles:
        return 1.0
    profile = np.interp(x, cloud.axes[axis], cloud.wave_profiles[axis])
    return _AT_FASTEST_WAVE * np.maximum(profile, _LEAST_OF_FASTEST)


def extended_line(line: np.ndarray, low: float, high: float) -> np.ndarray:
    """The grid lines with more beyond each end, until they reach `low` and `high`."""
    below = _further_lines(-line[::-1], -low)
    above = _further_lines(line, high)
    return np.r_[-below[::-1], line[1:-1], above]


def _further_lines(line: np.ndarray, high: float) -> np.ndarray:
    """The lines that replace the last, so that cells about as wide as the last reach `high`."""
    if high <= line[-1]:
        return line[-1:]
    cells = np.ceil((high - line[-2]) / (line[-1] - line[-2]) - _STRETCH)
    # A far wider box is mostly empty, and its error will say where not.
    return np.linspace(line[-2], high, int(min(cells, len(line))) + 1)[1:]


def spaced_lines(fixed: np.ndarray, x: np.ndarray, cells_so_far: np.ndarray) -> np.ndarray:
    """Grid lines through the `fixed` ones, with about `cells_so_far[k]` cells below each `x[k]`.

    The counts rise with x, and need not be whole.
    """
    lines = [fixed[:1]]
    for left, right in pairwise(fixed):
        first, last = np.interp([left, right], x, cells_so_far)
        cells = max(1, int(np.ceil(last - first - _SLACK)))
        counts_at_inner_lines = np.linspace(first, last, cells + 1)[1:-1]
        lines.append(np.interp(counts_at_inner_lines, cells_so_far, x))
        lines.append(np.array([right]))
    return np.concatenate(lines)
