"""Whole copies of bounded size, for work that one rank does: sections and pictures. Collective."""

from collections.abc import Callable

import numpy as np

from gpfem.linalg.mpi import even_share, joined
from gpfem.meshing.elements import CUBE
from gpfem.meshing.grid import grid
from gpfem.meshing.location import contains
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.state import State

# Each one locates the points anew. Four place the wall to a sixteenth of a cell of the grid.
_BISECTIONS_TO_WALL = 4


def section(state: State, axis: int, level: float, window: np.ndarray, cells: int) -> State:
    """A 2D copy of a one-component 3D state on the plane x[axis] = level, within a 3D window."""
    slab = window.copy()
    slab[axis] = level
    return resampled(state, slab, cells)


def resampled(state: State, window: np.ndarray, cells: int) -> State:
    """A one-component state interpolated at degree 1 on a grid over a window, whole on each rank.

    The window is [axis, lower or upper]. An axis with no width is dropped, and each other gets so
    many `cells`. The grid is cut off at the wall, unless it misses the mesh altogether.
    """
    comm = state.mesh.comm
    spanned = window[:, 0] < window[:, 1]
    lines = [np.linspace(low, high, cells + 1) for low, high in window[spanned]]
    box = grid(CUBE[len(lines)], lines)
    points = np.tile(window[:, 0], (len(box.points), 1))
    points[:, spanned] = box.points
    # Unless the mesh is a grid, locating points takes a tree, which is cheaper for fewer cells.
    near = state if state.mesh.lines else state.within(window)
    values = joined(comm, near.at(points[even_share(comm, len(points))], outside=np.nan))
    inside = ~np.isnan(values)
    if not inside.any():
        return State(box, 1, box.nodes, np.zeros(len(points), dtype=complex))

    def is_inside(x: np.ndarray) -> np.ndarray:
        return joined(comm, contains(near.mesh, x[even_share(comm, len(x))]))

    _pull_to_wall(points, box.nodes, inside, is_inside)
    fitted = State(
        Mesh(box.cell, points[:, spanned], box.nodes), 1, box.nodes, np.nan_to_num(values)
    )
    return fitted.part(inside[box.nodes].any(axis=1))


def _pull_to_wall(
    points: np.ndarray,
    cubes: np.ndarray,
    inside: np.ndarray,
    is_inside: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Move the outer corners of the cubes that the wall cuts onto it, in place, by bisection.

    `cubes` indexes the `points`, `inside` says which of them are in the domain, and `is_inside`
    says so of any others.
    """
    # Every pair of an outer and an inner corner of one cube.
    cut, outer, inner = np.nonzero(~inside[cubes][:, :, None] & inside[cubes][:, None, :])
    if not len(cut):
        return
    moved, rows = np.unique(cubes[cut, outer], return_inverse=True)
    # Each outer corner moves towards the mean of its inner neighbours.
    neighbours = points[cubes[cut, inner]]
    sums = np.stack([np.bincount(rows, x) for x in neighbours.T], axis=1)
    near = sums / np.bincount(rows)[:, None]
    far = points[moved]
    for _ in range(_BISECTIONS_TO_WALL):
        middle = (near + far) / 2
        found = is_inside(middle)[:, None]
        near = np.where(found, middle, near)
        far = np.where(found, far, middle)
    points[moved] = far
