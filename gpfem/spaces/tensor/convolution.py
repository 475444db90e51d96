"""The dipolar field of a density on a tensor grid, by SciPy's FFT on each rank's slab.

The density is projected onto the waves of an even grid, so its energy errs only by the square of
what is left. The transform is padded one axis at a time, which skips the lines that are all zero.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from gpfem.linalg.mpi import even_share, total
from gpfem.spaces.tensor.dipolar_kernel import kernel_factors
from gpfem.spaces.tensor.products import (
    AxisMatrix,
    along_all,
    along_rest,
    along_x,
    own_planes,
    whole_lines,
)

if TYPE_CHECKING:
    from gpfem.spaces.tensor.space import TensorSpace


class DipolarConvolution:
    """A `Convolution`. A transform is [wave along x, this rank's share of those along y and z]."""

    def __init__(self, space: "TensorSpace", axis: Sequence[float], degree: int) -> None:
        self._space, self._comm, self._values = space, space.comm, space.rule(degree).matrices(0)
        steps, projections = zip(*(along.band_limited(degree) for along in space.axes), strict=True)
        self._projections, self._counts = (
            list(map(AxisMatrix, projections)),
            list(map(len, projections)),
        )
        self._padded = [fft.next_fast_len(2 * count - 1, real=True) for count in self._counts]
        x, y, z = kernel_factors(axis, steps, self._counts, self._padded)
        self._waves = self._padded[1], self._padded[2] // 2 + 1
        own = np.arange(np.prod(self._waves))[even_share(self._comm, int(np.prod(self._waves)))]
        along_y, along_z = np.unravel_index(own, self._waves)
        self._kernel = np.prod(steps) * (x.T @ (y[:, along_y] * z[:, along_z]) - 1)
        # The real transform leaves out the mirror image of each wave but those that are their own.
        self._copies = np.where(2 * along_z % self._padded[2] == 0, 1, 2) / np.prod(self._padded)

    def at_points(self, vector: np.ndarray) -> np.ndarray:
        return along_all(self._comm, self._values, self._space.as_array(vector))

    def form(self, weighted: np.ndarray) -> np.ndarray:
        return self._space.as_vector(self._shrunk([m.transposed for m in self._values], weighted))

    def transform(self, density: np.ndarray) -> np.ndarray:
        nx, ny, nz = self._padded
        planes = fft.fft(fft.rfft(self._shrunk(self._projections, density[None]), nz), ny, axis=2)
        return fft.fft(whole_lines(self._comm, planes, self._counts[0])[0], nx, axis=0)

    def field(self, transformed: np.ndarray) -> np.ndarray:
        nx, ny, nz = self._counts
        lines = fft.ifft(self._kernel * transformed, axis=0, overwrite_x=True)[None, :nx]
        planes = fft.ifft(own_planes(self._comm, lines, self._waves), axis=2, overwrite_x=True)
        on_grid = fft.irfft(planes[:, :, :ny], self._padded[2])[..., :nz]
        return along_all(self._comm, [m.transposed for m in self._projections], on_grid)[0]

    def pairing(self, first: np.ndarray, second: np.ndarray) -> float:
        products = np.einsum("ij,ij->j", (self._kernel * first).view(float), second.view(float))
        return float(total(self._comm, products @ np.repeat(self._copies, 2)))

    def _shrunk(self, matrices: Sequence[AxisMatrix], array: np.ndarray) -> np.ndarray:
        """Along x last, so that the ranks swap the smaller array."""
        return along_x(self._comm, matrices[:1], along_rest(matrices[1:], array))[0]
