"""Interpolation matrices between the levels of a multigrid hierarchy."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from gpfem.linalg.mpi import even_share
from gpfem.meshing.elements import lagrange, tabulate
from gpfem.meshing.grid import grid_points
from gpfem.spaces.lagrange.nodes import Nodes

# An axis is coarsened only if it has more cells than this, so that an inner node is left.
_FEWEST_CELLS = 3
# Axes whose cells are less than so many times as wide as the finest are coarsened with it. Being
# between 1 and 2, it brings the cells closer to cubes.
_NEARLY_AS_FINE = 1.5
# Interpolation weights below this are round-off, and would only fill the matrix.
_NEGLIGIBLE = 1e-12


def between_degrees(coarse: Nodes, fine: Nodes) -> PETSc.Mat:
    """The matrix that interpolates from a lower degree to a higher one on the same mesh."""
    cell = fine.mesh.cell
    basis = tabulate(cell, coarse.degree, lagrange(cell, fine.degree).points)[0]
    cells, places = fine.places_in_cells
    columns = coarse.numbers[coarse.of_cells[cells]]
    return _matrix(fine, columns, basis[places], coarse.size)


def between_grids(fine: Nodes, coarsest_unknowns: int) -> list[PETSc.Mat]:
    """The interpolation matrices of geometric multigrid for degree 1 on a grid, finest first.

    Each coarser grid keeps every other line. The last has at most `coarsest_unknowns`, or cannot be
    coarsened.
    """
    assert fine.mesh.lines is not None
    lines = fine.mesh.lines
    points = fine.points
    matrices = []
    while fine.width * _inner_nodes(lines) > coarsest_unknowns:
        coarser = _coarsened(lines)
        if coarser is None:
            break
        lines = coarser
        share = even_share(fine.mesh.comm, _inner_nodes(lines))
        own_nodes = np.arange(share.start, share.stop)
        columns, weights = _multilinear(lines, points)
        matrices.append(_matrix(fine, columns, weights, fine.width * len(own_nodes)))
        points = grid_points([line[1:-1] for line in lines], own_nodes)
    return matrices


def _inner_nodes(lines: Sequence[np.ndarray]) -> int:
    """The number of a grid's vertices off the wall."""
    return int(np.prod([len(line) - 2 for line in lines]))


def _coarsened(lines: Sequence[np.ndarray]) -> tuple[np.ndarray, ...] | None:
    """The lines of the next coarser grid, or None if every axis has too few cells.

    Only the finest axes lose every other line, since smoothing does little along the others.
    """
    spacings = {
        axis: np.ptp(line) / (len(line) - 1)
        for axis, line in enumerate(lines)
        if len(line) - 1 > _FEWEST_CELLS
    }
    if not spacings:
        return None
    coarser = list(lines)
    for axis, spacing in spacings.items():
        if spacing < _NEARLY_AS_FINE * min(spacings.values()):
            coarser[axis] = np.append(lines[axis][:-1:2], lines[axis][-1])
    return tuple(coarser)


def _multilinear(lines: Sequence[np.ndarray], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the grid's cell round each point, and their weights, as [point, corner].

    Only the nodes off the wall are numbered. A corner on the wall has the weight 0.
    """
    columns = np.zeros((len(points), 1), dtype=np.int64)
    weights = np.ones((len(points), 1))
    for line, x in zip(lines, points.T, strict=True):
        inner_count = len(line) - 2
        cell = np.clip(np.searchsorted(line, x) - 1, 0, len(line) - 2)
        along = (x - line[cell]) / np.diff(line)[cell]
        ends = np.stack([cell - 1, cell], axis=1)  # Among the inner nodes.
        shares = np.stack([1 - along, along], axis=1)
        shares[(ends < 0) | (ends >= inner_count)] = 0
        # Each axis doubles the corners.
        shape = len(points), 2 * columns.shape[1]
        columns = (columns[:, :, None] * inner_count + ends[:, None]).reshape(shape)
        weights = (weights[:, :, None] * shares[:, None]).reshape(shape)
    return columns, weights


def _matrix(nodes: Nodes, columns: np.ndarray, weights: np.ndarray, coarse_size: int) -> PETSc.Mat:
    """The matrix that gives fine node k the sum of `weights[k]` × the coarse nodes `columns[k]`.

    It treats each real component alike, and skips negative columns, which are on the wall.
    `coarse_size` is this rank's number of coarse unknowns.
    """
    width = nodes.width
    kept = (columns >= 0) & (np.abs(weights) > _NEGLIGIBLE)
    row_lengths = np.repeat(kept.sum(axis=1), width)
    starts = np.append(0, np.cumsum(row_lengths)).astype(PETSc.IntType)
    component_of_row = np.tile(np.arange(width, dtype=np.int8), len(kept))
    component_of_entry = np.repeat(component_of_row, row_lengths)
    indices = np.empty(starts[-1], dtype=PETSc.IntType)
    values = np.empty(starts[-1])
    for component in range(width):
        entries = component_of_entry == component
        indices[entries] = width * columns[kept] + component
        values[entries] = weights[kept]
    sizes = (len(row_lengths), None), (coarse_size, None)
    csr = starts, indices, values
    return PETSc.Mat().createAIJ(sizes, bsize=width, csr=csr, comm=nodes.mesh.comm)
