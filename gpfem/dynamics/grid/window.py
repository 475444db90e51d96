"""The small part of a box outside which some fields vanish. Nothing here is collective."""

from collections.abc import Iterable

import numpy as np

from gpfem.dynamics.fields import axes_of, values_on
from gpfem.dynamics.grid.axis import Axis, Ends
from gpfem.dynamics.grid.wave import Grid
from gpfem.problem.field import Field

# By the number of axes along which a field varies, the points on each among which it is sought.
_SOUGHT_POINTS = {1: 40_000, 2: 800, 3: 100}
# Half of them crowd round the origin, where most detectors are, down to this part of the box.
_CROWDING = 1e-3
# A field vanishes where it is below this part of its largest value.
_NEGLIGIBLE = 1e-12
# A window is small if it spans at most this part of the box, and at most so many of its cells.
_LARGEST_PART, _MOST_CELLS = 0.5, 64
# It keeps this part of its width from a wall or a seam, which leaves room for margins.
_CLEARANCE = 0.1


def window_of(fields: Iterable[Field], grid: Grid, time: float) -> dict[int, tuple[float, float]]:
    """The interval that holds all the fields, for each axis along which it is small."""
    supports = np.array([_support(field, grid, time) for field in fields])
    if not len(supports):
        return {}
    lows, highs = supports[..., 0].min(axis=0), supports[..., 1].max(axis=0)
    return {
        k: (float(low), float(high))
        for k, (axis, low, high) in enumerate(zip(grid.axes, lows, highs, strict=True))
        if _is_small(axis, low, high)
    }


def _is_small(axis: Axis, low: float, high: float) -> bool:
    """Whether an interval is small, and keeps off any end at which the fields are cut."""
    width = high - low
    keeps_off = min(low - axis.start, axis.end - high) > _CLEARANCE * width
    is_narrow = width <= min(_LARGEST_PART * axis.width, _MOST_CELLS * axis.spacing)
    return is_narrow and (keeps_off or axis.ends is Ends.OPEN)


def _support(field: Field, grid: Grid, time: float) -> np.ndarray:
    """The bounds [axis, end] of where a field is seen; the box's, if it is seen nowhere."""
    bounds, varying = grid.bounds, axes_of(field, len(grid.axes))
    lines = [
        _points_along(axis, _SOUGHT_POINTS[len(varying)]) if k in varying else np.zeros(1)
        for k, axis in enumerate(grid.axes)
    ]
    sizes = np.abs(values_on(field, np.meshgrid(*lines, indexing="ij", sparse=True), time))
    is_seen = np.broadcast_to(sizes > _NEGLIGIBLE * sizes.max(), [len(line) for line in lines])
    if is_seen.any():
        for k in varying:
            seen = np.flatnonzero(is_seen.any(axis=tuple(set(range(len(lines))) - {k})))
            with_ends = np.r_[bounds[k, 0], lines[k], bounds[k, 1]]
            # From the point before the first that is seen, to the one after the last.
            bounds[k] = with_ends[[seen[0], seen[-1] + 2]]
    return bounds


def _points_along(axis: Axis, count: int) -> np.ndarray:
    shares, least = np.arange(0.5, count // 2) / (count // 2), _CROWDING * axis.width
    first, last = np.arcsinh([axis.start / least, axis.end / least])
    crowded = least * np.sinh(first + shares * (last - first))
    return np.sort(np.r_[axis.start + shares * axis.width, crowded])
