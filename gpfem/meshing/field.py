"""A complex finite-element function as arrays, which can be evaluated anywhere."""

from dataclasses import dataclass

import numpy as np

from gpfem.meshing.cells import ALL, Cells, Selection
from gpfem.meshing.elements import tabulate

_POINTS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Field:
    """A row of `dofs` indexes the complex `values` in the order of `lagrange(cell, degree)`."""

    mesh: Cells
    degree: int
    dofs: np.ndarray
    values: np.ndarray

    def on_cells(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """Values at the same reference points in each cell, as [cell, point]."""
        return self.values[self.dofs[cells]] @ tabulate(self.mesh.cell, self.degree, reference)[0].T

    def gradient_on_cells(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """Gradients at the same reference points in each cell, as [cell, point, axis]."""
        slopes = tabulate(self.mesh.cell, self.degree, reference, 1)[1:]
        local = self.values[self.dofs[cells]]
        along = np.stack([local @ slope.T for slope in slopes], axis=-1)
        where = reference[:1] if self.mesh.affine else reference
        inverse = np.linalg.inv(self.mesh.jacobians(where, cells))
        return (along[..., None] * inverse).sum(axis=-2)

    def at(self, points: np.ndarray, outside: complex = 0) -> np.ndarray:
        """Values at points of shape (n, dimension). Zero continues the function past the wall."""
        values = np.full(len(points), outside, dtype=complex)
        for start in range(0, len(points), _POINTS_AT_ONCE):
            cells, reference = self.mesh.locate(points[start : start + _POINTS_AT_ONCE])
            inside = np.flatnonzero(cells >= 0)
            if len(inside):
                basis = tabulate(self.mesh.cell, self.degree, reference[inside])[0]
                local = self.values[self.dofs[cells[inside]]]
                values[start + inside] = np.einsum("pi,pi->p", basis, local)
        return values
