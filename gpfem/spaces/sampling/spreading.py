"""The Fourier transform of a state on any mesh, within a band of wavenumbers.

The weighted values at quadrature points are spread onto an even grid by a narrow kernel. The
grid's transform, taken axis by axis, is then the state's times the kernel's, as in a non-uniform
FFT.
"""

from collections.abc import Iterator
from functools import partial, reduce
from math import prod, sqrt

import basix
import numpy as np
from numpy.polynomial.legendre import leggauss

from gpfem.errors import InputError
from gpfem.linalg.mpi import largest, total
from gpfem.meshing.elements import tabulate
from gpfem.meshing.mesh import determinants
from gpfem.spaces.sampling.separable import AxisMap, Block
from gpfem.spaces.state import State

# The kernel covers so many steps of the grid. Each gains a digit, and this leaves about 1e-7.
_KERNEL_WIDTH = 8
# The grid is so many times as fine as the band needs.
_OVERSAMPLING = 2
# With that oversampling, this exponent balances the kernel's cut-off against its aliases.
_KERNEL_EXPONENT = 2.3 * _KERNEL_WIDTH
# The kernel's own transform is at round-off with so many Gauss points.
_POINTS_FOR_KERNEL = 40
# Points are spread by tiles so many steps wide. Wider ones multiply more zeros, in fewer calls.
_TILE = 8
# The kernels' products for so many points stay in the processor's cache.
_POINTS_IN_CACHE = 500
# A curved cell is taken to reach beyond the box of all nodes by this part of the box's width.
_BULGE = 0.05
# Cells in which u stays below this part of its peak add nothing that the kernel's error lets show.
_NEGLIGIBLE = 1e-8
# A cell's rule follows a wave's Chebyshev series down to this size. The transform errs by 1e-6 or
# less, since the rule also allows for the element's highest degree, of which a state has little.
_WAVE_TOLERANCE = 1e-4
# A cell that is not affine gets so many degrees more, for its smooth Jacobian.
_FOR_JACOBIAN = 2
# Degrees are rounded up to multiples of this, so that few rules serve a graded mesh.
_DEGREE_STEP = 2
# Basix's rules are right to round-off up to this degree, at least.
_HIGHEST_DEGREE = 600
# More quadrature points than this would take over a quarter of an hour.
_MOST_POINTS = 5e8
# A grid with more values than this would take gigabytes.
_MOST_GRID_VALUES = 1e8
# The basis is tabulated at so many of a rule's points at a time.
_POINTS_IN_A_TABLE = 4000


class Spread:
    """A state spread onto a grid, and maps of that along each axis. Making one is collective.

    The maps hold within the `band` of wavenumbers, which is [axis, lower or upper].
    """

    def __init__(self, state: State, band: np.ndarray) -> None:
        bounds = state.mesh.bounds
        self._band = band
        self._lengths = np.ptp(bounds, axis=1)
        self._centres = band.mean(axis=1)
        # However narrow the band, a step stays within the mesh's length.
        reach = np.maximum(np.ptp(band, axis=1) / 2, np.pi / self._lengths)
        self._steps = np.pi / (_OVERSAMPLING * reach)
        bulge = _BULGE * self._lengths * (state.mesh.order > 1)
        self._origin = bounds[:, 0] - bulge - _KERNEL_WIDTH * self._steps

        state = state.occupied(_NEGLIGIBLE)
        mesh = state.mesh
        degrees = _rule_degrees(state, np.abs(band).max(axis=1))
        _require_affordable(state, degrees, (self._lengths + 2 * bulge) / self._steps)

        shape = _TILE * (self._tiles(bounds[:, 1] + bulge) + 2) + _KERNEL_WIDTH
        starts = stops = np.zeros(mesh.dimension, dtype=int)
        if len(mesh):
            starts = _TILE * self._tiles(mesh.points.min(axis=0) - bulge)
            stops = _TILE * (self._tiles(mesh.points.max(axis=0) + bulge) + 1) + _KERNEL_WIDTH
        values = np.zeros((*(stops - starts), len(state.values)), dtype=complex)
        self.block = Block(mesh.comm, values, starts.tolist(), shape.tolist())
        for points, weighted in _weighted_values(state, degrees):
            self._add(points, weighted * np.exp(-1j * (points @ self._centres))[:, None])

    def transform(self, axis: int, k: np.ndarray) -> AxisMap:
        """The map to the unitary Fourier transform of u, at these wavenumbers."""
        return AxisMap(k, partial(self._waves, axis))

    def integral(self, axis: int) -> AxisMap:
        """The map that integrates a density over the band along an axis."""
        # The sum at this spacing is exact for a function no longer than the mesh.
        spacing = 2 * np.pi / self._lengths[axis]
        k = multiples_within(self._band[axis], spacing)
        return AxisMap(k, partial(self._waves, axis), np.full(len(k), spacing))

    def _waves(self, axis: int, k: np.ndarray) -> np.ndarray:
        step, shifted = self._steps[axis], k[:, None] - self._centres[axis]
        x = self._origin[axis] + step * np.arange(self.block.shape[axis])
        points, weights = (_KERNEL_WIDTH / 2 * part for part in leggauss(_POINTS_FOR_KERNEL))
        of_kernel = np.cos(shifted * step * points) @ (weights * _kernel(points))
        return np.exp(-1j * shifted * x) / (sqrt(2 * np.pi) * of_kernel[:, None])

    def _tiles(self, points: np.ndarray) -> np.ndarray:
        """Along each axis, the tile in which the kernel about a point begins."""
        return (((points - self._origin) / self._steps - _KERNEL_WIDTH / 2) // _TILE).astype(int)

    def _add(self, points: np.ndarray, values: np.ndarray) -> None:
        """Spread values [point, component] onto the block."""
        tiles = self._tiles(points)
        labels = np.ravel_multi_index(tuple(tiles.T), tuple(tiles.max(axis=0) + 1))
        order = np.argsort(labels)
        covered = np.arange(_TILE + _KERNEL_WIDTH)
        new_tiles = np.flatnonzero(np.diff(labels[order])) + 1
        breaks = np.union1d(new_tiles, np.arange(_POINTS_IN_CACHE, len(order), _POINTS_IN_CACHE))
        for members in np.split(order, breaks):
            corner = _TILE * tiles[members[0]]
            in_steps = (points[members] - self._origin) / self._steps - corner
            *leading, last = _kernel(in_steps.T[..., None] - covered)
            # The kernels are real, so the real and imaginary parts go through as columns.
            left = reduce(_row_products, leading, np.ones((len(members), 1)))
            sums = left.T @ _row_products(last, values[members].view(float))
            window = [slice(at, at + len(covered)) for at in corner - self.block.starts]
            target = self.block.values[tuple(window)]
            target += sums.view(complex).reshape(target.shape)


def multiples_within(interval: np.ndarray, spacing: float) -> np.ndarray:
    """The multiples of a spacing that lie between the two ends of an interval."""
    return spacing * np.arange(np.ceil(interval[0] / spacing), np.floor(interval[1] / spacing) + 1)


def _kernel(steps: np.ndarray) -> np.ndarray:
    """The exponential of a semicircle, so many steps from its centre. Beyond its width, 1e-8."""
    heights = np.sqrt(np.maximum(1 - (2 / _KERNEL_WIDTH * steps) ** 2, 0))
    return np.exp(_KERNEL_EXPONENT * (heights - 1))


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The Kronecker product of each row of one matrix with that row of another."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def _rule_degrees(state: State, fastest: np.ndarray) -> np.ndarray:
    """For each cell, the degree of a rule for u times waves up to so fast. Collective."""
    mesh = state.mesh
    edges = np.array(basix.topology(basix.CellType[mesh.cell])[1])
    corners = mesh.points[mesh.vertices]
    phases = (np.abs(corners[:, edges[:, 0]] - corners[:, edges[:, 1]]) @ fastest).max(axis=1)
    # A wave that gains the phase φ across a cell has Chebyshev coefficients up to (φ/4)ⁿ/n!.
    n = np.arange(1, _HIGHEST_DEGREE + 2)
    needed = np.full(len(mesh), state.degree + (0 if mesh.affine else _FOR_JACOBIAN))
    # Where u is fainter by some powers of 10, the rule may err so much more.
    decades = np.floor(np.log10(state.peak / state.amplitudes[state.dofs].max(axis=1)))
    for faintness in np.unique(decades):
        tolerance = min(1.0, _WAVE_TOLERANCE * 10**faintness)
        followed = 4 * np.exp((np.log(tolerance) + np.cumsum(np.log(n))) / n)
        needed[decades == faintness] += np.searchsorted(followed, phases[decades == faintness])
    return _DEGREE_STEP * np.ceil(needed / _DEGREE_STEP).astype(int)


def _require_affordable(state: State, degrees: np.ndarray, steps_across: np.ndarray) -> None:
    """Raise InputError if the rules of these degrees, or a grid of these steps, are too large."""
    comm = state.mesh.comm
    points = total(comm, ((degrees / 2 + 1) ** state.mesh.dimension).sum())
    grid_values = len(state.values) * prod(steps_across + _TILE + _KERNEL_WIDTH)
    if (
        largest(comm, degrees) > _HIGHEST_DEGREE
        or points > _MOST_POINTS
        or grid_values > _MOST_GRID_VALUES
    ):
        raise InputError(
            "momentum: these wavenumbers are too high for the transform on this mesh, which is "
            "not a grid of cubes"
        )


def _weighted_values(state: State, degrees: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of quadrature points [point, axis], and u times the weights as [point, component]."""
    for degree in np.unique(degrees):
        part = state.part(degrees == degree)
        mesh = part.mesh
        references, weights = basix.make_quadrature(basix.CellType[mesh.cell], int(degree))
        for start in range(0, len(weights), _POINTS_IN_A_TABLE):
            some = slice(start, start + _POINTS_IN_A_TABLE)
            reference = references[some]
            table = tabulate(mesh.cell, state.degree, reference)[0]
            for cells in mesh.blocks(len(reference)):
                jacobians = mesh.jacobians(reference[:1] if mesh.affine else reference, cells)
                values = part.values[:, part.dofs[cells]] @ table.T
                values *= np.abs(determinants(jacobians)) * weights[some]
                points = mesh.positions(reference, cells).reshape(-1, mesh.dimension)
                yield points, np.ascontiguousarray(values.reshape(len(values), -1).T)
