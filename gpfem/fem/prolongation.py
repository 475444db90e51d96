"""Interpolation matrices between the levels of a multigrid hierarchy."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from gpfem.fem.space import Space
from gpfem.meshing.elements import lagrange, tabulate


def between_degrees(coarse: Space, fine: Space) -> PETSc.Mat:
    """From a lower degree to a higher one on the same mesh."""
    cell = fine.cells.cell
    basis = tabulate(cell, coarse.degree, lagrange(cell, fine.degree).points)[0]
    cells, places = fine.first_cells
    columns = coarse.numbers[coarse.cell_nodes][cells]
    return _matrix(fine.comm, columns, basis[places], coarse.size)


def between_grids(fine: Space, coarsest_unknowns: int) -> list[PETSc.Mat]:
    """For degree 1 on a grid: to it from every other line, then to those, and so on."""
    assert fine.cells.lines is not None
    lines, points, matrices = fine.cells.lines, fine.points, []
    while _unknowns(lines) > coarsest_unknowns and (fewer := _thinned(lines)) is not None:
        lines = fewer
        shape = [len(line) - 2 for line in lines]
        mine = np.array_split(np.arange(np.prod(shape)), fine.comm.size)[fine.comm.rank]
        matrices.append(_matrix(fine.comm, *_multilinear(lines, points), 2 * len(mine)))
        indices = np.unravel_index(mine, shape)
        points = np.stack([line[k + 1] for line, k in zip(lines, indices, strict=True)], axis=1)
    return matrices


def _unknowns(lines: Sequence[np.ndarray]) -> int:
    return 2 * int(np.prod([len(line) - 2 for line in lines]))


def _thinned(lines: Sequence[np.ndarray]) -> tuple[np.ndarray, ...] | None:
    """Halve only the finest axes, since smoothing does little along the others."""
    spacings = [np.ptp(line) / (len(line) - 1) if len(line) > 4 else np.inf for line in lines]
    if min(spacings) == np.inf:
        return None
    return tuple(
        np.append(line[:-1:2], line[-1]) if spacing < 1.5 * min(spacings) else line
        for line, spacing in zip(lines, spacings, strict=True)
    )


def _multilinear(lines: Sequence[np.ndarray], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the inner grid nodes round it and their weights."""
    columns, weights = np.zeros((len(points), 1), dtype=np.int64), np.ones((len(points), 1))
    for line, x in zip(lines, points.T, strict=True):
        left = np.clip(np.searchsorted(line, x) - 1, 0, len(line) - 2)
        along = (x - line[left]) / np.diff(line)[left]
        inner = left[:, None] + [-1, 0]
        shares = np.stack([1 - along, along], axis=1) * ((inner >= 0) & (inner < len(line) - 2))
        columns = (columns[:, :, None] * (len(line) - 2) + inner[:, None]).reshape(len(x), -1)
        weights = (weights[:, :, None] * shares[:, None]).reshape(len(x), -1)
    return columns, weights


def _matrix(comm: MPI.Comm, columns: np.ndarray, weights: np.ndarray, width: int) -> PETSc.Mat:
    """Apply a row of node weights to real and imaginary parts alike."""
    kept = (columns >= 0) & (np.abs(weights) > 1e-12)
    counts = kept.sum(axis=1)
    starts = np.append(0, np.cumsum(np.repeat(counts, 2))).astype(PETSc.IntType)
    is_imaginary = np.repeat(np.tile([False, True], len(counts)), np.repeat(counts, 2))
    entries, values = np.empty(starts[-1], dtype=PETSc.IntType), np.empty(starts[-1])
    entries[~is_imaginary], entries[is_imaginary] = 2 * columns[kept], 2 * columns[kept] + 1
    values[~is_imaginary] = values[is_imaginary] = weights[kept]
    csr, sizes = (starts, entries, values), ((2 * len(counts), None), (width, None))
    return PETSc.Mat().createAIJ(sizes, bsize=2, csr=csr, comm=comm)
