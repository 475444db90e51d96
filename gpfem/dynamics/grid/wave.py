"""An even grid that the ranks share along x, and a state on it. Collective unless said."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.dynamics.grid.axis import Axis
from gpfem.linalg.mpi import even_share, total
from gpfem.spaces.tensor.products import own_planes, whole_lines

type OnLines = Callable[[np.ndarray], np.ndarray]
"""Acts along one axis of an array [component, ...], and may change its length along that axis."""

KEPT_GRIDS = 6
"""A run takes a few grids in turn: its own, the coarse run's, and a finer one along each axis."""


@dataclass(frozen=True)
class Grid:
    """A product of axes. Its arrays are [component, this rank's x, y, z]."""

    axes: tuple[Axis, ...]
    comm: MPI.Comm = field(compare=False)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Kept, since each part of each step looks its grid up."""
        return hash(self.axes)

    @property
    def size(self) -> int:
        """The number of nodes on all ranks."""
        return prod(axis.count for axis in self.axes)

    @property
    def bounds(self) -> np.ndarray:
        """As [axis, end]."""
        return np.array([[axis.start, axis.end] for axis in self.axes])

    @property
    def counts(self) -> np.ndarray:
        return np.array([axis.count for axis in self.axes])

    @property
    def cell_volume(self) -> float:
        return prod(axis.spacing for axis in self.axes)

    @property
    def planes(self) -> slice:
        """This rank's nodes along x."""
        return even_share(self.comm, self.axes[0].count)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one component on this rank."""
        return self.planes.stop - self.planes.start, *(axis.count for axis in self.axes[1:])

    @cached_property
    def coordinates(self) -> list[np.ndarray]:
        """Those of this rank's nodes, in shapes that broadcast to `shape`. Not collective."""
        return [self.spread(k, axis.nodes) for k, axis in enumerate(self.axes)]

    def with_axis(self, k: int, axis: Axis) -> "Grid":
        return Grid((*self.axes[:k], axis, *self.axes[k + 1 :]), self.comm)

    def spread(self, k: int, line: np.ndarray) -> np.ndarray:
        """This rank's part of values along axis k, shaped to broadcast. Not collective."""
        own = line[self.planes] if k == 0 else line
        return own.reshape(-1, *[1] * (len(self.axes) - 1 - k))

    def along(self, k: int, values: np.ndarray, operation: OnLines) -> np.ndarray:
        """Apply an operation to whole lines along axis k, which is dimension k + 1 of its array.

        For x the ranks transpose the array, and the operation gets y and z as one dimension.
        """
        if not self._transposes(k):
            return operation(values)
        lines = whole_lines(self.comm, values, self.axes[0].count)
        return own_planes(self.comm, operation(lines), values.shape[2:])

    def on_lines(self, k: int, line: np.ndarray) -> np.ndarray:
        """Values along axis k, shaped to broadcast with the array that `along` hands on."""
        behind = 1 if self._transposes(k) else len(self.axes) - 1 - k
        return line.reshape(-1, *[1] * behind)

    def line_coordinates(self, k: int) -> list[np.ndarray]:
        """The coordinates, shaped to broadcast with the array that `along` hands on."""
        if not self._transposes(k):
            return self.coordinates
        across = np.meshgrid(*(axis.nodes for axis in self.axes[1:]), indexing="ij")
        own = even_share(self.comm, self.size // self.axes[0].count)
        return [self.axes[0].nodes[:, None], *(x.ravel()[own] for x in across)]

    def summed_across(self, k: int, values: np.ndarray, operation: OnLines) -> np.ndarray:
        """The sum of the operation's result over all lines along axis k, and all components."""
        if self._transposes(k):
            values = whole_lines(self.comm, values, self.axes[0].count)
        result = operation(values)
        others = tuple(dim for dim in range(result.ndim) if dim != k + 1)
        return total(self.comm, result.sum(axis=others))

    def marginal(self, k: int, density: np.ndarray) -> np.ndarray:
        """The integral of a density over the slab of each node along axis k."""
        sums = density.sum(axis=tuple(dim for dim in range(density.ndim) if dim != k))
        if k == 0:
            sums = np.pad(sums, (self.planes.start, self.axes[0].count - self.planes.stop))
        return self.cell_volume * total(self.comm, sums)

    def _transposes(self, k: int) -> bool:
        return k == 0 and self.comm.size > 1


@dataclass(frozen=True, eq=False)
class Wave:
    """A state's envelope at the nodes of a grid, whose axes hold its carrier."""

    grid: Grid
    values: np.ndarray
    """Never changed in place, so that a wave can be kept to go back to."""

    @cached_property
    def density(self) -> np.ndarray:
        """Of all components together, at this rank's nodes."""
        return squared(self.values).sum(axis=0)

    def masses(self) -> np.ndarray:
        """∫ |uⱼ|² for each component."""
        own = np.array([np.vdot(one, one).real for one in self.values])
        return self.grid.cell_volume * total(self.grid.comm, own)

    def distance(self, other: "Wave") -> float:
        """The L² distance from a wave on the same grid."""
        return float(np.sqrt(Wave(self.grid, self.values - other.values).masses().sum()))

    def scaled(self, factors: np.ndarray) -> "Wave":
        """With a factor for each component. Not collective."""
        return Wave(self.grid, self.values * factors.reshape(-1, *[1] * len(self.grid.axes)))

    def spectral_masses(self, k: int) -> np.ndarray:
        """The mass that the envelope has at each of axis k's `wavenumbers`."""
        grid, axis = self.grid, self.grid.axes[k]
        sums = grid.summed_across(k, self.values, lambda v: squared(axis.spectrum(v, k + 1)))
        return sums * grid.cell_volume * axis.count / len(sums) ** 2

    def spectrum(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The envelope's mass in this rank's waves, and their wavenumbers along each axis."""
        grid, values, wavenumbers, scale = self.grid, self.values, [], self.grid.cell_volume
        for k, axis in enumerate(grid.axes):
            values = grid.along(k, values, partial(axis.spectrum, dim=k + 1))
            count = len(axis.wavenumbers)
            own = axis.wavenumbers[even_share(grid.comm, count) if k == 0 else slice(None)]
            wavenumbers.append(own.reshape(-1, *[1] * (len(grid.axes) - 1 - k)))
            scale *= axis.count / count**2
        return scale * squared(values).sum(axis=0), wavenumbers

    def envelope_momentum(self, k: int) -> np.ndarray:
        """The values of −i∂ of the envelope along axis k."""
        grid, axis = self.grid, self.grid.axes[k]
        factors = grid.on_lines(k, axis.wavenumbers)

        def differentiate(lines: np.ndarray) -> np.ndarray:
            return axis.from_spectrum(factors * axis.spectrum(lines, k + 1), k + 1)

        return grid.along(k, self.values, differentiate)

    def momentum(self, k: int) -> np.ndarray:
        """The envelope of −i∂u along axis k."""
        axis, own = self.grid.axes[k], self.envelope_momentum(k)
        if axis.moves:
            own += axis.carried_wavenumber(self.grid.coordinates[k]) * self.values
        return own

    def resampled(self, k: int, count: int, shift: float = 0.0) -> "Wave":
        """With so many cells along axis k, moved by that part of one. Walls cannot move."""
        axis = self.grid.axes[k]
        if count == axis.count and not shift:
            return self

        def interpolate(lines: np.ndarray) -> np.ndarray:
            return axis.in_cells(axis.spectrum(lines, k + 1), k + 1, count, offset=0.5 + shift)

        values = np.ascontiguousarray(self.grid.along(k, self.values, interpolate))
        moved = shift * axis.width / count
        new = replace(axis.with_count(count), start=axis.start + moved, shift=axis.shift + moved)
        return Wave(self.grid.with_axis(k, new), values)

    def windowed(self, k: int, first: int, count: int) -> "Wave":
        """On so many cells along axis k from the cell `first` on, and 0 beyond the old ends."""
        axis = self.grid.axes[k]
        if (first, count) == (0, axis.count):
            return self
        low, high = max(first, 0), min(first + count, axis.count)

        def cut(lines: np.ndarray) -> np.ndarray:
            widths = [(0, 0)] * lines.ndim
            widths[k + 1] = low - first, first + count - high
            return np.pad(lines.take(range(low, high), k + 1), widths)

        window = replace(axis, start=axis.start + first * axis.spacing, count=count)
        return Wave(self.grid.with_axis(k, window), self.grid.along(k, self.values, cut))

    def on_axes(self, axes: Mapping[int, Axis]) -> "Wave":
        """The envelope at the nodes of these axes, which replace those of their numbers."""
        grid, values = self.grid, self.values
        for k, axis in axes.items():
            basis = grid.axes[k].basis_at(axis.nodes)
            values = grid.along(k, values, partial(times_matrix, basis, dim=k + 1))
            grid = grid.with_axis(k, axis)
        return Wave(grid, values)

    def with_carrier(self, k: int, centre: float, momentum: float, chirp: float) -> "Wave":
        """The same state with another carrier along axis k. The grid must hold the new envelope."""
        old = self.grid.axes[k]
        new = replace(old, centre=centre, momentum=momentum, chirp=chirp)
        factors = np.exp(1j * (old.phase(old.nodes) - new.phase(old.nodes)))
        return Wave(self.grid.with_axis(k, new), self.values * self.grid.spread(k, factors))

    def envelope_at(self, lines: Sequence[np.ndarray]) -> np.ndarray:
        """The envelope at all crossings of the lines, of which this rank gets its share along x."""
        grid, values = self.grid, self.values
        # Along x last, so that a few points leave the ranks little to exchange.
        for k in reversed(range(len(lines))):
            basis = grid.axes[k].basis_at(lines[k])
            values = grid.along(k, values, partial(times_matrix, basis, dim=k + 1))
        return values


def times_matrix(matrix: np.ndarray, array: np.ndarray, dim: int) -> np.ndarray:
    """A real matrix times each line of a complex array along that dimension."""
    lines = np.ascontiguousarray(np.moveaxis(array, dim, 0), dtype=complex)
    flat = lines.reshape(len(lines), prod(lines.shape[1:])).view(float)
    product = (matrix @ flat).view(complex).reshape(len(matrix), *lines.shape[1:])
    return np.moveaxis(product, 0, dim)


def squared(values: np.ndarray) -> np.ndarray:
    """|values|²."""
    sizes = np.abs(values)
    return np.multiply(sizes, sizes, out=sizes)


def turn(half_angles: np.ndarray) -> np.ndarray:
    """exp(2i × half_angles). One tangent costs far less than a sine and a cosine."""
    tangents = np.tan(half_angles)
    twice_squared_cosines = 2 / (tangents * tangents + 1)
    factors = np.empty(tangents.shape, dtype=complex)
    np.subtract(twice_squared_cosines, 1, out=factors.real)
    np.multiply(twice_squared_cosines, tangents, out=factors.imag)
    return factors
