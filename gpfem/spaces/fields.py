"""A field, such as the trap V, at the quadrature points.

A quadrature rule sees a jump inside a cell only to first order. In such a cell the field is
replaced by its L² projection onto the polynomials of twice the element's degree, which has the same
integral against every product of two basis functions.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_each, smallest, total
from gpfem.meshing.elements import CUBE
from gpfem.meshing.mesh import Mesh
from gpfem.problem.field import Field
from gpfem.problem.spline import Spline
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.rough_quadrature import Bisection

# Bisecting can take a minute in 3D, so it is done in so many parts, with a heartbeat between them.
_PARTS = 16


@dataclass(frozen=True)
class SampledField:
    """A field on this rank's cells."""

    values: np.ndarray
    """As [cell, point]."""
    lowest: float
    """A lower bound of the field at the points of the whole mesh, before any projection."""
    errors: np.ndarray | None = None
    """If it is not smooth: for each cell, a signed estimate of the error left in its mean."""


def sample(field: Field, degree: int, rule: Quadrature) -> SampledField:
    """The field at the points of a rule, for elements of that degree. Collective."""
    mesh = rule.mesh
    values = np.empty((len(mesh), len(rule.reference)))

    def evaluate() -> None:
        for batch in rule.batches:
            values[batch] = rule.sample(field.evaluate, batch)

    on_each(mesh.comm, evaluate)
    lowest = float(smallest(mesh.comm, values))
    # For a field that changes, bisecting the cells round a jump at every time would cost too much.
    if field.smooth or field.later:
        return SampledField(values, lowest)
    projected, errors = _projected(field, degree, rule, values)
    if field.is_factor:
        return SampledField(projected, lowest, errors)
    # Inside a function a projection would be no better, and might leave the function's range.
    weights = rule.reference_weights / rule.reference_weights.sum()
    return SampledField(values, lowest, errors + (projected - values) @ weights)


def densely_projected(field: Field, degree: int, rule: Quadrature, effort: float) -> np.ndarray:
    """The projection in every cell, of a smooth field that may be too narrow. Collective.

    `effort` scales the number of points along each axis.
    """
    mesh = rule.mesh
    bisection, cells = Bisection(field.evaluate, mesh, 2 * degree), np.arange(len(mesh))
    moments, _ = on_each(mesh.comm, lambda: bisection.moments_of_samples(cells, mesh.count, effort))
    return moments @ bisection.polynomials(rule.reference)


def _projected(
    field: Field, degree: int, rule: Quadrature, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values with those of the projection in each rough cell, and each cell's error."""
    mesh = rule.mesh
    comm = rule.mesh.comm
    cells = np.arange(len(mesh))
    errors = np.zeros(len(mesh))
    bisection = Bisection(field.evaluate, mesh, 2 * degree)
    cells_in_all = mesh.count
    if field.spline is not None and mesh.lines and mesh.cell == CUBE[mesh.dimension]:
        return field.scale * _projected_on_slab(field.spline, mesh, len(rule.reference)), errors
    if field.spline is not None:
        moments, errors = on_each(comm, lambda: bisection.moments_of_samples(cells, cells_in_all))
        return moments @ bisection.polynomials(rule.reference), errors

    projected = values.copy()
    rough = on_each(comm, lambda: bisection.rough_cells(cells))
    rough_in_all = total(comm, len(rough))

    def project(some: np.ndarray) -> None:
        if len(some):
            moments, errors[some] = bisection.moments(some, rough_in_all)
            projected[some] = moments @ bisection.polynomials(rule.reference)

    for some in np.array_split(rough, np.clip(rough_in_all, 1, _PARTS)):
        heartbeat.beat("integrating V")
        on_each(comm, partial(project, some))
    return projected, errors


def _projected_on_slab(spline: Spline, mesh: Mesh, points_per_cell: int) -> np.ndarray:
    """The exact projection of a spline on this rank's cells of a grid, as [cell, point]."""
    assert mesh.lines is not None
    cells_in_a_layer = mesh.count // (len(mesh.lines[0]) - 1)
    first_layer, skipped = divmod(mesh.first, cells_in_a_layer)
    last_layer = (mesh.first + len(mesh) - 1) // cells_in_a_layer
    slab = (mesh.lines[0][first_layer : last_layer + 2], *mesh.lines[1:])
    points_along_an_edge = round(points_per_cell ** (1 / mesh.dimension))
    return spline.projected(slab, points_along_an_edge)[skipped : skipped + len(mesh)]
