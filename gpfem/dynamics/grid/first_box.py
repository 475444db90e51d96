"""Where in free space a start that is given by a formula has its atoms. Collective."""

from functools import partial

import numpy as np

from gpfem.dynamics.runs import InitialValueProblem
from gpfem.errors import InputError
from gpfem.linalg.mpi import on_each
from gpfem.problem.spec import Box

SAMPLED_CELLS = {1: 2048, 2: 128, 3: 32}
"""By dimension, the fewest cells along an axis at which a formula is sampled."""

# The formula is sampled in cubes round the origin with these half-widths.
_HALF_WIDTHS = 2.0 ** np.arange(-4, 15)
# Packets often lie on an axis, and so do singularities. So points lie this part of a cell aside.
_BESIDE_THE_AXES = 0.03
# A cloud ends where its amplitude is this part of the largest.
_FAINTEST = 1e-6
# It also ends where it is only so many times a floor that the formula lays under the source.
_OVER_A_FLOOR = 2.0
# Its box is wider by this part at each end.
_MARGIN = 0.25


def first_box(ivp: InitialValueProblem, of_source: np.ndarray | None) -> np.ndarray:
    """The bounds [axis, end] that hold the source's box and all that the formula adds to it."""
    if isinstance(ivp.problem.domain, Box):
        return np.array(ivp.problem.domain.bounds) if of_source is None else of_source
    points, sizes, spacings = _without_the_source(ivp)
    faintest = _FAINTEST * sizes.max(initial=0)
    if of_source is not None and len(sizes):
        # A floor without end, as in sqrt(n + 1e-30), is not a cloud.
        at_the_last_corner = sizes[-1]
        faintest = max(faintest, _OVER_A_FLOOR * at_the_last_corner)
    is_seen = sizes > faintest
    if not is_seen.any():
        if of_source is not None:
            return of_source
        raise InputError(f"{ivp.start.key}: it makes the state zero everywhere")
    seen, reach = points[is_seen], spacings[is_seen, None]
    low, high = (seen - reach).min(axis=0), (seen + reach).max(axis=0)
    low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    if of_source is not None:
        low, high = np.minimum(low, of_source[:, 0]), np.maximum(high, of_source[:, 1])
    return np.c_[low, high]


def _without_the_source(ivp: InitialValueProblem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points from the origin outwards, the start's size there for u = 0, and their spacings."""
    start, dimension = ivp.start, ivp.problem.dimension
    assert start.shaping is not None
    cells = SAMPLED_CELLS[dimension]
    line = 2 * (np.arange(cells) + _BESIDE_THE_AXES) / cells - 1
    cube = np.stack(np.meshgrid(*[line] * dimension), axis=-1).reshape(-1, dimension)
    shell = cube[np.abs(cube).max(axis=1) > 0.5]
    components = len(start.source.values) if start.source else 1

    found = [(cube[:0], np.zeros(0), np.zeros(0))]
    for half_width in _HALF_WIDTHS:
        is_innermost = half_width == _HALF_WIDTHS[0]
        points = half_width * (cube if is_innermost else shell)
        try:
            values = on_each(
                ivp.comm, partial(start.shaping, points, np.zeros((components, len(points))))
            )
        except InputError:
            # A formula may overflow far from its cloud, or divide by u.
            if is_innermost and start.source is None:
                raise
            break
        spacings = np.full(len(points), 2 * half_width / cells)
        found.append((points, np.abs(values).max(axis=0), spacings))
    points, sizes, spacings = map(np.concatenate, zip(*found, strict=True))
    return points, sizes, spacings
