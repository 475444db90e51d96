"""Lagrange elements on a grid of quadrilaterals or hexahedra."""

from functools import cached_property

import dolfinx
import numpy as np
from ufl.core.expr import Expr

from gpfem.linalg.precision import BothPrecisions
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.fields import SampledField
from gpfem.spaces.lagrange.space import LagrangeSpace
from gpfem.spaces.quadrature import lumping_factor, quadrature_degree
from gpfem.spaces.space import CoarseSpace
from gpfem.spaces.tensor.axes import lagrange_axes
from gpfem.spaces.tensor.slabs import planes_from_cells
from gpfem.spaces.tensor.space import TensorSpace


class TensorLagrangeSpace(TensorSpace):
    """Lagrange elements on a grid of cubes, whose forms are evaluated axis by axis.

    It has the same functions as `LagrangeSpace`, and with `exact` quadrature the same energy.
    """

    has_coarse_space = True

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        components: int = 1,
        exact: bool = True,
        is_real: bool = False,
    ) -> None:
        super().__init__(mesh, degree, components, lagrange_axes(mesh, degree), is_real)
        self.exact = exact

    def quadrature_degree(self, factors: int) -> int:
        """The rule's degree for products of so many functions; capped unless `exact`."""
        degree = quadrature_degree(self.mesh, self.degree, factors)
        if self.exact:
            return degree
        # Two Gauss points more than the element has nodes along an edge err far less than it does.
        points = self.degree + 3
        return min(degree, 2 * points - 1)

    def resample(self, symbol: Expr, field: SampledField, factors: int) -> None:
        """Give a field's symbol new values, reordered from cells to this rank's planes."""
        degree = self.quadrature_degree(factors)
        planes = self.rule(degree).planes
        gauss_points = degree // 2 + 1  # Along each axis of a cell.
        values = planes_from_cells(self.mesh, field.values, gauss_points, planes)
        self._at_points[symbol] = BothPrecisions(values)

    def coarse_space(self, u: np.ndarray, depth: float) -> CoarseSpace:
        from gpfem.spaces.tensor.coarse_grid import CoarseGrid  # A grid imports this module.

        return CoarseGrid(self, u, depth)

    def lumped(self, mass_diagonal: np.ndarray) -> np.ndarray:
        return mass_diagonal * lumping_factor("interval", self.degree) ** self.mesh.dimension

    def function(self, vector: np.ndarray) -> dolfinx.fem.Function:
        space = self._on_dolfinx
        return space.function(space.receive(self.state(vector)))

    @cached_property
    def _on_dolfinx(self) -> LagrangeSpace:
        """The space of the same functions that has a DOLFINx mesh and function space."""
        return LagrangeSpace(self.mesh, self.degree, self.components)
