"""Collocation on an even grid, with sine series between the points.

It needs a third of the nodes of finite elements, pins no vortex, and a step costs a few matrix
products. But its energy is no upper bound and it knows no wall but a box's, so it only proposes.
"""

from collections.abc import Sequence

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl.core.expr import Expr

from gpfem.linalg.mpi import on_each, smallest, total
from gpfem.meshing.elements import CUBE
from gpfem.meshing.grid import grid
from gpfem.problem.spec import Component
from gpfem.spaces.potential import SampledPotential
from gpfem.spaces.state import State
from gpfem.spaces.tensor.axes import SineAxis
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace
from gpfem.spaces.tensor.products import along_all
from gpfem.spaces.tensor.space import TensorSpace

# The elements that hold a sine series well: their degree, and their nodes for each of the grid's.
_SMOOTH_DEGREE, _SMOOTH_NODES = 8, 1.6


class SineGrid(TensorSpace):
    """Its `state` has degree 1 and the same nodal values, so this grid receives it unchanged."""

    def __init__(
        self, bounds: np.ndarray, cells: Sequence[int], comm: MPI.Comm, components: int = 1
    ) -> None:
        lines = [
            np.linspace(low, high, n + 1) for (low, high), n in zip(bounds, cells, strict=True)
        ]
        super().__init__(
            grid(CUBE[len(lines)], lines, comm), 1, components, list(map(SineAxis, lines))
        )

    def quadrature_degree(self, factors: int) -> int:
        return 2 if factors == 2 else 1

    def sample(self, component: Component, factors: int) -> SampledPotential:
        values = on_each(self.comm, lambda: component.potential.evaluate(self.points))
        floor = smallest(self.comm, values - component.centrifugal(self.points))
        return SampledPotential(values, float(floor))

    def sampled(self, potential: SampledPotential, factors: int) -> Expr:
        return self.given_at_points(potential.values.reshape(self.rule(1).shape))

    def lumped(self, mass_diagonal: np.ndarray) -> np.ndarray:
        return mass_diagonal

    def function(self, vector: np.ndarray) -> dolfinx.fem.Function:
        raise TypeError("a collocation grid holds no finite-element function; see `smooth_state`")

    def smooth_state(self, vector: np.ndarray) -> State:
        """The sine series itself, as nearly as any other space needs it."""
        counts = [
            int(np.ceil(len(axis.nodes) * _SMOOTH_NODES / _SMOOTH_DEGREE)) for axis in self.axes
        ]
        lines = [
            np.linspace(a, b, n + 1) for (a, b), n in zip(self.mesh.bounds, counts, strict=True)
        ]
        fine = TensorLagrangeSpace(
            grid(self.mesh.cell, lines, self.comm), _SMOOTH_DEGREE, self.components
        )
        return fine.state(fine.from_grid(self.axes, self.as_array(vector), self.comm))

    def shortest_waves(self, vector: np.ndarray) -> np.ndarray:
        """For each axis, the kinetic energy along it of the shortest fifth of its waves."""
        laplacian, energies = self.laplacian, []
        amplitudes = self.as_array(vector) * laplacian.mass_diagonal
        squares = along_all(self.comm, [m.transposed for m in laplacian.modes], amplitudes) ** 2
        for k, axis in enumerate(self.axes):
            waves = np.pi / np.ptp(self.mesh.bounds[k]) * np.arange(1, len(axis.nodes) + 1)
            shortest = np.where(waves > 0.8 * waves[-1], waves**2 / 2, 0)
            energies.append((squares * self.rule(1).spread(k, shortest, slice(None))).sum())
        return total(self.comm, np.array(energies))
