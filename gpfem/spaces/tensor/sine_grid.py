"""Collocation on an even grid, with sine or Fourier series between the points.

It needs a third of the nodes of finite elements, pins no vortex, and a step costs a few matrix
products. But its energy is no upper bound and it knows no wall but a box's, so of ground states it
only proposes some.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl.core.expr import Expr

from gpfem.linalg.mpi import joined, on_each, smallest, total
from gpfem.linalg.precision import BothPrecisions
from gpfem.meshing.elements import CUBE
from gpfem.meshing.grid import grid
from gpfem.problem.field import Field
from gpfem.spaces.fields import SampledField
from gpfem.spaces.state import State
from gpfem.spaces.tensor.axes import WaveAxis, axes_on
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace
from gpfem.spaces.tensor.products import along_all
from gpfem.spaces.tensor.space import TensorSpace

# The degree of the elements that hold a sine series. A high one needs the fewest nodes for a wave.
_SMOOTH_DEGREE = 8
# Their nodes for each of the grid's. The shortest wave has two of the grid's nodes, and polynomials
# of high degree need π nodes for a wave, so this is just over π/2.
_SMOOTH_NODES = 1.6
# Waves beyond this part of an axis's largest wavenumber tell whether the grid resolves a state.
_SHORT_WAVES = 0.8


class SineGrid(TensorSpace):
    """Values on an even grid with about so many `cells` in the box [axis, lower or upper].

    Its `state` has degree 1 and the same nodal values, so this grid receives it unchanged.
    """

    axes: Sequence[WaveAxis]

    def __init__(
        self,
        bounds: np.ndarray,
        cells: Sequence[int],
        comm: MPI.Comm,
        components: int = 1,
        periodic: tuple[int, ...] = (),
        is_real: bool = False,
    ) -> None:
        lines = []
        for k, ((low, high), count) in enumerate(zip(bounds, cells, strict=True)):
            if k in periodic and count % 2 == 0:
                count += 1  # A Fourier series needs an odd number.
            lines.append(np.linspace(low, high, count + 1))
        mesh = grid(CUBE[len(lines)], lines, comm, periodic=periodic)
        super().__init__(mesh, 1, components, axes_on(lines, periodic, WaveAxis), is_real)

    @property
    def cells(self) -> np.ndarray:
        """The number of cells along each axis."""
        return np.array([len(axis.line) - 1 for axis in self.axes])

    @property
    def spacing(self) -> np.ndarray:
        """The width of a cell along each axis."""
        return np.ptp(self.mesh.bounds, axis=1) / self.cells

    def quadrature_degree(self, factors: int) -> int:
        """2, the rule that is exact for ∇v·∇w, for quadratic terms; else 1, the nodes alone."""
        return 2 if factors == 2 else 1

    def sample(self, field: Field, factors: int) -> SampledField:
        """A field at the nodes, each of which counts as a cell with one point."""
        values = on_each(self.comm, lambda: field.evaluate(self.points))
        return SampledField(values[:, None], float(smallest(self.comm, values)))

    def sampled_points(self, factors: int) -> list[tuple[slice, Callable[[], np.ndarray]]]:
        return [(slice(None), lambda: self.points[:, None])]

    def resample(self, symbol: Expr, field: SampledField, factors: int) -> None:
        self._at_points[symbol] = BothPrecisions(field.values.reshape(self.rule(1).shape))

    def lumped(self, mass_diagonal: np.ndarray) -> np.ndarray:
        return mass_diagonal

    def function(self, vector: np.ndarray) -> dolfinx.fem.Function:
        raise TypeError("a collocation grid holds no finite-element function; see `smooth_state`")

    def smooth_state(self, vector: np.ndarray, nodes: float = _SMOOTH_NODES) -> State:
        """The vector's series on elements of high degree, with so many `nodes` for each of ours."""
        lines = []
        for axis, (low, high) in zip(self.axes, self.mesh.bounds, strict=True):
            cells = int(np.ceil(len(axis.nodes) * nodes / _SMOOTH_DEGREE))
            lines.append(np.linspace(low, high, cells + 1))
        mesh = grid(self.mesh.cell, lines, self.comm, periodic=self.mesh.periodic)
        fine = TensorLagrangeSpace(mesh, _SMOOTH_DEGREE, self.components, is_real=self.is_real)
        return fine.state(fine.from_grid(self.axes, self.as_array(vector), self.comm))

    def masses_by_wave(self, vector: np.ndarray) -> list[np.ndarray]:
        """For each axis, the mass in each of its `waves`."""
        weighted = self.as_array(vector) * self.laplacian.mass_diagonal
        to_waves = [modes.transposed for modes in self.laplacian.modes]
        return self._marginals(along_all(self.comm, to_waves, weighted) ** 2)

    def masses_by_plane(self, vector: np.ndarray) -> list[np.ndarray]:
        """For each axis, the mass on the plane through each of its `nodes`."""
        return self._marginals(self.as_array(vector) ** 2 * self.spacing.prod())

    def shortest_waves(self, vector: np.ndarray) -> np.ndarray:
        """What the shortest fifth of each axis's waves holds, as [mass or kinetic energy, axis]."""
        sums = []
        for axis, masses in zip(self.axes, self.masses_by_wave(vector), strict=True):
            is_short = axis.waves > _SHORT_WAVES * axis.waves[-1]
            sums.append([masses[is_short].sum(), masses[is_short] @ axis.waves[is_short] ** 2 / 2])
        return np.array(sums).T

    def _marginals(self, array: np.ndarray) -> list[np.ndarray]:
        """For each axis, an array [real component, x, y, z] of all ranks summed over the others."""
        axes = set(range(array.ndim))
        along_x, *rest = (array.sum(axis=tuple(axes - {k})) for k in range(1, array.ndim))
        return [joined(self.comm, along_x), *(total(self.comm, sums) for sums in rest)]
