"""A product of quadrature rules, and the way of an array to its points and back."""

from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import even_share
from gpfem.linalg.precision import BothPrecisions
from gpfem.spaces.tensor.axes import AxisRule
from gpfem.spaces.tensor.products import AxisMatrix, along_rest, along_x

# Work arrays of this many points stay in the processor's cache.
_POINTS_PER_BATCH = 24_000
_DOUBLE = np.empty(0)


class TensorRule:
    """The product of one quadrature rule for each axis, with its x planes shared among the ranks.

    A batch is a slice of this rank's planes. A derivative is 0 for the value, and k + 1 for the
    derivative along axis k. Nothing here is collective.
    """

    def __init__(self, comm: MPI.Comm, axes: Sequence[AxisRule]) -> None:
        self.comm = comm
        self.axes = axes
        self.planes = even_share(comm, len(axes[0].points))
        self.shape = (self.planes.stop - self.planes.start, *(len(a.points) for a in axes[1:]))
        step = max(1, _POINTS_PER_BATCH // prod(self.shape[1:]))
        # A rank without planes has one empty batch, since work on the first batch is collective.
        self.batches = [slice(k, k + step) for k in range(0, max(self.shape[0], 1), step)]

    def spread(self, axis: int, values: np.ndarray, batch: slice) -> np.ndarray:
        """Values at all the points of one axis, cut and shaped to broadcast over a batch."""
        own = values[self.planes][batch] if axis == 0 else values
        return own.reshape([-1 if k == axis else 1 for k in range(len(self.axes))])

    def weights(self, batch: slice, like: np.ndarray = _DOUBLE) -> np.ndarray:
        """The weights of a batch's points as [x, y, z], in the precision of an array."""
        along_x = self.spread(0, self.axes[0].weights, batch).astype(like.dtype)
        return along_x * self._plane_weights.like(like)

    def integral(self, values: np.ndarray | float, batch: slice) -> float:
        """The weighted sum over one batch of values that broadcast over its points."""
        x_weights = self.axes[0].weights[self.planes][batch]
        shape = len(x_weights), *self.shape[1:]
        full = np.asarray(values) if np.shape(values) == shape else np.broadcast_to(values, shape)
        plane_weights = self._plane_weights.like(full).ravel()
        return x_weights @ (full.reshape(len(x_weights), len(plane_weights)) @ plane_weights)

    @cached_property
    def _plane_weights(self) -> BothPrecisions:
        """The product of the weights along y and z; in 1D the number 1."""
        lines = [axis.weights for axis in self.axes[1:]]
        return BothPrecisions(reduce(np.multiply.outer, lines, np.ones(())))

    def matrices(self, derivative: int) -> list[AxisMatrix]:
        """One matrix for each axis, which together take nodal values to that derivative's."""
        return [axis.to_points[1 if derivative == k + 1 else 0] for k, axis in enumerate(self.axes)]


class AtPoints:
    """Evaluates a nodal array and its derivatives at a rule's points, a batch at a time."""

    def __init__(self, rule: TensorRule, array: np.ndarray) -> None:
        self._rule = rule
        self._array = array
        self._after_x: dict[AxisMatrix, np.ndarray] = {}
        self._batch: slice | None = None
        self._on_batch: dict[int, np.ndarray] = {}

    def __call__(self, batch: slice, derivative: int) -> np.ndarray:
        """The values or a derivative on a batch, as [real component, x, y, z].

        The product along x is made for all batches at once, so the first batch is collective.
        """
        if batch is not self._batch:
            self._batch = batch
            self._on_batch = {}
        if derivative not in self._on_batch:
            first, *rest = self._rule.matrices(derivative)
            if first not in self._after_x:
                self._after_x[first] = along_x(self._rule.comm, [first], self._array)[0]
            self._on_batch[derivative] = along_rest(rest, self._after_x[first][:, batch])
        return self._on_batch[derivative]


class AtNodes:
    """Sums weighted values at a rule's points against the test functions, a batch at a time.

    This assembles a linear form, and is the transpose of `AtPoints`.
    """

    def __init__(self, rule: TensorRule) -> None:
        self._rule = rule
        self._before_x: dict[int, list[np.ndarray]] = {}

    def add(self, derivative: int, weighted: np.ndarray) -> None:
        """Add the next batch of what multiplies that derivative of the test function.

        The batches must come in order. Not collective.
        """
        rest = [matrix.transposed for matrix in self._rule.matrices(derivative)[1:]]
        self._before_x.setdefault(derivative, []).append(along_rest(rest, weighted))

    def parts(self) -> list[np.ndarray]:
        """One nodal array for each derivative that was added; the linear form is their sum."""
        parts = []
        for derivative, batches in self._before_x.items():
            planes = np.concatenate(batches, axis=1) if len(batches) > 1 else batches[0]
            first = self._rule.matrices(derivative)[0]
            parts += along_x(self._rule.comm, [first.transposed], planes)
        return parts
