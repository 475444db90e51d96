"""Meshes of boxes, from the grid lines along each axis."""

from collections.abc import Sequence
from itertools import permutations
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import even_share
from gpfem.meshing.elements import CUBE, cells_per_cube
from gpfem.meshing.mesh import Mesh


def grid(
    cell: str,
    lines: Sequence[np.ndarray],
    comm: MPI.Comm = MPI.COMM_SELF,
    mirrored: bool = False,
    periodic: tuple[int, ...] = (),
) -> Mesh:
    """Cubes between the lines, or their Kuhn simplices. Each rank makes a run of them: a slab.

    Every cube is cut along its rising diagonal, or with `mirrored` along the diagonal that points
    away from the origin.
    """
    dimension, each = len(lines), cells_per_cube(cell)
    cubes_across = [len(line) - 1 for line in lines]
    rows = even_share(comm, each * prod(cubes_across))
    indices = np.unravel_index(np.arange(rows.start // each, -(-rows.stop // each)), cubes_across)
    strides = np.cumprod([1, *(len(line) for line in lines[:0:-1])])[::-1]
    # Bit k of a corner's number says on which side of axis k it lies, as in Basix.
    corners = np.arange(2**dimension)
    nodes = (strides @ indices)[:, None] + (corners[:, None] >> np.arange(dimension) & 1) @ strides
    if cell != CUBE[dimension]:
        if mirrored:
            below = [line[k] + line[k + 1] < 0 for line, k in zip(lines, indices, strict=True)]
            flips = (1 << np.arange(dimension)) @ below
            nodes = np.take_along_axis(nodes, corners ^ flips[:, None], axis=1)
        paths = [np.cumsum([0, *(1 << k for k in axes)]) for axes in permutations(range(dimension))]
        nodes = nodes[:, paths].reshape(-1, dimension + 1)
    nodes = nodes[rows.start % each :][: rows.stop - rows.start]
    labels = np.arange(nodes.min(), nodes.max() + 1) if len(nodes) else np.zeros(0, dtype=int)
    points = grid_points(lines, labels)
    return Mesh(
        cell, points, nodes - labels[:1].sum(), 1, tuple(lines), comm, labels, periodic
    ).part()


def grid_points(lines: Sequence[np.ndarray], numbers: np.ndarray) -> np.ndarray:
    """The crossings of the lines with these numbers, where the last axis counts fastest."""
    indices = np.unravel_index(numbers, [len(line) for line in lines])
    return np.stack([line[k] for line, k in zip(lines, indices, strict=True)], axis=1)
