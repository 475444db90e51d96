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

    Squares that lie wholly beyond the wall are left out, unless the plane misses the mesh.
    """
    plane = grid(
        "quadrilateral", [np.linspace(*ends, cells + 1) for ends in np.delete(window, axis, 0)]
    )
    slab = window.copy()
    slab[axis] = level
    near = within(field, slab)
    if not len(near.mesh):
        return Field(plane, 1, plane.nodes, np.zeros(len(plane.points), dtype=complex))
    values = near.at(np.insert(plane.points, axis, level, axis=1), outside=np.nan)
    inside = ~np.isnan(values)[plane.nodes].all(axis=1)
    return _on(Field(plane, 1, plane.nodes, np.nan_to_num(values)), inside | ~inside.any())


def _on(field: Field, keep: np.ndarray) -> Field:
    mesh = field.mesh
    nodes = mesh.nodes[keep]
    used = np.bincount(nodes.ravel(), minlength=len(mesh.points)) > 0
    part = Cells(mesh.cell, mesh.points[used], (np.cumsum(used) - 1)[nodes], mesh.order)
    return Field(part, field.degree, field.dofs[keep], field.values)
