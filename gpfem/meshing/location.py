"""Finding the cell that holds a point, on this rank or on any."""

from collections.abc import Callable

import dolfinx
import numpy as np

from gpfem.linalg.exchange import Route
from gpfem.linalg.mpi import largest
from gpfem.meshing.distribution import to_dolfinx
from gpfem.meshing.elements import CUBE, cells_per_cube, centre, distance_outside, lagrange
from gpfem.meshing.mesh import Mesh, inverses

type CellFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From cells and a reference point in each, to a row of values for each."""

# Points on a curved wall lie this far outside the reference cell of another mesh of that wall.
_OVERHANG = 0.02
# Each rank asks about so many points in one round, which bounds the tables of basis functions.
_POINTS_AT_ONCE = 20_000
# A point no farther than this outside a reference cell is in it, and no other cell is tried.
_INSIDE = 1e-10
# A rank's curved cells are taken to stay within this part of its nodes' width from their box.
_CURVED_MARGIN = 0.2
# Boxes round cells grow by this part of the mesh's width, so that round-off loses no point.
_ROUND_OFF = 1e-10
# The bulge of curved cells is seen only at sample points, so it is taken so many times.
_BULGE_SAFETY = 1.5
# Newton's method converges in a few steps inside a cell; a point that needs more is not in it.
_NEWTON_STEPS = 12
# After a step this short the error is its square, which is round-off.
_LAST_STEP = 1e-8
# Iterates stay this near the reference cell. Far outside, a curved cell's map folds over.
_FARTHEST_OUTSIDE = 0.25


def evaluate(mesh: Mesh, function: CellFunction, points: np.ndarray) -> np.ndarray:
    """The function at this rank's points, wherever they lie; NaN outside the mesh. Collective."""
    comm, first = mesh.comm, mesh.first
    points = mesh.wrapped(points)
    # A call with no points tells the shape and the type of the function's values.
    blank = function(np.zeros(0, dtype=int), np.zeros((0, mesh.dimension)))

    def on_this_rank(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and how far each point is outside its cell; NaN and ∞ if it has none."""
        cells, reference = locate(mesh, points, first)
        found = cells >= 0
        values = np.full((len(points), *blank.shape[1:]), np.nan, blank.dtype)
        values[found] = function(cells[found], reference[found])
        return values, np.where(found, distance_outside(mesh.cell, reference), np.inf)

    boxes = comm.allgather(_bounding_box(mesh))
    values = np.full((len(points), *blank.shape[1:]), np.nan, blank.dtype)
    for start in range(0, int(largest(comm, len(points))), _POINTS_AT_ONCE):
        some = points[start : start + _POINTS_AT_ONCE]
        # Ask every rank whose box holds a point.
        ranks, rows = np.nonzero([((low <= some) & (some <= high)).all(1) for low, high in boxes])
        route = Route(comm, ranks)
        answers, outside = on_this_rank(route.send(some[rows]))
        answers, outside = route.reply(answers), route.reply(outside)
        # Where several ranks answer, the last to be written is the one whose cell fits best.
        order = np.argsort(-outside, kind="stable")
        values[start + rows[order]] = answers[order]
    return values


def contains(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Whether each of this rank's points lies in a cell of any rank. Collective."""
    return evaluate(mesh, lambda cells, _: np.zeros(len(cells)), points) == 0


def locate(mesh: Mesh, points: np.ndarray, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """This rank's cell of each point, or −1, and the point's reference coordinates.

    On a distributed grid, `first` must be the global number of this rank's first cell.
    """
    found = np.full(len(points), -1)
    reference = np.zeros(points.shape)
    if not len(points) or not len(mesh):
        return found, reference
    candidates, starts, counts = _candidates(mesh, points, first)
    least_outside = np.full(len(points), _OVERHANG)
    # Try each point's first candidate, then the second of those still outside, and so on.
    for k in range(counts.max()):
        searching = np.flatnonzero((counts > k) & (least_outside > _INSIDE))
        cells = candidates[starts[searching] + k]
        local, outside = _pull_back(mesh, cells, points[searching])
        closer = outside < least_outside[searching]
        improved = searching[closer]
        found[improved] = cells[closer]
        reference[improved] = local[closer]
        least_outside[improved] = outside[closer]
    return found, reference


def _bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box that holds all of this rank's cells, however they bulge."""
    if not len(mesh):
        return np.full(mesh.dimension, np.inf), np.full(mesh.dimension, -np.inf)
    low, high = np.array([[x.min(), x.max()] for x in mesh.points.T]).T
    margin = (high - low) * (_CURVED_MARGIN if mesh.order > 1 else _OVERHANG)
    return low - margin, high + margin


def _candidates(mesh: Mesh, points: np.ndarray, first: int) -> tuple[np.ndarray, ...]:
    """This rank's cells that may hold each point, as (cells, starts, counts).

    Those of point k are the `counts[k]` from `cells[starts[k]]` on. `first` is the global number of
    this rank's first cell.
    """
    if mesh.lines is None:
        tree, rows = _tree(mesh)
        padded = np.pad(points, ((0, 0), (0, 3 - mesh.dimension)))
        hits = dolfinx.geometry.compute_collisions_points(tree, padded)
        return rows[hits.array], hits.offsets[:-1], np.diff(hits.offsets)
    indices = [np.searchsorted(line, x) - 1 for line, x in zip(mesh.lines, points.T, strict=True)]
    cubes = np.ravel_multi_index(indices, [len(line) - 1 for line in mesh.lines], mode="clip")
    per_cube = cells_per_cube(mesh.cell)
    starts = np.clip(per_cube * cubes - first, 0, len(mesh))
    ends = np.clip(per_cube * (cubes + 1) - first, 0, len(mesh))
    return np.arange(len(mesh)), starts, ends - starts


def _tree(mesh: Mesh) -> tuple[dolfinx.geometry.BoundingBoxTree, np.ndarray]:
    """DOLFINx's tree of boxes round this rank's cells, and the mesh's row for each of its cells."""
    if "tree" not in mesh.cache:
        nodes = mesh.points[mesh.nodes]
        padding = _ROUND_OFF * np.ptp(mesh.points)
        if mesh.order > 1:
            # A curved cell bulges beyond the box of its nodes.
            finer = mesh.positions(lagrange(mesh.cell, 2 * mesh.order).points)
            bulge = np.maximum(finer.max(1) - nodes.max(1), nodes.min(1) - finer.min(1)).max()
            padding += _BULGE_SAFETY * bulge + _OVERHANG * np.median(np.ptp(nodes, axis=1))
        alone = to_dolfinx(Mesh(mesh.cell, mesh.points, mesh.nodes, mesh.order))
        tree = dolfinx.geometry.bb_tree(alone.mesh, mesh.dimension, padding=padding)
        mesh.cache["tree"] = tree, np.argsort(alone.cells)
    return mesh.cache["tree"]


def _pull_back(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reference coordinates of point k in `cells[k]`, and how far outside the cell they lie.

    Off a grid they take Newton's method. The distance is infinite where that does not converge.
    """
    if mesh.lines is not None and mesh.cell == CUBE[mesh.dimension]:
        # A grid's cube has its lowest corner first, and its highest last.
        low, high = (mesh.points[mesh.vertices[cells, corner]] for corner in (0, -1))
        reference = (points - low) / (high - low)
        return reference, distance_outside(mesh.cell, reference)
    reference = np.tile(centre(mesh.cell), (len(cells), 1))
    moving = np.arange(len(cells))
    for _ in range(_NEWTON_STEPS):
        image, jacobian = mesh.map_each(cells[moving], reference[moving])
        step = np.einsum("pij,pj->pi", inverses(jacobian), points[moving] - image)
        moved = reference[moving] + step
        reference[moving] = np.clip(moved, -_FARTHEST_OUTSIDE, 1 + _FARTHEST_OUTSIDE)
        moving = moving[np.abs(step).max(axis=1) > _LAST_STEP]
        if mesh.affine or not len(moving):
            return reference, distance_outside(mesh.cell, reference)
    outside = distance_outside(mesh.cell, reference)
    outside[moving] = np.inf
    return reference, outside
