"""A product of quadrature rules, and the way of an array to its points and back."""

from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import even_share
from gpfem.spaces.tensor.axes import AxisRule
from gpfem.spaces.tensor.products import AxisMatrix, along_rest, along_x

# Work arrays of this many points stay in the processor's cache.
_POINTS_PER_BATCH = 24_000


class TensorRule:
    """A batch is a run of this rank's x planes. A derivative is 0, or k + 1 along axis k."""

    def __init__(self, comm: MPI.Comm, axes: Sequence[AxisRule]) -> None:
        self.comm, self.axes = comm, axes
        self.planes = even_share(comm, len(axes[0].points))
        self.shape = (self.planes.stop - self.planes.start, *(len(a.points) for a in axes[1:]))
        step = max(1, _POINTS_PER_BATCH // prod(self.shape[1:]))
        # Never none, since the first batch communicates.
        self.batches = [slice(k, k + step) for k in range(0, max(self.shape[0], 1), step)]
        self._tables = [[AxisMatrix(table) for table in axis.tables] for axis in axes]

    def spread(self, axis: int, values: np.ndarray, batch: slice) -> np.ndarray:
        """Values along one axis, shaped to broadcast over a batch."""
        own = values[self.planes][batch] if axis == 0 else values
        return own.reshape([-1 if k == axis else 1 for k in range(len(self.axes))])

    def weights(self, batch: slice) -> np.ndarray:
        return self.spread(0, self.axes[0].weights, batch) * self._plane_weights

    def integral(self, values: np.ndarray | float, batch: slice) -> float:
        along = self.axes[0].weights[self.planes][batch]
        full = np.broadcast_to(values, (len(along), *self.shape[1:]))
        return along @ (
            full.reshape(len(along), self._plane_weights.size) @ self._plane_weights.ravel()
        )

    @cached_property
    def _plane_weights(self) -> np.ndarray:
        return reduce(np.multiply.outer, [axis.weights for axis in self.axes[1:]], np.ones(()))

    def matrices(self, derivative: int) -> list[AxisMatrix]:
        return [tables[derivative == axis + 1] for axis, tables in enumerate(self._tables)]


class AtPoints:
    """A nodal array at a rule's points, a batch at a time."""

    def __init__(self, rule: TensorRule, array: np.ndarray) -> None:
        self._rule, self._array = rule, array
        self._planes: dict[AxisMatrix, np.ndarray] = {}
        self._batch: slice | None = None
        self._values: dict[int, np.ndarray] = {}

    def __call__(self, batch: slice, derivative: int) -> np.ndarray:
        if batch is not self._batch:
            self._batch, self._values = batch, {}
        if derivative not in self._values:
            first, *rest = self._rule.matrices(derivative)
            if first not in self._planes:
                [self._planes[first]] = along_x(self._rule.comm, [first], self._array)
            self._values[derivative] = along_rest(rest, self._planes[first][:, batch])
        return self._values[derivative]


class AtNodes:
    """The transpose of `AtPoints`: it sums the batches of a linear form."""

    def __init__(self, rule: TensorRule) -> None:
        self._rule = rule
        self._planes: dict[int, list[np.ndarray]] = {}

    def add(self, derivative: int, weighted: np.ndarray) -> None:
        """The next batch."""
        rest = [matrix.transposed for matrix in self._rule.matrices(derivative)[1:]]
        self._planes.setdefault(derivative, []).append(along_rest(rest, weighted))

    def parts(self) -> list[np.ndarray]:
        rule, parts = self._rule, []
        for derivative, batches in self._planes.items():
            planes = np.concatenate(batches, axis=1) if len(batches) > 1 else batches[0]
            parts += along_x(rule.comm, [rule.matrices(derivative)[0].transposed], planes)
        return parts
