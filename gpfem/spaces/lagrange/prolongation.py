"""Interpolation matrices between the levels of a multigrid hierarchy."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from gpfem.linalg.mpi import even_share
from gpfem.meshing.elements import lagrange, tabulate
from gpfem.meshing.grid import grid_points
from gpfem.spaces.lagrange.nodes import Nodes


def between_degrees(coarse: Nodes, fine: Nodes) -> PETSc.Mat:
    """From a lower degree to a higher one on the same mesh."""
    cell = fine.mesh.cell
    basis = tabulate(cell, coarse.degree, lagrange(cell, fine.degree).points)[0]
    cells, places = fine.homes
    columns = coarse.numbers[coarse.of_cells[cells]]
    return _matrix(fine, columns, basis[places], coarse.size)


def between_grids(fine: Nodes, coarsest_unknowns: int) -> list[PETSc.Mat]:
    """For degree 1 on a grid: to it from every other line, then to those, and so on."""
    assert fine.mesh.lines is not None
    lines, points, matrices = fine.mesh.lines, fine.points, []
    while fine.width * _inner_nodes(lines) > coarsest_unknowns and (fewer := _thinned(lines)):
        lines = fewer
        mine = even_share(fine.mesh.comm, _inner_nodes(lines))
        numbers = np.arange(mine.start, mine.stop)
        matrices.append(_matrix(fine, *_multilinear(lines, points), fine.width * len(numbers)))
        points = grid_points([line[1:-1] for line in lines], numbers)
    return matrices


def _inner_nodes(lines: Sequence[np.ndarray]) -> int:
    return int(np.prod([len(line) - 2 for line in lines]))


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
        columns = (columns[:, :, None] * (len(line) - 2) + inner[:, None]).reshape(
            len(x), 2 * columns.shape[1]
        )
        weights = (weights[:, :, None] * shares[:, None]).reshape(columns.shape)
    return columns, weights


def _matrix(nodes: Nodes, columns: np.ndarray, weights: np.ndarray, coarse_size: int) -> PETSc.Mat:
    """Apply a row of node weights to each of a node's real numbers alike."""
    width, kept = nodes.width, (columns >= 0) & (np.abs(weights) > 1e-12)
    counts = np.repeat(kept.sum(axis=1), width)
    starts = np.append(0, np.cumsum(counts)).astype(PETSc.IntType)
    parts = np.repeat(np.tile(np.arange(width, dtype=np.int8), len(kept)), counts)
    entries, values = np.empty(starts[-1], dtype=PETSc.IntType), np.empty(starts[-1])
    for part in range(width):
        entries[parts == part], values[parts == part] = width * columns[kept] + part, weights[kept]
    csr, sizes = (starts, entries, values), ((len(counts), None), (coarse_size, None))
    return PETSc.Mat().createAIJ(sizes, bsize=width, csr=csr, comm=nodes.mesh.comm)
