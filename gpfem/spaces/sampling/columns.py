"""|u|² integrated along lines through any mesh. Collective.

The cells' sides cut each line into segments. On each of them u is smooth, and has a Gauss rule.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
from numpy.polynomial.legendre import leggauss

from gpfem.linalg.exchange import Route
from gpfem.linalg.mpi import total
from gpfem.meshing.elements import SIMPLEX, distance_outside, tabulate
from gpfem.meshing.grid import grid_points
from gpfem.meshing.location import evaluate
from gpfem.meshing.mesh import Mesh, inverses
from gpfem.spaces.sampling.crossings import FLATNESS, Shadows, facets_of
from gpfem.spaces.state import State

# About so many lines are followed at a time, which bounds the lists of their crossings.
_LINES_AT_ONCE = 2000
# The basis is tabulated for so many segments at a time.
_SEGMENTS_AT_ONCE = 1000
# A segment shorter than this part of the mesh lies between two copies of one crossing.
_SAME_CROSSING = 1e-11
# A segment whose middle is farther outside its reference cell than the facets explain is in a gap.
_IN_A_GAP = 5 * FLATNESS
# Along a line through a cell other than a straight simplex, u has a higher degree or none.
_SPARE_POINTS = 2
# From a segment's middle, so many of Newton's steps find its points in a curved cell to 1e-10.
_NEWTON_STEPS = 4


def column_densities(state: State, axis: int, coordinates: Sequence[np.ndarray]) -> np.ndarray:
    """The integrals along an axis, on the grid of the other coordinates, as [component, ...]."""
    mesh = state.mesh
    others = [other for other in range(mesh.dimension) if other != axis]
    rising, places = [], []
    for other, x in zip(others, coordinates, strict=True):
        if other in mesh.periodic:
            low, high = mesh.bounds[other]
            x = low + (x - low) % (high - low)
        distinct, place = np.unique(x, return_inverse=True)
        rising.append(distinct)
        places.append(place)

    shadows = Shadows(facets_of(mesh), axis)
    densities = np.zeros((len(state.values), *map(len, rising)))
    if densities.size:
        step = max(1, _LINES_AT_ONCE // prod(densities.shape[2:]))
        for start in range(0, len(rising[0]), step):
            rows = slice(start, start + step)
            densities[:, rows] = _along_lines(state, axis, shadows, [rising[0][rows], *rising[1:]])
    return densities[np.ix_(np.arange(len(densities)), *places)]


def _along_lines(
    state: State, axis: int, shadows: Shadows, coordinates: Sequence[np.ndarray]
) -> np.ndarray:
    mesh, comm = state.mesh, state.mesh.comm
    # One rank collects all crossings of a line, so a line within a side is not counted twice.
    lines, heights = shadows.crossings(coordinates)
    to_collector = Route(comm, lines % comm.size)
    lines, heights = to_collector.send(lines), to_collector.send(heights)
    order = np.lexsort([heights, lines])
    lines, heights = lines[order], heights[order]
    lengths = np.diff(heights)
    is_segment = (np.diff(lines) == 0) & (lengths > _SAME_CROSSING * np.ptp(mesh.bounds[axis]))
    lines, lengths = lines[:-1][is_segment], lengths[is_segment]
    middles = heights[:-1][is_segment] + lengths / 2

    ranks, cells, reference = _homes(
        mesh, np.insert(grid_points(coordinates, lines), axis, middles, axis=1)
    )
    found = ranks >= 0
    to_home = Route(comm, ranks[found])
    lines, cells, reference, lengths = (
        to_home.send(part[found]) for part in (lines, cells, reference, lengths)
    )
    shape = [len(x) for x in coordinates]
    sums = np.zeros((prod(shape), len(state.values)))
    for start in range(0, len(lines), _SEGMENTS_AT_ONCE):
        some = slice(start, start + _SEGMENTS_AT_ONCE)
        integrals = _integrals(state, axis, cells[some], reference[some], lengths[some])
        np.add.at(sums, lines[some], integrals)
    return total(comm, sums).T.reshape(-1, *shape)


def _homes(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point, the rank that holds it or −1, its cell there, and its reference point."""

    def address(cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        is_inside = distance_outside(mesh.cell, reference) < _IN_A_GAP
        return np.column_stack([np.where(is_inside, mesh.comm.rank, -1), cells, reference])

    addresses = np.nan_to_num(evaluate(mesh, address, points), nan=-1)
    return addresses[:, 0].astype(int), addresses[:, 1].astype(int), addresses[:, 2:]


def _integrals(
    state: State, axis: int, cells: np.ndarray, middles: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """∫|u|² as [segment, component], over segments about these reference points of these cells."""
    mesh = state.mesh
    is_exact = mesh.order == 1 and mesh.cell in SIMPLEX.values()
    points, weights = leggauss(state.degree + 1 + (0 if is_exact else _SPARE_POINTS))
    offsets = np.outer(lengths / 2, points)
    centres, jacobians = mesh.map_each(cells, middles)
    reference = middles[:, None] + offsets[..., None] * inverses(jacobians)[:, None, :, axis]
    reference = reference.reshape(-1, mesh.dimension)
    if not mesh.affine:
        targets = np.repeat(centres, len(points), axis=0)
        targets[:, axis] += offsets.ravel()
        for _ in range(_NEWTON_STEPS):
            images, jacobians = mesh.map_each(np.repeat(cells, len(points)), reference)
            reference += np.einsum("pij,pj->pi", inverses(jacobians), targets - images)
    table = tabulate(mesh.cell, state.degree, reference)[0].reshape(*offsets.shape, -1)
    # The table is real, so the real and imaginary parts go through as columns.
    coefficients = np.ascontiguousarray(state.values.T[state.dofs[cells]], dtype=complex)
    values = (table @ coefficients.view(float)).view(complex)
    return lengths[:, None] / 2 * (weights @ np.abs(values) ** 2)
