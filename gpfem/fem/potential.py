"""The potential at the quadrature points.

A quadrature rule sees a jump inside a cell only to first order. In such a cell V is replaced by
its L² projection onto the polynomials of twice the element's degree, which has the same integral
against every product of two basis functions.
"""

from dataclasses import dataclass

import numpy as np

from gpfem.fem.partition import Partition
from gpfem.fem.quadrature import Quadrature
from gpfem.meshing.bisection import Bisection
from gpfem.problem.spec import Potential


@dataclass(frozen=True)
class SampledPotential:
    """V on this rank's cells."""

    values: np.ndarray
    """As [cell, point]."""
    uncertainty: np.ndarray
    """For each cell, an estimate of the error left in the mean of V."""


def sample(potential: Potential, partition: Partition, rule: Quadrature, degree: int) -> SampledPotential:
    """Not collective."""
    cells = partition.cells
    values = np.empty((len(partition.rows), len(rule.reference)))
    for batch in rule.batches:
        points = rule.points(batch).reshape(-1, cells.dimension)
        values[batch] = potential.evaluate(points).reshape(-1, values.shape[1])
    uncertainty = np.zeros(len(values))
    if not potential.smooth:
        bisection = Bisection(potential.evaluate, cells, 2 * degree)
        rough = bisection.rough_cells(partition.rows)
        if len(rough):
            moments, uncertainty[rough] = bisection.moments(partition.rows[rough])
            values[rough] = moments @ bisection.polynomials(rule.reference)
    return SampledPotential(values, uncertainty)


