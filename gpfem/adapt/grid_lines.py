"""Where to put the lines of a box's grid."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from gpfem.adapt.jumps import straight_jumps
from gpfem.energy.clouds.cloud import Cloud
from gpfem.problem.field import Field

_MOST_JUMPS = 200


def fixed_lines(fields: Iterable[Field], bounds: np.ndarray) -> list[np.ndarray]:
    """For each axis, the lines that every grid must have: the walls, and the fields' jumps."""
    if not (rough := [field for field in fields if not field.smooth]):
        return list(bounds)
    jumps = [
        np.unique(np.concatenate([straight_jumps(v.evaluate, bounds, axis) for v in rough]))
        for axis in range(len(bounds))
    ]
    return [
        np.union1d(ends, found) if len(found) <= _MOST_JUMPS else ends
        for ends, found in zip(bounds, jumps, strict=True)
    ]


def graded(
    cloud: Cloud, axis: int, fixed: np.ndarray, degree: int, density: float, fewest: float
) -> np.ndarray:
    """`density` cells a unit length in the cloud, or else `fewest` across it; sparser outside."""
    samples, low, high = cloud.axes[axis], fixed[0], fixed[-1]
    x = np.union1d(np.linspace(low, high, 1001), np.clip(samples, low, high))
    action = np.interp(x, samples, cloud.actions[axis])
    span = np.ptp(np.clip(cloud.box(5.0)[axis], low, high))
    wanted = max(density, fewest / span) * np.maximum(np.exp(-2 * action / (degree + 1)), 0.3)
    # Beyond any trace of the cloud the cells grow geometrically.
    wanted /= 1 + wanted * np.max([samples[0] - x, x - samples[-1], 0 * x], axis=0)
    so_far = np.append(0, np.cumsum((wanted[1:] + wanted[:-1]) / 2 * np.diff(x)))
    return spaced(fixed, x, so_far * max(1, 2 / so_far[-1]))


def spaced(fixed: np.ndarray, x: np.ndarray, cells_so_far: np.ndarray) -> np.ndarray:
    """Grid lines through the fixed ones, for a rising count of cells that is given at x."""
    lines = [fixed[:1]]
    for left, right in pairwise(fixed):
        first, last = np.interp([left, right], x, cells_so_far)
        inner = np.linspace(first, last, max(1, int(np.ceil(last - first - 0.05))) + 1)[1:-1]
        lines += [np.interp(inner, cells_so_far, x), np.array([right])]
    return np.concatenate(lines)
