"""E″ − λ at a state of one component on a Fourier grid, without the directions of norm and phase.

Up to a factor 2 it is Kv = (H − μ)v + u δW, where δW is the change of the mean field when the
density changes by 2 Re(ūv). K is linear over the reals only, so SciPy gets each complex field as a
real vector of twice the length.
"""

from collections.abc import Callable

import numpy as np
from eigenvalues import lowest_eigenvalues
from fourier import FourierGrid
from scipy.sparse.linalg import LinearOperator, minres


def as_vector(field: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(field, complex).ravel().view(float)


class Hessian:
    def __init__(self, grid: FourierGrid, u: np.ndarray) -> None:
        if len(u) > 1 or grid.model.local_terms:
            raise NotImplementedError("the Hessian covers one component, with no local terms")
        self.grid, self.u = grid, u
        _, self.mu, _ = grid.evaluate(u)
        self.mean_field = grid.pair_field(abs(u) ** 2) + grid.model.lhy * abs(u) ** 3
        self.lhy_slope = 1.5 * grid.model.lhy * abs(u)
        self.matrix = self.operator(self._action, along_state=1)
        self.preconditioner = self.operator(lambda v: grid.precondition(v, self.mu))

    def _action(self, v: np.ndarray) -> np.ndarray:
        density_change = 2 * (self.u.conj() * v).real
        field_change = self.grid.pair_field(density_change) + self.lhy_slope * density_change
        return self.grid.linear_action(v) + (self.mean_field - self.mu) * v + field_change * self.u

    def _along_state(self, v: np.ndarray) -> np.ndarray:
        return self.grid.volume * np.vdot(self.u, v) * self.u

    def as_field(self, vector: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(vector, float).ravel().view(complex).reshape(self.u.shape)

    def operator(
        self, action: Callable[[np.ndarray], np.ndarray], along_state: float = 0
    ) -> LinearOperator:
        """The action on fields orthogonal to u and iu. Those two get the eigenvalue given."""

        def matvec(vector: np.ndarray) -> np.ndarray:
            v = self.as_field(vector)
            parallel = self._along_state(v)
            image = action(v - parallel)
            return as_vector(image - self._along_state(image) + along_state * parallel)

        return LinearOperator((2 * self.u.size,) * 2, matvec, dtype=float)

    def solve(self, v: np.ndarray) -> np.ndarray:
        """K⁻¹v, by MINRES since K is indefinite at an excited state."""
        solution, failed = minres(self.matrix, as_vector(v), M=self.preconditioner, rtol=1e-13)
        if failed:
            raise RuntimeError("MINRES did not converge")
        return self.as_field(solution)

    def random_vectors(self, count: int) -> np.ndarray:
        """Smooth columns with no symmetry, which would hide modes from an eigensolver."""
        noise = np.random.default_rng(0).normal(size=(2 * self.u.size, count))
        return self.preconditioner @ (np.repeat(abs(self.u), 2)[:, None] * noise)

    def index(self) -> int:
        """The number of negative eigenvalues."""
        values = lowest_eigenvalues(self.matrix, self.random_vectors(10), self.preconditioner, 1e-4)
        if values[-1] < 0:
            raise RuntimeError("the index exceeds the number of eigenvalues computed")
        return int(np.sum(values < 0))
