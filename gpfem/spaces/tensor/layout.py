"""How the unknowns of a tensor grid are laid out: as a vector, as an array, and among the ranks."""

from collections.abc import Sequence
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import even_share
from gpfem.linalg.vectors import Vectors
from gpfem.spaces.tensor.axes import Axis
from gpfem.spaces.tensor.rules import TensorRule


class TensorLayout(Vectors):
    """Vectors with some complex components at each node of a product of axes. Not collective.

    A vector runs over [x, y, z, real component], and its array is [real component, x, y, z]. Each
    complex component is two real ones, or only its real part if the functions are real.
    """

    planes: slice
    """This rank's share of the nodes along x."""
    array_shape: tuple[int, ...]
    """The shape of this rank's arrays."""

    def __init__(
        self, comm: MPI.Comm, components: int, axes: Sequence[Axis], is_real: bool = False
    ) -> None:
        self.components = components
        self.is_real = is_real
        width = components if is_real else 2 * components
        self.axes = axes
        counts = [len(axis.nodes) for axis in axes]
        self.planes = even_share(comm, counts[0])
        self.array_shape = (width, self.planes.stop - self.planes.start, *counts[1:])
        self._rules: dict[int, TensorRule] = {}
        super().__init__(comm, prod(self.array_shape), width * prod(counts))

    def as_array(self, vector: np.ndarray) -> np.ndarray:
        """The vector's entries as a contiguous array [real component, x, y, z]."""
        by_node = vector.reshape(-1, self.array_shape[0])
        return np.ascontiguousarray(by_node.T).reshape(self.array_shape)

    def by_component(self, vector: np.ndarray) -> np.ndarray:
        """The same array as [component, real or imaginary part, x, y, z]."""
        width, *counts = self.array_shape
        return self.as_array(vector).reshape(self.components, width // self.components, *counts)

    def as_vector(self, array: np.ndarray) -> np.ndarray:
        """The entries of an array [real component, x, y, z] as a vector."""
        if len(array) == 1:
            return array.ravel()
        vector = np.empty(self.size, array.dtype)
        for k, part in enumerate(array):
            vector[k :: len(array)] = part.ravel()
        return vector

    def rule(self, degree: int) -> TensorRule:
        """The product of the axes' quadrature rules of that degree; always the same object."""
        if degree not in self._rules:
            rules = {axis: axis.rule(degree) for axis in set(self.axes)}
            self._rules[degree] = TensorRule(self.comm, [rules[axis] for axis in self.axes])
        return self._rules[degree]
