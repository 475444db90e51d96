"""Collocation grids that are just fine enough for a state. Everything is collective."""

import numpy as np

from gpfem.linalg import heartbeat
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

GROWTH = 1.25
"""A coarse axis gets so many times the cells, so that its shortest fifth of waves are all new."""
FEWEST_CELLS = 16
"""The fewest cells along an axis, so that the shortest fifth of its waves holds a few."""

# By dimension, an axis is too coarse if its shortest waves hold this part of the depth, as kinetic
# energy. In 3D a finer grid costs more, so more is borne.
_TAIL = {2: 1e-5, 3: 4e-5}


def is_coarse_along(grid: SineGrid, u: np.ndarray, depth: float) -> np.ndarray:
    """For each axis, whether the grid is too coarse for a state of norm 1 and that depth."""
    _, tail_energies = grid.shortest_waves(u)
    return tail_energies > _TAIL[grid.mesh.dimension] * depth


def coarsest_grid(state: State, box: np.ndarray, depth: float, is_real: bool = False) -> SineGrid:
    """About the coarsest grid in the box that resolves a state from a grid of cubes.

    The box is [axis, lower or upper]. A smaller `depth` gives a finer grid.
    """
    mesh, components = state.mesh, len(state.values)
    assert mesh.lines is not None

    def grid_of(cells: np.ndarray) -> SineGrid:
        counts = np.ceil(cells).astype(int).tolist()
        return SineGrid(box, counts, mesh.comm, components, mesh.periodic, is_real)

    # From a point for each node downwards, since an array of droplets has gaps in its spectrum.
    cells = state.degree * np.array(
        [
            np.ptp(np.interp(ends, line, np.arange(len(line))))
            for ends, line in zip(box, mesh.lines, strict=True)
        ]
    )
    may_shrink = cells > FEWEST_CELLS
    while may_shrink.any():
        heartbeat.beat("mesh")
        grid = grid_of(cells)
        may_shrink &= ~is_coarse_along(grid, grid.receive(state), depth) & (cells > FEWEST_CELLS)
        cells = np.where(may_shrink, cells / GROWTH, cells)
    # The last grid was too coarse.
    return grid_of(GROWTH * cells)
