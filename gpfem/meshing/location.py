"""Finding the cell that holds a point, on this rank or on any."""

from collections.abc import Callable

import dolfinx
import numpy as np

from gpfem.linalg.exchange import Route
from gpfem.linalg.mpi import largest
from gpfem.meshing.distribution import to_dolfinx
from gpfem.meshing.elements import cells_per_cube, centre, distance_outside, lagrange
from gpfem.meshing.mesh import Mesh, inverses

type CellFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From cells and a reference point in each, to a row of values for each."""

# Points on a curved wall lie this far outside the reference cell of another mesh of that wall.
_OVERHANG = 0.02
_POINTS_AT_ONCE = 20_000
_NEWTON_STEPS = 12


def evaluate(mesh: Mesh, function: CellFunction, points: np.ndarray) -> np.ndarray:
    """The function at this rank's points, wherever they lie; NaN outside the mesh. Collective."""
    comm, first, points = mesh.comm, mesh.first, mesh.wrapped(points)
    blank = function(np.zeros(0, dtype=int), np.zeros((0, mesh.dimension)))

    def here(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, reference = locate(mesh, points, first)
        values, found = np.full((len(points), *blank.shape[1:]), np.nan, blank.dtype), cells >= 0
        values[found] = function(cells[found], reference[found])
        return values, np.where(found, distance_outside(mesh.cell, reference), np.inf)

    boxes = comm.allgather(_reach(mesh))
    values = np.full((len(points), *blank.shape[1:]), np.nan, blank.dtype)
    for start in range(0, int(largest(comm, len(points))), _POINTS_AT_ONCE):
        some = points[start : start + _POINTS_AT_ONCE]
        ranks, rows = np.nonzero([((low <= some) & (some <= high)).all(1) for low, high in boxes])
        route = Route(comm, ranks)
        answers, outside = map(route.reply, here(route.send(some[rows])))
        # Where several ranks answer, the last to be written is the one whose cell fits best.
        order = np.argsort(-outside, kind="stable")
        values[start + rows[order]] = answers[order]
    return values


def contains(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Collective."""
    return evaluate(mesh, lambda cells, _: np.zeros(len(cells)), points) == 0


def locate(mesh: Mesh, points: np.ndarray, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """This rank's cell of each point, or −1, and the point's reference coordinates."""
    found, reference = np.full(len(points), -1), np.zeros(points.shape)
    if not len(points) or not len(mesh):
        return found, reference
    candidates, starts, counts = _candidates(mesh, points, first)
    best = np.full(len(points), _OVERHANG)
    for place in range(counts.max()):
        open_ = np.flatnonzero((counts > place) & (best > 1e-10))
        cells = candidates[starts[open_] + place]
        local, outside = _pull_back(mesh, cells, points[open_])
        closer = outside < best[open_]
        chosen = open_[closer]
        found[chosen], reference[chosen], best[chosen] = (
            cells[closer],
            local[closer],
            outside[closer],
        )
    return found, reference


def _reach(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box that holds all of this rank's cells, however they bulge."""
    if not len(mesh):
        return np.full(mesh.dimension, np.inf), np.full(mesh.dimension, -np.inf)
    low, high = np.array([[x.min(), x.max()] for x in mesh.points.T]).T
    margin = (high - low) * (0.2 if mesh.order > 1 else _OVERHANG)
    return low - margin, high + margin


def _candidates(mesh: Mesh, points: np.ndarray, first: int) -> tuple[np.ndarray, ...]:
    """Cells that may hold the points, and where each point's run of them starts, how long."""
    if mesh.lines is None:
        tree, rows = _tree(mesh)
        padded = np.pad(points, ((0, 0), (0, 3 - mesh.dimension)))
        hits = dolfinx.geometry.compute_collisions_points(tree, padded)
        return rows[hits.array], hits.offsets[:-1], np.diff(hits.offsets)
    indices = [np.searchsorted(line, x) - 1 for line, x in zip(mesh.lines, points.T, strict=True)]
    cubes = np.ravel_multi_index(indices, [len(line) - 1 for line in mesh.lines], mode="clip")
    each = cells_per_cube(mesh.cell)
    starts, ends = np.clip([each * cubes - first, each * (cubes + 1) - first], 0, len(mesh))
    return np.arange(len(mesh)), starts, ends - starts


def _tree(mesh: Mesh) -> tuple[dolfinx.geometry.BoundingBoxTree, np.ndarray]:
    """Of this rank's cells, and the row of each of its leaves."""
    if "tree" not in mesh.cache:
        nodes, padding = mesh.points[mesh.nodes], 1e-10 * np.ptp(mesh.points)
        if mesh.order > 1:
            # A curved cell bulges beyond the box of its nodes.
            finer = mesh.positions(lagrange(mesh.cell, 2 * mesh.order).points)
            bulge = np.maximum(finer.max(1) - nodes.max(1), nodes.min(1) - finer.min(1)).max()
            padding += 1.5 * bulge + _OVERHANG * np.median(np.ptp(nodes, axis=1))
        alone = to_dolfinx(Mesh(mesh.cell, mesh.points, mesh.nodes, mesh.order))
        tree = dolfinx.geometry.bb_tree(alone.mesh, mesh.dimension, padding=padding)
        mesh.cache["tree"] = tree, np.argsort(alone.cells)
    return mesh.cache["tree"]


def _pull_back(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert the cells' maps by Newton's method; also say how far outside each point lies."""
    reference = np.tile(centre(mesh.cell), (len(cells), 1))
    moving = np.arange(len(cells))
    for _ in range(_NEWTON_STEPS):
        image, jacobian = mesh.map_each(cells[moving], reference[moving])
        step = np.einsum("pij,pj->pi", inverses(jacobian), points[moving] - image)
        # Far outside, a curved cell's polynomial map folds over.
        reference[moving] = np.clip(reference[moving] + step, -0.25, 1.25)
        moving = moving[np.abs(step).max(axis=1) > 1e-8]
        if mesh.affine or not len(moving):
            return reference, distance_outside(mesh.cell, reference)
    outside = distance_outside(mesh.cell, reference)
    outside[moving] = np.inf
    return reference, outside
