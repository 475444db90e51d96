"""Meshes of boxes, from the grid lines along each axis."""

from collections.abc import Sequence
from itertools import permutations
from math import ceil, prod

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
    """The mesh of the cubes between the lines, or of their Kuhn simplices. Not collective.

    Each rank makes an even share of the cells, which is a slab. Every cube is cut along its rising
    diagonal, or with `mirrored` along the diagonal that points away from the origin.
    """
    dimension, per_cube = len(lines), cells_per_cube(cell)
    cubes_across = [len(line) - 1 for line in lines]
    own = even_share(comm, per_cube * prod(cubes_across))
    cubes = np.arange(own.start // per_cube, ceil(own.stop / per_cube))
    indices = np.unravel_index(cubes, cubes_across)
    nodes = _corners_of_cubes(lines, indices)
    if cell != CUBE[dimension]:
        if mirrored:
            nodes = _mirrored_below_origin(nodes, lines, indices)
        nodes = nodes[:, _kuhn_simplices(dimension)].reshape(-1, dimension + 1)
    # The first and the last cube may be shared with another rank.
    skipped = own.start % per_cube
    nodes = nodes[skipped : skipped + own.stop - own.start]

    labels = np.zeros(0, dtype=int)
    if len(nodes):
        labels = np.arange(nodes.min(), nodes.max() + 1)
        nodes = nodes - labels[0]
    points = grid_points(lines, labels)
    return Mesh(cell, points, nodes, 1, tuple(lines), comm, labels, periodic).part()


def _corners_of_cubes(lines: Sequence[np.ndarray], indices: Sequence[np.ndarray]) -> np.ndarray:
    """The numbers of the grid points at the corners of the cubes [axis][cube], as [cube, corner].

    Bit k of a corner's index says on which side of axis k it lies, as in Basix.
    """
    dimension = len(lines)
    strides = np.array([prod(map(len, lines[axis + 1 :])) for axis in range(dimension)])
    sides = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1
    return (strides @ np.array(indices))[:, None] + sides @ strides


def _mirrored_below_origin(
    corners: np.ndarray, lines: Sequence[np.ndarray], indices: Sequence[np.ndarray]
) -> np.ndarray:
    """The corners [cube, corner], reflected along each axis on which the cube's centre is < 0."""
    flipped_bits = np.zeros(len(corners), dtype=int)
    for axis, (line, k) in enumerate(zip(lines, indices, strict=True)):
        flipped_bits[line[k] + line[k + 1] < 0] += 2**axis
    reflected = np.arange(corners.shape[1]) ^ flipped_bits[:, None]
    return np.take_along_axis(corners, reflected, axis=1)


def _kuhn_simplices(dimension: int) -> np.ndarray:
    """A cube's corners in each simplex: the paths along edges from the lowest to the highest."""
    orders = permutations(range(dimension))
    return np.array([np.cumsum([0, *(2**axis for axis in order)]) for order in orders])


def grid_points(lines: Sequence[np.ndarray], numbers: np.ndarray) -> np.ndarray:
    """The crossings of the lines with these numbers, where the last axis counts fastest."""
    indices = np.unravel_index(numbers, [len(line) for line in lines])
    return np.stack([line[k] for line, k in zip(lines, indices, strict=True)], axis=1)
