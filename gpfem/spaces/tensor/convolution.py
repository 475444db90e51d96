"""The dipolar field of a density on a tensor grid, by a real transform along each axis.

The density is projected onto the waves of an even grid, so its energy errs only by the square of
what is left. The transform is Hartley's, whose functions are cos + sin. As matrices from the grid
to twice as many waves it needs no padding, and for a few hundred points it is faster than an FFT.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import even_share
from gpfem.linalg.precision import BothPrecisions
from gpfem.problem.terms.term import Kernel
from gpfem.spaces.tensor.dipolar_kernel import kernel_factors
from gpfem.spaces.tensor.layout import TensorLayout
from gpfem.spaces.tensor.products import (
    AxisMatrix,
    along_all,
    along_all_x_last,
    along_rest,
    along_x,
)

# So many waves are transformed and back at a time, so that they stay in the processor's cache.
_WAVES_PER_BATCH = 50_000


class EvenConvolution:
    """The convolution with a kernel U of unit strength, on an even grid that is shared along x."""

    def __init__(
        self, comm: MPI.Comm, kernel: Kernel, steps: Sequence[float], counts: Sequence[int]
    ) -> None:
        self._comm = comm
        waves = [2 * count - 1 for count in counts]
        self._forward = [_hartley(count, sign=1) for count in counts]
        own = even_share(comm, waves[0])
        scale = np.prod(steps) / np.prod(waves)
        self._parts: list[tuple[BothPrecisions, list[AxisMatrix]]] = []
        """For each parity, the kernel's factor on each wave, and the way back from the waves."""
        for odd_axes, (x, y, z) in kernel_factors(kernel.axis, steps, counts, waves).items():
            factors = np.tensordot(x[:, own], y[:, :, None] * z[:, None], axes=(0, 0))
            # An odd factor takes cos + sin to i (cos − sin), and such axes come in pairs.
            factors = -factors if odd_axes else factors - 1
            back = [
                _hartley(count, sign=-1 if axis in odd_axes else 1).transposed
                for axis, count in enumerate(counts)
            ]
            self._parts.append((BothPrecisions(scale * factors), back))
        height = max(1, _WAVES_PER_BATCH // (waves[1] * waves[2]))
        self._batches = [slice(k, k + height) for k in range(0, own.stop - own.start, height)]

    def field(self, density: np.ndarray) -> np.ndarray:
        """U ∗ density as [x, y, z], times the volume of a cell."""
        [planes] = along_x(self._comm, self._forward[:1], density[None])
        images = [np.empty_like(planes) for _ in self._parts]
        for batch in self._batches:
            waves = along_rest(self._forward[1:], planes[:, batch])
            for image, (factors, back) in zip(images, self._parts, strict=True):
                image[:, batch] = along_rest(back[1:], factors.like(density)[batch] * waves)
        fields = [
            along_x(self._comm, back[:1], image)[0][0]
            for image, (_, back) in zip(images, self._parts, strict=True)
        ]
        return sum(fields[1:], fields[0])


def _hartley(count: int, sign: int) -> AxisMatrix:
    """cos ± sin as [wave, point], for enough waves that no two points see each other's images."""
    waves = 2 * count - 1
    angles = 2 * np.pi / waves * (np.outer(np.arange(waves), np.arange(count)) % waves)
    return AxisMatrix(np.cos(angles) + sign * np.sin(angles))


class QuadratureConvolution:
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

    def at_points(self, vector: np.ndarray) -> np.ndarray:
        """A vector's values at the quadrature points, as [real component, x, y, z]."""
        return along_all(self._comm, self._to_points, self._layout.as_array(vector))

    def form(self, weighted: np.ndarray) -> np.ndarray:
        """The linear form v ↦ Σ weighted × v over the quadrature points, as a vector."""
        to_nodes = [matrix.transposed for matrix in self._to_points]
        return self._layout.as_vector(along_all_x_last(self._comm, to_nodes, weighted))

    def field(self, density: np.ndarray) -> np.ndarray:
        """U ∗ density at the quadrature points, times their weights."""
        [projected] = along_all_x_last(self._comm, self._projections, density[None])
        on_grid = self._even.field(projected)[None]
        return along_all(self._comm, [m.transposed for m in self._projections], on_grid)[0]
