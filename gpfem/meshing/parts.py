"""Parts of a field: the cells that hold it, those in a window, and plane sections."""

import numpy as np

from gpfem.meshing.cells import Cells
from gpfem.meshing.field import Field
from gpfem.meshing.grid import grid


def occupied(field: Field, fraction: float) -> Field:
    """The field on the cells where its amplitude reaches a fraction of its peak at some node."""
    amplitude = np.abs(field.values)
    return _on(field, (amplitude >= fraction * amplitude.max())[field.dofs].any(axis=1))


def within(field: Field, window: np.ndarray) -> Field:
    """The field on the cells that may reach into a box, given as [axis, lower or upper]."""
    keep = np.ones(len(field.mesh), dtype=bool)
    for axis, (lower, upper) in enumerate(window):
        nodes = field.mesh.points[:, axis][field.mesh.nodes.T]
        low, high = nodes.min(axis=0), nodes.max(axis=0)
        bulge = 0.1 * (high - low) if field.mesh.order > 1 else 0
        keep &= (low - bulge <= upper) & (high + bulge >= lower)
    return _on(field, keep)


def section(field: Field, axis: int, level: float, window: np.ndarray, cells: int) -> Field:
    """Samples of a 3D field on the plane x[axis] = level, as a field on a grid over a 3D window.

    The grid ends at the wall, unless the plane misses the mesh.
    """
    lines = [np.linspace(lower, upper, cells + 1) for lower, upper in np.delete(window, axis, 0)]
    plane = grid("quadrilateral", lines)
    slab = window.copy()
    slab[axis] = level
    near = within(field, slab)
    points = np.insert(plane.points, axis, level, axis=1)
    values = near.at(points, outside=np.nan) if len(near.mesh) else np.full(len(points), np.nan)
    inside = ~np.isnan(values)
    if not inside.any():
        return Field(plane, 1, plane.nodes, np.zeros(len(points), dtype=complex))
    _pull_to_wall(points, plane.nodes, inside, near.mesh)
    fitted = Cells(plane.cell, np.delete(points, axis, axis=1), plane.nodes)
    return _on(
        Field(fitted, 1, plane.nodes, np.nan_to_num(values)), inside[plane.nodes].any(axis=1)
    )


def _pull_to_wall(points: np.ndarray, squares: np.ndarray, inside: np.ndarray, mesh: Cells) -> None:
    """Move the outer corners of the squares that the wall cuts onto it, by bisection."""
    cut, outer, inner = np.nonzero(~inside[squares][:, :, None] & inside[squares][:, None, :])
    if not len(cut):
        return
    moved, rows = np.unique(squares[cut, outer], return_inverse=True)
    neighbours = points[squares[cut, inner]]
    near = np.stack([np.bincount(rows, x) for x in neighbours.T], 1) / np.bincount(rows)[:, None]
    far = points[moved]
    for _ in range(4):
        middle = (near + far) / 2
        found = mesh.locate(middle)[0][:, None] >= 0
        near, far = np.where(found, middle, near), np.where(found, far, middle)
    points[moved] = far


def _on(field: Field, keep: np.ndarray) -> Field:
    mesh = field.mesh
    nodes = mesh.nodes[keep]
    used = np.bincount(nodes.ravel(), minlength=len(mesh.points)) > 0
    part = Cells(mesh.cell, mesh.points[used], (np.cumsum(used) - 1)[nodes], mesh.order)
    return Field(part, field.degree, field.dofs[keep], field.values)
