"""The maps along each axis for a state on a grid of cubes. Their integrals are exact."""

from functools import partial
from math import ceil, sqrt

import numpy as np
import scipy  # It loads its slow modules at their first use.
from numpy.polynomial.legendre import leggauss, legvander

from gpfem.linalg.mpi import even_share
from gpfem.meshing.elements import CUBE, lexicographic_indices, tabulate
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.carrier import Carrier
from gpfem.spaces.sampling.separable import AxisMap, Block
from gpfem.spaces.state import State
from gpfem.spaces.tensor.axes import LagrangeAxis, lagrange_axes
from gpfem.spaces.tensor.slabs import nodes_from_cells

# A cell is cut into pieces at whose ends a chirp's phase is at most so far from its tangent's.
_CHIRP_IN_A_PIECE = 4.0
# Polynomials of this degree follow exp(4it²) on [−1, 1] to 1/15!, which is 1e-12.
_DEGREE_OF_CHIRP = 30
# With so many Gauss points more than n, the integral of Pₙ(t) exp(int) is at round-off.
_SPARE_POINTS = 16
# Filon's weights are made so many at a time.
_WEIGHTS_AT_ONCE = 1_000_000


def is_on_cubes(mesh: Mesh) -> bool:
    """Whether the mesh is a grid of cubes, so that its functions are sums of products."""
    return mesh.lines is not None and mesh.cell == CUBE[mesh.dimension]


class OnCubes:
    """The nodal array of a state, and maps of it along each axis. Making one is collective."""

    def __init__(self, state: State, carrier: Carrier | None = None) -> None:
        comm, dimension = state.mesh.comm, state.mesh.dimension
        self.axes = lagrange_axes(state.mesh, state.degree)
        shape = [len(axis.nodes) for axis in self.axes]
        starts = [even_share(comm, shape[0]).start] + [0] * (dimension - 1)
        self.block = Block(comm, nodes_from_cells(state), starts, shape)
        zeros = (0.0,) * dimension
        self._carrier = carrier or Carrier(zeros, zeros, zeros)

    def values(self, axis: int, x: np.ndarray) -> AxisMap:
        """The map to u at these coordinates, with the carrier."""
        return AxisMap(x, partial(self._carried_basis, axis))

    def transform(self, axis: int, k: np.ndarray) -> AxisMap:
        """The map to the unitary Fourier transform of u, at these wavenumbers."""
        return AxisMap(k, partial(self._transformed_basis, axis))

    def integral(self, axis: int) -> AxisMap:
        """The map that integrates a density along an axis; by Parseval, over x or over k."""
        own = self.axes[axis]
        points, weights = gauss_rule(own.line, own.degree + 1)
        return AxisMap(points, partial(basis_at, own), weights)

    def _carried_basis(self, axis: int, x: np.ndarray) -> "scipy.sparse.csr_array":
        factors = np.exp(1j * self._carrier.phase_along(axis, x))
        return scipy.sparse.csr_array(basis_at(self.axes[axis], x) * factors[:, None])

    def _transformed_basis(self, axis: int, k: np.ndarray) -> np.ndarray:
        """The transform of the carrier times each basis function, as [wavenumber, node].

        This is Filon's method, whose cost does not grow with k. On each piece of a cell, the wave
        and the tangent of the carrier's phase are integrated exactly against a polynomial.
        """
        own, carrier = self.axes[axis], self._carrier
        chirp, line, count = carrier.chirp[axis], own.line, own.degree + 1
        if chirp:
            longest = sqrt(8 * _CHIRP_IN_A_PIECE / abs(chirp))
            line = cut_line(line, ceil(np.diff(line).max() / longest))
            count += _DEGREE_OF_CHIRP
        middles, radii = (line[1:] + line[:-1]) / 2, np.diff(line) / 2
        points, _ = gauss_rule(line, count)
        bends = np.exp(0.5j * chirp * (points - np.repeat(middles, count)) ** 2)
        slow_factors = scipy.sparse.csr_array(basis_at(own, points) * bends[:, None])
        phases, slopes = carrier.phase_along(axis, middles), carrier.wavenumber_along(axis, middles)

        rows = []
        for some in np.array_split(k[:, None], ceil(len(k) * len(points) / _WEIGHTS_AT_ONCE)):
            at_middles = radii * np.exp(1j * (phases - some * middles))
            weights = at_middles[..., None] * _filon_weights((some - slopes) * radii, count)
            rows.append(weights.reshape(len(some), len(points)) @ slow_factors)
        return np.concatenate(rows) / sqrt(2 * np.pi)


def _filon_weights(frequencies: np.ndarray, count: int) -> np.ndarray:
    """Weights at so many Gauss points for ∫ f(t) exp(−iωt) dt over [−1, 1], as [..., point].

    They are exact if f is a polynomial of a degree below `count`.
    """
    points, weights = leggauss(count)
    to_legendre = (np.arange(count)[:, None] + 0.5) * legvander(points, count - 1).T * weights
    return _legendre_moments(frequencies, count) @ to_legendre


def _legendre_moments(frequencies: np.ndarray, count: int) -> np.ndarray:
    """∫ Pₙ(t) exp(−iωt) dt over [−1, 1] for each n below `count`, as [..., n].

    That is 2 (−i)ⁿ jₙ(ω). SciPy's jₙ takes ten times as long as these two ways to it.
    """
    moments = np.empty((*frequencies.shape, count), dtype=complex)
    is_slow = np.abs(frequencies) <= count
    points, weights = leggauss(count + _SPARE_POINTS)
    waves = np.exp(-1j * np.outer(frequencies[is_slow], points))
    moments[is_slow] = waves @ (weights[:, None] * legvander(points, count - 1))
    # The recurrence of the spherical Bessel functions is stable while n is below |ω|.
    omega = frequencies[~is_slow]
    bessels = [np.cos(omega) / omega, np.sin(omega) / omega]  # j₋₁ and j₀.
    for n in range(count - 1):
        bessels.append((2 * n + 1) / omega * bessels[-1] - bessels[-2])
    moments[~is_slow] = np.transpose(bessels[1:]) * 2 * (-1j) ** np.arange(count)
    return moments


def basis_at(axis: LagrangeAxis, x: np.ndarray) -> "scipy.sparse.csr_array":
    """Like `axis.at`, but sparse, since an axis may have many nodes and many points."""
    line, degree = axis.line, axis.degree
    if axis.periodic:
        x = line[0] + (x - line[0]) % np.ptp(line)
    cells = np.clip(np.searchsorted(line, x) - 1, 0, len(line) - 2)
    reference = (x - line[cells]) / np.diff(line)[cells]
    table = tabulate("interval", degree, np.clip(reference, 0, 1)[:, None])[0]
    nodes = degree * cells[:, None] + lexicographic_indices("interval", degree)[0]
    count = len(axis.nodes)
    if axis.periodic:
        nodes %= count
    else:
        nodes -= 1  # The first node is on the wall, like the last, and has no unknown.
        table[(x <= line[0]) | (x >= line[-1])] = 0
    rows, places = np.nonzero((nodes >= 0) & (nodes < count))
    return scipy.sparse.csr_array(
        (table[rows, places], (rows, nodes[rows, places])), shape=(len(x), count)
    )


def gauss_rule(line: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of the rule with so many points in each cell of a line."""
    points, weights = leggauss(count)
    radii = np.diff(line)[:, None] / 2
    return (line[:-1, None] + radii * (points + 1)).ravel(), (radii * weights).ravel()


def cut_line(line: np.ndarray, cuts: int) -> np.ndarray:
    """The line with each cell cut into so many equal ones."""
    return np.interp(np.arange(cuts * (len(line) - 1) + 1) / cuts, np.arange(len(line)), line)
