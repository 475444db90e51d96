"""Meshes of boxes, from the grid lines along each axis."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from gpfem.meshing.cells import Cells
from gpfem.meshing.elements import CUBE


def grid(cell: str, lines: Sequence[np.ndarray], mirrored: bool = False) -> Cells:
    """Cubes between the lines, or their Kuhn simplices.

    Every cube is cut along its rising diagonal, or with `mirrored` along the diagonal that points
    away from the origin.
    """
    dimension = len(lines)
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dimension)
    shape = [len(axis) for axis in lines]
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    first = np.indices([n - 1 for n in shape]).reshape(dimension, -1).T @ strides
    # Bit k of a corner's number says on which side of axis k it lies, as in Basix.
    bits = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1
    cubes = first[:, None] + bits @ strides
    if cell == CUBE[dimension]:
        return Cells(cell, points, cubes, lines=tuple(lines))
    if mirrored:
        flips = (points[cubes].mean(axis=1) < 0) @ (1 << np.arange(dimension))
        cubes = np.take_along_axis(cubes, np.arange(2**dimension) ^ flips[:, None], axis=1)
    paths = [np.cumsum([0, *(1 << k for k in axes)]) for axes in permutations(range(dimension))]
    return Cells(cell, points, cubes[:, paths].reshape(-1, dimension + 1), lines=tuple(lines))
