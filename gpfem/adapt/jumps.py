"""Finding the jumps of a function that lie across an axis, so that grid lines can follow them."""

import numpy as np

from gpfem.problem.field import PointFunction

# The function is scanned on so many random lines. A jump must meet two of them, so one across less
# than a tenth of the box may be missed, and is then left to the quadrature.
_SCANS = 24
# The samples on each line. Of two jumps between neighbouring samples, at most one is found.
_SAMPLES = 1500
# In their spacing, the samples' offset: the golden ratio keeps them off round coordinates.
_OFFSET = 0.618
# So many bisections narrow the samples' spacing to round-off: 1500 × 2⁴⁶ is 1e17.
_BISECTIONS = 46
# Half an interval has half of a smooth change, and all of a jump. This part tells them apart.
_KEPT_BY_JUMP = 0.6
# Relative to the function's value, a smaller change may be round-off.
_LEAST_JUMP = 1e-9
# Positions that agree to so many digits of the box's width are those of one jump.
_DIGITS = 11


def straight_jumps(function: PointFunction, bounds: np.ndarray, axis: int) -> np.ndarray:
    """The coordinates along an axis of the planes across it at which a function jumps in a box.

    A curved jump meets each scanned line at another coordinate, and so is left out.
    """
    low, high = bounds[axis]
    scans = np.random.default_rng(0).uniform(bounds[:, 0], bounds[:, 1], (_SCANS, len(bounds)))
    x = np.linspace(low, high, _SAMPLES + 1)[:-1] + _OFFSET * (high - low) / _SAMPLES
    # One interval for each pair of neighbouring samples on each line.
    points = np.repeat(scans, _SAMPLES - 1, axis=0)
    found = _bisect_to_jumps(
        function, points, axis, np.tile(x[:-1], _SCANS), np.tile(x[1:], _SCANS)
    )

    decimals = _DIGITS - int(np.log10(high - low))
    positions, scans_hit = np.unique(found.round(decimals), return_counts=True)
    return positions[scans_hit > 1] + 0.0  # The sum turns −0 into 0.


def _bisect_to_jumps(
    function: PointFunction, points: np.ndarray, axis: int, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The coordinate of the jump in each interval that has one.

    Interval k runs along the axis from `left[k]` to `right[k]`, on the line through `points[k]`.
    """

    def values_at(points: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        moved = points.copy()
        moved[:, axis] = coordinates
        return function(moved)

    at_left = values_at(points, left)
    at_right = values_at(points, right)
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        at_middle = values_at(points, middle)
        whole_change = np.abs(at_right - at_left)
        left_change = np.abs(at_middle - at_left)
        right_change = np.abs(at_right - at_middle)

        # Go on with the half that changes more.
        goes_left = left_change > right_change
        left = np.where(goes_left, left, middle)
        at_left = np.where(goes_left, at_left, at_middle)
        right = np.where(goes_left, middle, right)
        at_right = np.where(goes_left, at_middle, at_right)

        least = np.maximum(_KEPT_BY_JUMP * whole_change, _LEAST_JUMP * np.abs(at_middle))
        may_jump = np.maximum(left_change, right_change) > least
        points, left, right, at_left, at_right = (
            array[may_jump] for array in (points, left, right, at_left, at_right)
        )
        if not may_jump.any():
            break
    return right
