"""An approximate inverse of (−i∇ − A)²/m + c(x) on a coarse grid, for a rotating cloud.

Its soft modes carry the local momentum A, which at the rim is far larger than any other. An inverse
of −Δ takes them for stiff, and a descent needs three times the steps. This one is

    W exp(−(−i∇ − A)²/mα) W + a little of the inverse diagonal,    W² = 1/(α + c).

Along one axis a change of gauge removes A, so the heat kernel is split by axes: half of x, then
the others, then the other half. An inverse would not do in its place. The changes of gauge fold the
shortest waves back among long ones, which only a Gaussian damps enough.
"""

from functools import cached_property, lru_cache, partial

import numpy as np

from gpfem.linalg.mpi import anywhere
from gpfem.linalg.precision import BothPrecisions, to_single
from gpfem.linalg.vectors import Map
from gpfem.spaces.tensor.laplacian import Laplacian
from gpfem.spaces.tensor.layout import TensorLayout
from gpfem.spaces.tensor.products import AxisMatrix, along_rest, along_x
from gpfem.spaces.tensor.schrodinger import Schrodinger

# The weight of the inverse diagonal, which serves the short waves. From 0.03 to 0.3 all do as well.
_OF_DIAGONAL = 0.1
# It serves them poorly once the diagonal of −Δ/m is so many times α.
_FINEST = 100
# A heat kernel's entries below this part of its largest are dropped, which leaves a narrow band.
_NEGLIGIBLE = 1e-4
# Relative to A, so small a part along z, or change along z, costs no steps.
_OUT_OF_PLANE = 1e-4
# Times are rounded to powers of this, so that all the starts of a search share a few kernels.
_TIME_RATIO = 2**0.25
_KEPT_TIMES = 4


class HeatKernels:
    """Makes that inverse for any operator on one grid. Collective."""

    def __init__(self, layout: TensorLayout, laplacian: Laplacian) -> None:
        self._layout = layout
        self._laplacian = laplacian
        self._along_axes = lru_cache(_KEPT_TIMES)(partial(_along_axes, laplacian))

    @cached_property
    def _integrals(self) -> list[AxisMatrix]:
        return [AxisMatrix(_running_integral(axis.nodes)) for axis in self._layout.axes[:2]]

    @cached_property
    def _slopes(self) -> list[AxisMatrix]:
        return [AxisMatrix(_differences(axis.nodes)) for axis in self._layout.axes[:2]]

    def inverse(self, components: list[Schrodinger]) -> Map | None:
        """The inverse on vectors; None unless it suits the grid and every component's field."""
        plane = self._layout.axes[:2]
        # At a periodic end a change of gauge would jump.
        if len(plane) < 2 or any(axis.periodic or len(axis.nodes) < 2 for axis in plane):
            return None
        inverses = list(filter(None, map(self._for_one, components)))
        if len(inverses) < len(components):
            return None
        shape = *self._layout.array_shape[1:], len(components)

        def inverse(form: np.ndarray) -> np.ndarray:
            values = form.view(np.result_type(form, 1j)).reshape(shape)
            images = [of_one(values[..., j]) for j, of_one in enumerate(inverses)]
            joined = images[0] if len(images) == 1 else np.stack(images, axis=-1)
            return joined.view(form.dtype).ravel()

        return inverse

    def _for_one(self, operator: Schrodinger) -> "_Inverse | None":
        layout, laplacian, stiffness = self._layout, self._laplacian, operator.stiffness
        gauge = operator.gauge_field()
        if gauge is None or anywhere(layout.comm, not _is_about_z(gauge)):
            return None
        c = operator.potential - stiffness * (gauge**2).sum(axis=0)
        curl = self._along(0, self._slopes, gauge[1]) - self._along(1, self._slopes, gauge[0])
        # The lowest Landau level lies at the strength of the field.
        alpha = operator.size_in_cloud(c) + stiffness * operator.size_in_cloud(curl)
        alpha += stiffness * laplacian.lowest
        if stiffness * laplacian.largest_diagonal > _FINEST * alpha:
            return None
        in_x, in_y = (self._along(k, self._integrals, gauge[k]) for k in range(2))
        # Each half along x takes forms to functions, so a mass matrix lies between the two.
        root_mass = np.sqrt(laplacian.masses[0][layout.planes]).reshape(-1, *[1] * (c.ndim - 1))
        diagonal = alpha + np.maximum(operator.potential, 0)
        diagonal += stiffness * laplacian.diagonal_over_mass
        return _Inverse(
            layout,
            self._along_axes(round(np.emath.logn(_TIME_RATIO, stiffness / alpha))),
            to_x_gauge=_phase_factor(-in_x) / np.sqrt(alpha + np.maximum(c, 0)),
            to_y_gauge=_phase_factor(in_x - in_y) * root_mass,
            for_short_waves=_OF_DIAGONAL / (diagonal * laplacian.mass_diagonal),
        )

    def _along(self, axis: int, matrices: list[AxisMatrix], field: np.ndarray) -> np.ndarray:
        """A field [x, y, z] times the matrix of x or of y, along that axis."""
        if axis == 0:
            return along_x(self._layout.comm, matrices[:1], field[None])[0][0]
        return matrices[1].along(1, field)


class _Inverse:
    """The inverse for one component. It is called with complex values [x, y, z]. Collective."""

    def __init__(
        self,
        layout: TensorLayout,
        kernels: list[AxisMatrix],
        to_x_gauge: np.ndarray,
        to_y_gauge: np.ndarray,
        for_short_waves: np.ndarray,
    ) -> None:
        """The first factor leads to the gauge with no A along x, and the next on to that for y."""
        self._comm = layout.comm
        self._kernels = kernels
        factors = [to_x_gauge, to_y_gauge, to_y_gauge.conj(), to_x_gauge.conj(), for_short_waves]
        self._factors = BothPrecisions(np.array(factors).view(float))

    def __call__(self, form: np.ndarray) -> np.ndarray:
        factors = self._factors.like(form.real).view(form.dtype)
        to_x_gauge, to_y_gauge, from_y_gauge, from_x_gauge, for_short_waves = factors
        values = self._half_along_x(to_x_gauge * form)
        values *= to_y_gauge
        values = along_rest(self._kernels[1:], _as_reals(values))[0].view(form.dtype)
        values *= from_y_gauge
        values = self._half_along_x(values)
        values *= from_x_gauge
        values += for_short_waves * form
        return values

    def _half_along_x(self, values: np.ndarray) -> np.ndarray:
        return along_x(self._comm, self._kernels[:1], _as_reals(values))[0][0].view(values.dtype)


def _phase_factor(phases: np.ndarray) -> np.ndarray:
    """exp(i × phases) to six digits, which takes a tenth of the time."""
    rounded = to_single(phases)
    return np.cos(rounded) + 1j * np.sin(rounded)


def _is_about_z(gauge: np.ndarray) -> bool:
    """Whether A lies in the plane and is the same at all heights, so that z needs no gauge."""
    if len(gauge) == 2:
        return True
    allowed = _OUT_OF_PLANE * abs(gauge).max(initial=0)
    return bool(np.all(abs(gauge[2]) <= allowed) and np.all(np.ptp(gauge, axis=-1) <= allowed))


def _along_axes(laplacian: Laplacian, power: int) -> list[AxisMatrix]:
    """The kernel along each axis after the time `_TIME_RATIO`^power; along x after half of it.

    The last acts on real and imaginary parts in turn, as a complex array holds them.
    """
    kernels = []
    for k, (modes, values) in enumerate(zip(laplacian.modes, laplacian.along_axes, strict=True)):
        time = _TIME_RATIO**power / (2 if k == 0 else 1)
        kernel = modes.dense * np.exp(-time * values) @ modes.dense.T
        sizes = np.sqrt(kernel.diagonal())
        kernels.append(np.where(abs(kernel) > _NEGLIGIBLE * np.outer(sizes, sizes), kernel, 0))
    kernels[-1] = np.kron(kernels[-1], np.eye(2))
    return list(map(AxisMatrix, kernels))


def _as_reals(values: np.ndarray) -> np.ndarray:
    """Complex values as one real component, with a last axis of twice the length."""
    return values.view(values.real.dtype)[None]


def _differences(nodes: np.ndarray) -> np.ndarray:
    """The matrix from values to their slopes at the nodes."""
    return np.asarray(np.gradient(np.eye(len(nodes)), nodes, axis=0))


def _running_integral(nodes: np.ndarray) -> np.ndarray:
    """The matrix from values to their integral up to each node, by the trapezoidal rule."""
    unit = np.eye(len(nodes))
    pieces = np.diff(nodes)[:, None] * (unit[1:] + unit[:-1]) / 2
    return np.vstack([0 * nodes, pieces.cumsum(axis=0)])
