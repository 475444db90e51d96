"""Moving values between the cells of a grid and the planes of a tensor array.

A rank holds a run of the cells and an even share of the planes, which need not cover the same slab.
"""

from math import ceil, prod
from typing import Literal

import numpy as np

from gpfem.linalg.exchange import moved_rows
from gpfem.linalg.mpi import even_share
from gpfem.meshing.elements import lexicographic_indices
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.state import State


def planes_from_cells(mesh: Mesh, per_cell: np.ndarray, across: int, planes: slice) -> np.ndarray:
    """The x `planes` of the array [x, y, z, ...] that holds all ranks' values [cell, point, ...].

    Each cell has `across` points along each axis, and the last axis counts fastest.
    """
    cubes = _cells_along_axes(mesh)
    dimension = mesh.dimension
    # Fetch the layers of cells that the planes pass through.
    per_layer = prod(cubes[1:])
    first, end = planes.start // across, ceil(planes.stop / across)
    cells = moved_rows(mesh.comm, per_cell, slice(first * per_layer, end * per_layer))
    counts = [end - first, *cubes[1:]]
    trailing = cells.shape[2:]

    # From [cell x, cell y, point x, point y, ...] to [cell x, point x, cell y, point y, ...].
    split = cells.reshape(*counts, *[across] * dimension, *trailing)
    interleaved = [k for axis in range(dimension) for k in (axis, dimension + axis)]
    layers = split.transpose(*interleaved, *range(2 * dimension, split.ndim))
    layers = layers.reshape(*(across * count for count in counts), *trailing)
    return layers[planes.start - first * across : planes.stop - first * across]


def nodes_from_cells(state: State) -> np.ndarray:
    """A state's values at this rank's share of the nodes with unknowns, as [x, y, z, component]."""
    mesh = state.mesh
    degree = state.degree
    indices = lexicographic_indices(mesh.cell, degree)
    # Each cell gives the nodes on its lower sides, and leaves the upper ones to its neighbours.
    lower = np.flatnonzero((indices < degree).all(axis=0))
    # Sort them by x, then y, then z: `lexsort` takes its last key first.
    lower = lower[np.lexsort(indices[::-1, lower])]
    per_cell = np.atleast_2d(state.values).T[state.dofs[:, lower]].astype(complex)

    # The ranks share the x planes evenly. On every axis, a first node on the wall is left out.
    first_x, *first_y_and_z = (_first_unknown(mesh, axis) for axis in range(mesh.dimension))
    own = even_share(mesh.comm, degree * _cells_along_axes(mesh)[0] - first_x)
    planes = slice(first_x + own.start, first_x + own.stop)
    nodes = planes_from_cells(mesh, per_cell, degree, planes)
    off_the_wall = [slice(first, None) for first in first_y_and_z]
    return np.ascontiguousarray(nodes[:, *off_the_wall])


def cells_from_nodes(mesh: Mesh, degree: int, nodes: np.ndarray) -> State:
    """The state whose values at this rank's share of the nodes are [x, y, z, component]."""
    # The position of each of this rank's cells in the grid, as [axis, cell].
    own = np.array(np.unravel_index(mesh.first + np.arange(len(mesh)), _cells_along_axes(mesh)))
    # A rank without cells wants no planes, and neither end of the box.
    planes = slice(1, 1)
    if len(mesh):
        planes = slice(degree * own[0, 0], degree * (own[0, -1] + 1) + 1)
    slab = _slab_with_ends(mesh, degree, nodes, planes)

    strides = np.array([prod(slab.shape[axis + 1 : -1]) for axis in range(mesh.dimension)])
    lowest_corners = degree * strides @ own - planes.start * strides[0]
    within_cell = strides @ lexicographic_indices(mesh.cell, degree)
    dofs = lowest_corners.astype(np.int32)[:, None] + within_cell.astype(np.int32)
    return State(mesh, degree, dofs, np.ascontiguousarray(slab.reshape(-1, slab.shape[-1]).T))


def _slab_with_ends(mesh: Mesh, degree: int, nodes: np.ndarray, planes: slice) -> np.ndarray:
    """Some x planes of all the grid's nodes, from each rank's share of those with unknowns.

    Plane 0 is the box's lower end. Nodes on the wall get zero, and those at the upper end of a
    periodic axis get the values at its lower end.
    """
    first = _first_unknown(mesh, 0)
    last_plane = degree * _cells_along_axes(mesh)[0]
    inner = slice(max(planes.start, first) - first, min(planes.stop, last_plane) - first)
    slab = moved_rows(mesh.comm, nodes, inner)
    below = 1 if planes.start == 0 else 0
    above = 1 if planes.stop > last_plane else 0
    if 0 in mesh.periodic:
        slab = np.concatenate([slab, moved_rows(mesh.comm, nodes, slice(0, above))])
    else:
        slab = _padded(slab, 0, (below, above), "constant")
    for axis in range(1, mesh.dimension):
        if axis in mesh.periodic:
            slab = _padded(slab, axis, (0, 1), "wrap")
        else:
            slab = _padded(slab, axis, (1, 1), "constant")
    return slab


def _padded(
    array: np.ndarray, axis: int, widths: tuple[int, int], mode: Literal["constant", "wrap"]
) -> np.ndarray:
    """`np.pad` along one axis only."""
    return np.pad(array, [widths if k == axis else (0, 0) for k in range(array.ndim)], mode)


def _cells_along_axes(mesh: Mesh) -> list[int]:
    assert mesh.lines is not None
    return [len(line) - 1 for line in mesh.lines]


def _first_unknown(mesh: Mesh, axis: int) -> int:
    """The first node along an axis that has an unknown. Node 0 is on the wall, if there is one."""
    return 0 if axis in mesh.periodic else 1
