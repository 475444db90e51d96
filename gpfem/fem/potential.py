"""The potential at the quadrature points.

A quadrature rule sees a jump inside a cell only to first order. In such a cell V is replaced by
its L² projection onto the polynomials of twice the element's degree, which has the same integral
against every product of two basis functions.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from gpfem.fem.parallel import on_each
from gpfem.fem.quadrature import Quadrature
from gpfem.fem.space import Space
from gpfem.meshing.bisection import Bisection
from gpfem.meshing.elements import CUBE
from gpfem.problem.spec import Equation


@dataclass(frozen=True)
class SampledPotential:
    """V on this rank's cells."""

    values: np.ndarray
    """As [cell, point]."""
    doubts: np.ndarray
    """For each cell, a signed estimate of the error left in the mean of V."""
    floor: float
    """The least value of V − Ω²r²/4 on the whole mesh."""


def sample(equation: Equation, space: Space, rule: Quadrature) -> SampledPotential:
    potential, comm, rows = equation.potential, space.comm, space.partition.rows
    values, doubts = np.empty((len(rows), len(rule.reference))), np.zeros(len(rows))

    def evaluate() -> float:
        # A pole is likely to lie on a node, where no quadrature point would find it.
        potential.evaluate(space.points.round(13))
        floor = np.inf
        for batch in rule.batches:
            points = rule.points(batch).reshape(-1, space.cells.dimension)
            heights = potential.evaluate(points)
            values[batch] = heights.reshape(-1, values.shape[1])
            floor = min(floor, (heights - equation.centrifugal(points)).min())
        return floor

    floor = comm.allreduce(on_each(comm, evaluate), MPI.MIN)
    cells = space.cells
    if potential.spline is not None and cells.lines and cells.cell == CUBE[cells.dimension]:
        count = round(len(rule.reference) ** (1 / cells.dimension))
        exact = potential.spline.projected(cells.lines, count)
        values = exact[rows] / equation.scale
    elif potential.samples is not None:
        bisection = Bisection(potential.evaluate, cells, 2 * space.degree)
        moments, doubts = on_each(comm, lambda: bisection.moments_of_samples(rows))
        values = moments @ bisection.polynomials(rule.reference)
    elif not potential.smooth:
        bisection = Bisection(potential.evaluate, space.cells, 2 * space.degree)
        rough = on_each(comm, lambda: bisection.rough_cells(rows))
        if in_all := comm.allreduce(len(rough)):
            moments, doubts[rough] = on_each(comm, lambda: bisection.moments(rows[rough], in_all))
            values[rough] = moments @ bisection.polynomials(rule.reference)
    return SampledPotential(values, doubts, float(floor))
