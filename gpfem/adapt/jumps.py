"""Finding the jumps of a function that lie across an axis, so that grid lines can follow them."""

import numpy as np

from gpfem.problem.field import PointFunction

_SCANS = 24
_SAMPLES = 1500


def straight_jumps(function: PointFunction, bounds: np.ndarray, axis: int) -> np.ndarray:
    """The coordinates at which it jumps on more than one line along the axis."""
    low, high = bounds[axis]
    rng = np.random.default_rng(0)
    scans = rng.uniform(bounds[:, 0], bounds[:, 1], (_SCANS, len(bounds)))
    x = np.linspace(low, high, _SAMPLES + 1)[:-1] + 0.618 * (high - low) / _SAMPLES

    def along(scan: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        points = scans[scan]
        points[:, axis] = coordinates
        return function(points)

    scan, left = np.divmod(np.arange(_SCANS * (_SAMPLES - 1)), _SAMPLES - 1)
    left, right = x[left], x[left + 1]
    at_left, at_right = along(scan, left), along(scan, right)
    # Follow the larger half of each change: only at a jump does it not shrink.
    for _ in range(46):
        middle = (left + right) / 2
        at_middle = along(scan, middle)
        before, first, second = np.abs(
            [at_right - at_left, at_middle - at_left, at_right - at_middle]
        )
        lower = first > second
        left, at_left = np.where(lower, left, middle), np.where(lower, at_left, at_middle)
        right, at_right = np.where(lower, middle, right), np.where(lower, at_middle, at_right)
        kept = np.maximum(first, second) > np.maximum(0.6 * before, 1e-9 * np.abs(at_middle))
        scan, left, right, at_left, at_right = (
            a[kept] for a in (scan, left, right, at_left, at_right)
        )
        if not kept.any():
            break
    digits = 11 - int(np.log10(high - low))
    positions, scans_hit = np.unique(right.round(digits), return_counts=True)
    return positions[scans_hit > 1] + 0.0
