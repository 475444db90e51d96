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
    """This rank's share of the nodes with unknowns, as [x, y, z, component]."""
    mesh, degree = state.mesh, state.degree
    indices = lexicographic_indices(mesh.cell, degree)
    # Each cell gives the nodes on its lower sides, and leaves the upper ones to its neighbours.
    lower = np.flatnonzero((indices < degree).all(axis=0))
    lower = lower[np.lexsort(indices[::-1, lower])]
    first, *rest = (int(axis not in mesh.periodic) for axis in range(mesh.dimension))
    inner = even_share(mesh.comm, degree * _cubes(mesh)[0] - first)
    per_cell = np.atleast_2d(state.values).T[state.dofs[:, lower]].astype(complex)
    nodes = planes_from_cells(
        mesh, per_cell, degree, slice(inner.start + first, inner.stop + first)
    )
    return np.ascontiguousarray(nodes[:, *(slice(k, None) for k in rest)])


def cells_from_nodes(mesh: Mesh, degree: int, nodes: np.ndarray) -> State:
    """The inverse of `nodes_from_cells`."""
    cubes = _cubes(mesh)
    own = np.array(np.unravel_index(mesh.first + np.arange(len(mesh)), cubes))
    # The planes of this rank's cells, where plane 0 is the wall.
    low, high = (degree * own[0, 0], degree * (own[0, -1] + 1) + 1) if len(mesh) else (1, 1)
    first, end = int(0 not in mesh.periodic), degree * cubes[0]
    slab = moved_rows(mesh.comm, nodes, slice(max(low, first) - first, min(high, end) - first))
    if first:
        slab = np.pad(slab, [(int(low == 0), int(high > end)), *[(0, 0)] * mesh.dimension])
    else:
        slab = np.concatenate([slab, moved_rows(mesh.comm, nodes, slice(0, int(high > end)))])
    for axis in range(1, mesh.dimension):
        repeats, widths = axis in mesh.periodic, [(0, 0)] * slab.ndim
        widths[axis] = int(not repeats), 1
        slab = np.pad(slab, widths, "wrap" if repeats else "constant")
    strides = np.cumprod([1, *slab.shape[-2:0:-1]])[::-1]
    corners = degree * strides @ own - low * strides[0]
    dofs = corners.astype(np.int32)[:, None] + (
        strides @ lexicographic_indices(mesh.cell, degree)
    ).astype(np.int32)
    return State(mesh, degree, dofs, np.ascontiguousarray(slab.reshape(-1, slab.shape[-1]).T))
