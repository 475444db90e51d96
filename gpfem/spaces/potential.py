"""The potential at the quadrature points.

A quadrature rule sees a jump inside a cell only to first order. In such a cell V is replaced by
its L² projection onto the polynomials of twice the element's degree, which has the same integral
against every product of two basis functions.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_each, smallest, total
from gpfem.meshing.elements import CUBE
from gpfem.meshing.mesh import Mesh
from gpfem.problem.spec import Component
from gpfem.problem.spline import Spline
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.rough_quadrature import Bisection

# Bisecting can take a minute in 3D, so it is done in so many parts.
_BEATS = 16


@dataclass(frozen=True)
class SampledPotential:
    """V on this rank's cells."""

    values: np.ndarray
    """As [cell, point]."""
    floor: float
    """The least value of V − mΩ²r²/4 on the whole mesh."""
    errors: np.ndarray | None = None
    """For each cell, a signed estimate of the error left in the mean of a V that is not smooth."""


def sample(component: Component, degree: int, rule: Quadrature) -> SampledPotential:
    potential, mesh, comm = component.potential, rule.mesh, rule.mesh.comm
    values, errors = np.empty((len(mesh), len(rule.reference))), np.zeros(len(mesh))

    def evaluate() -> float:
        floor = np.inf
        for batch in rule.batches:
            points = rule.points(batch).reshape(-1, mesh.dimension)
            heights = potential.evaluate(points)
            values[batch] = heights.reshape(-1, values.shape[1])
            floor = min(floor, (heights - component.centrifugal(points)).min())
        return floor

    floor, cells = float(smallest(comm, on_each(comm, evaluate))), np.arange(len(mesh))
    # Bisecting the cells round a jump would cost too much at every time.
    if potential.smooth or potential.later:
        return SampledPotential(values, floor)
    bisection, count = Bisection(potential.evaluate, mesh, 2 * degree), mesh.count
    if potential.spline is not None and mesh.lines and mesh.cell == CUBE[mesh.dimension]:
        values = _projected_on_slab(potential.spline, mesh, len(rule.reference)) * potential.scale
    elif potential.spline is not None:
        moments, errors = on_each(comm, lambda: bisection.moments_of_samples(cells, count))
        values = moments @ bisection.polynomials(rule.reference)
    else:
        rough = on_each(comm, lambda: bisection.rough_cells(cells))
        in_all = total(comm, len(rough))

        def project(some: np.ndarray) -> None:
            if len(some):
                moments, errors[some] = bisection.moments(some, in_all)
                values[some] = moments @ bisection.polynomials(rule.reference)

        for some in np.array_split(rough, np.clip(in_all, 1, _BEATS)):
            heartbeat.beat("integrating V")
            on_each(comm, partial(project, some))
    return SampledPotential(values, floor, errors)


def _projected_on_slab(spline: Spline, mesh: Mesh, points_per_cell: int) -> np.ndarray:
    assert mesh.lines is not None
    layer = mesh.count // (len(mesh.lines[0]) - 1)
    first, skipped = divmod(mesh.first, layer)
    slab = (mesh.lines[0][first : (mesh.first + len(mesh) - 1) // layer + 2], *mesh.lines[1:])
    count = round(points_per_cell ** (1 / mesh.dimension))
    return spline.projected(slab, count)[skipped : skipped + len(mesh)]
