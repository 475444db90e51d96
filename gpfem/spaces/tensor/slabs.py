"""Between each rank's run of a grid's cells, and its even share of a tensor array's planes."""

from math import prod

import numpy as np

from gpfem.linalg.exchange import moved_rows
from gpfem.linalg.mpi import even_share
from gpfem.meshing.elements import lexicographic_indices
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.state import State


def _cubes(mesh: Mesh) -> list[int]:
    assert mesh.lines is not None
    return [len(line) - 1 for line in mesh.lines]


def planes_from_cells(mesh: Mesh, per_cell: np.ndarray, across: int, planes: slice) -> np.ndarray:
    """From [cell, point, ...] to some planes of [x, y, z, ...], for `across` points an edge."""
    cubes, dimension = _cubes(mesh), mesh.dimension
    layer, first, last = prod(cubes[1:]), planes.start // across, -(-planes.stop // across)
    cells = moved_rows(mesh.comm, per_cell, slice(first * layer, last * layer))
    split = cells.reshape(last - first, *cubes[1:], *[across] * dimension, *cells.shape[2:])
    order = [k + half for k in range(dimension) for half in (0, dimension)]
    whole = split.transpose(*order, *range(2 * dimension, split.ndim))
    whole = whole.reshape(
        across * (last - first), *(across * n for n in cubes[1:]), *cells.shape[2:]
    )
    return whole[planes.start - first * across : planes.stop - first * across]


def nodes_from_cells(state: State) -> np.ndarray:
    """This rank's share of the inner nodes, as [x, y, z, component]."""
    mesh, degree = state.mesh, state.degree
    indices = lexicographic_indices(mesh.cell, degree)
    # Each cell gives the nodes on its lower sides, and leaves the upper ones to its neighbours.
    lower = np.flatnonzero((indices < degree).all(axis=0))
    lower = lower[np.lexsort(indices[::-1, lower])]
    inner = even_share(mesh.comm, degree * _cubes(mesh)[0] - 1)
    per_cell = np.atleast_2d(state.values).T[state.dofs[:, lower]].astype(complex)
    nodes = planes_from_cells(mesh, per_cell, degree, slice(inner.start + 1, inner.stop + 1))
    return np.ascontiguousarray(nodes[:, *[slice(1, None)] * (mesh.dimension - 1)])


def cells_from_nodes(mesh: Mesh, degree: int, nodes: np.ndarray) -> State:
    """The inverse of `nodes_from_cells`."""
    cubes = _cubes(mesh)
    own = np.array(np.unravel_index(mesh.first + np.arange(len(mesh)), cubes))
    # The planes of this rank's cells, where plane 0 is the wall.
    low, high = (degree * own[0, 0], degree * (own[0, -1] + 1) + 1) if len(mesh) else (1, 1)
    inner = slice(max(low, 1) - 1, min(high, degree * cubes[0]) - 1)
    walls = [
        (int(low == 0), int(high > degree * cubes[0])),
        *[(1, 1)] * (mesh.dimension - 1),
        (0, 0),
    ]
    slab = np.pad(moved_rows(mesh.comm, nodes, inner), walls)
    strides = np.cumprod([1, *slab.shape[-2:0:-1]])[::-1]
    corners = degree * strides @ own - low * strides[0]
    dofs = corners.astype(np.int32)[:, None] + (
        strides @ lexicographic_indices(mesh.cell, degree)
    ).astype(np.int32)
    return State(mesh, degree, dofs, np.ascontiguousarray(slab.reshape(-1, slab.shape[-1]).T))
