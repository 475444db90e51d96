"""The dipolar field of a density on a tensor grid, by SciPy's FFT on each rank's slab.

The density is projected onto the waves of an even grid, so its energy errs only by the square of
what is left. The transform is padded one axis at a time, which skips the lines that are all zero.
"""

from collections.abc import Sequence
from math import prod

from mpi4py import MPI

import numpy as np
from scipy import fft

from gpfem.linalg.mpi import even_share, total
from gpfem.problem.terms.term import Kernel
from gpfem.spaces.tensor.dipolar_kernel import kernel_factors
from gpfem.spaces.tensor.layout import TensorLayout
from gpfem.spaces.tensor.products import (
    AxisMatrix,
    along_all,
    along_rest,
    along_x,
    own_planes,
    whole_lines,
)


class EvenConvolution:
    """The convolution with a kernel U of unit strength, on an even grid that is shared along x.

    A transform is [wave along x, this rank's share of the pairs of waves along y and z].
    """

    def __init__(
        self, comm: MPI.Comm, kernel: Kernel, steps: Sequence[float], counts: Sequence[int]
    ) -> None:
        self._comm, self._counts = comm, counts
        self._padded = [fft.next_fast_len(2 * count - 1, real=True) for count in counts]

        # Along z the transform is the real one, which keeps half of the waves.
        self._waves = self._padded[1], self._padded[2] // 2 + 1
        own = even_share(comm, prod(self._waves))
        along_y, along_z = np.unravel_index(np.arange(own.start, own.stop), self._waves)
        x, y, z = kernel_factors(kernel.axis, steps, counts, self._padded)
        self._kernel = np.prod(steps) * (x.T @ (y[:, along_y] * z[:, along_z]) - 1)
        # In Parseval's sum a wave also counts for its missing mirror image, unless it is its own.
        is_own_image = 2 * along_z % self._padded[2] == 0
        self._parseval_weights = np.where(is_own_image, 1, 2) / prod(self._padded)

    def transform(self, density: np.ndarray) -> np.ndarray:
        """The Fourier transform of a density [x, y, z], on the padded grid."""
        nx, ny, nz = self._padded
        planes = fft.fft(fft.rfft(density[None], nz), ny, axis=2)
        [lines] = whole_lines(self._comm, planes, self._counts[0])
        return fft.fft(lines, nx, axis=0)

    def field(self, transformed: np.ndarray) -> np.ndarray:
        """U ∗ density as [x, y, z], times the volume of a cell, from its `transform`."""
        nx, ny, nz = self._counts
        lines = fft.ifft(self._kernel * transformed, axis=0, overwrite_x=True)[None, :nx]
        planes = fft.ifft(own_planes(self._comm, lines, self._waves), axis=2, overwrite_x=True)
        return fft.irfft(planes[0, :, :ny], self._padded[2])[..., :nz]

    def pairing(self, first: np.ndarray, second: np.ndarray) -> float:
        """∫ first × (U ∗ second), from the transforms of two densities, by Parseval's identity."""
        # The real part of a product with a conjugate: real and imaginary parts are columns alike.
        products = np.einsum("ij,ij->j", (self._kernel * first).view(float), second.view(float))
        return float(total(self._comm, products @ np.repeat(self._parseval_weights, 2)))


class FourierConvolution:
    """The same for densities and fields on this rank's points of the rule of some `degree`."""

    def __init__(self, layout: TensorLayout, kernel: Kernel, degree: int) -> None:
        self._layout = layout
        self._comm = layout.comm
        self._to_points = layout.rule(degree).matrices(0)
        even_grids = [along.band_limited(degree) for along in layout.axes]
        steps = [step for step, _ in even_grids]
        self._projections = [AxisMatrix(projection) for _, projection in even_grids]
        counts = [len(projection) for _, projection in even_grids]
        self._even = EvenConvolution(self._comm, kernel, steps, counts)
        self.pairing = self._even.pairing

    def at_points(self, vector: np.ndarray) -> np.ndarray:
        """A vector's values at the quadrature points, as [real component, x, y, z]."""
        return along_all(self._comm, self._to_points, self._layout.as_array(vector))

    def form(self, weighted: np.ndarray) -> np.ndarray:
        """The linear form v ↦ Σ weighted × v over the quadrature points, as a vector."""
        to_nodes = [matrix.transposed for matrix in self._to_points]
        return self._layout.as_vector(self._along_all_x_last(to_nodes, weighted))

    def transform(self, density: np.ndarray) -> np.ndarray:
        """The Fourier transform of the density's projection onto the padded even grid."""
        return self._even.transform(self._along_all_x_last(self._projections, density[None])[0])

    def field(self, transformed: np.ndarray) -> np.ndarray:
        """U ∗ density at the quadrature points, times their weights, from its `transform`."""
        on_grid = self._even.field(transformed)[None]
        return along_all(self._comm, [m.transposed for m in self._projections], on_grid)[0]

    def _along_all_x_last(self, matrices: Sequence[AxisMatrix], array: np.ndarray) -> np.ndarray:
        """Apply a matrix along each axis, x last: these shrink what the ranks then exchange."""
        return along_x(self._comm, matrices[:1], along_rest(matrices[1:], array))[0]
