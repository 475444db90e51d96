"""Collocation on an even grid, with sine or Fourier series between the points.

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
from gpfem.spaces.tensor.axes import WaveAxis
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace
from gpfem.spaces.tensor.products import along_all
from gpfem.spaces.tensor.space import TensorSpace

# The elements that hold a sine series well: their degree, and their nodes for each of the grid's.
_SMOOTH_DEGREE, _SMOOTH_NODES = 8, 1.6


class SineGrid(TensorSpace):
    """Its `state` has degree 1 and the same nodal values, so this grid receives it unchanged."""

    axes: Sequence[WaveAxis]

    def __init__(
        self,
        bounds: np.ndarray,
        cells: Sequence[int],
        comm: MPI.Comm,
        components: int = 1,
        periodic: tuple[int, ...] = (),
    ) -> None:
        counts = [n | (k in periodic) for k, n in enumerate(cells)]
        lines = [
            np.linspace(low, high, n + 1) for (low, high), n in zip(bounds, counts, strict=True)
        ]
        axes = [WaveAxis(line, k in periodic) for k, line in enumerate(lines)]
        super().__init__(
            grid(CUBE[len(lines)], lines, comm, periodic=periodic), 1, components, axes
        )

    @property
    def cells(self) -> np.ndarray:
        return np.array([len(axis.line) - 1 for axis in self.axes])

    def quadrature_degree(self, factors: int) -> int:
        return 2 if factors == 2 else 1

    def sample(self, component: Component, factors: int) -> SampledPotential:
        values = on_each(self.comm, lambda: component.potential.evaluate(self.points))
        floor = smallest(self.comm, values - component.centrifugal(self.points))
        return SampledPotential(values, float(floor))

    def resample(self, symbol: Expr, potential: SampledPotential, factors: int) -> None:
        self._at_points[symbol] = potential.values.reshape(self.rule(1).shape)

    def lumped(self, mass_diagonal: np.ndarray) -> np.ndarray:
        return mass_diagonal

    def function(self, vector: np.ndarray) -> dolfinx.fem.Function:
        raise TypeError("a collocation grid holds no finite-element function; see `smooth_state`")

    def smooth_state(self, vector: np.ndarray, nodes: float = _SMOOTH_NODES) -> State:
        """The sine series itself, on elements with so many nodes for each of the grid's."""
        counts = [int(np.ceil(len(axis.nodes) * nodes / _SMOOTH_DEGREE)) for axis in self.axes]
        lines = [
            np.linspace(a, b, n + 1) for (a, b), n in zip(self.mesh.bounds, counts, strict=True)
        ]
        fine = TensorLagrangeSpace(
            grid(self.mesh.cell, lines, self.comm, periodic=self.mesh.periodic),
            _SMOOTH_DEGREE,
            self.components,
        )
        return fine.state(fine.from_grid(self.axes, self.as_array(vector), self.comm))

    def shortest_waves(self, vector: np.ndarray) -> np.ndarray:
        """For each axis, the mass and the kinetic energy of the shortest fifth of its waves."""
        laplacian, sums = self.laplacian, []
        amplitudes = self.as_array(vector) * laplacian.mass_diagonal
        squares = along_all(self.comm, [m.transposed for m in laplacian.modes], amplitudes) ** 2
        for k, axis in enumerate(self.axes):
            is_short = axis.waves > 0.8 * axis.waves[-1]
            sums.append([self._summed(squares, k, is_short * w) for w in (1, axis.waves**2 / 2)])
        return total(self.comm, np.array(sums)).T

    def near_ends(self, vector: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The mass within a width of each end, as [axis, lower or upper]."""
        masses = self.as_array(vector) ** 2 * self.laplacian.mass_diagonal
        sums = [
            [
                self._summed(masses, k, abs(axis.nodes - end) < width[k])
                for end in axis.line[[0, -1]]
            ]
            for k, axis in enumerate(self.axes)
        ]
        return total(self.comm, np.array(sums))

    def _summed(self, array: np.ndarray, axis: int, weights: np.ndarray) -> float:
        return (array * self.rule(1).spread(axis, weights, slice(None))).sum()
