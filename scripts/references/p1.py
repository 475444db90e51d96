"""P1 elements on n × n squares, each cut along its rising diagonal, with sparse matrices."""

import numpy as np
from numpy.polynomial.legendre import leggauss
from problem import Field, Problem
from scipy import sparse
from scipy.sparse.linalg import splu


class P1Space:
    """A `descent.Space`. A vector holds the complex values at the inner nodes."""

    def __init__(self, problem: Problem, cells: int) -> None:
        self.beta = problem.to_henning * problem.beta
        lines = [np.linspace(-half, half, cells + 1) for half in problem.half_widths]
        nodes = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 2)
        number = np.arange(len(nodes)).reshape(cells + 1, cells + 1)
        inner = number[1:-1, 1:-1].ravel()
        self.nodes = nodes[inner]
        corners = number[:-1, :-1].reshape(-1, 1)
        triangles = np.vstack([corners + np.array([0, side, cells + 2]) for side in (1, cells + 1)])

        # Three Gauss points each way, collapsed onto a triangle, are exact for |u|⁴ and V|u|².
        t, w = leggauss(3)
        a, b = np.repeat((1 + t) / 2, 3), np.tile((1 + t) / 2, 3)
        barycentric = np.c_[1 - a, a * (1 - b), a * b]
        vertices = np.dstack([nodes[triangles], np.ones(triangles.shape)])
        self.weights = np.outer(abs(np.linalg.det(vertices)), np.kron(w, w) * a / 4).ravel()
        x, y = (barycentric @ nodes[triangles]).reshape(-1, 2).T

        def table(local: np.ndarray) -> sparse.csr_array:
            """From nodal values to the quadrature points."""
            entries = np.broadcast_to(local, (len(triangles), len(a), 3)).ravel()
            columns = np.repeat(triangles, len(a), axis=0).ravel()
            return sparse.csr_array((entries, (np.arange(len(entries)) // 3, columns)))[:, inner]

        self.hats = table(barycentric)
        dx, dy = (table(np.linalg.inv(vertices)[:, [axis]]) for axis in (0, 1))
        self.mass_matrix = self.matrix(1)
        self.l3_matrix = -1j * (self.matrix(x, trial=dy) - self.matrix(y, trial=dx))
        trap = self.matrix(problem.potential(x, y)) - problem.omega * self.l3_matrix
        self.a0_matrix = self.matrix(1, dx, dx) + self.matrix(1, dy, dy) + problem.to_henning * trap
        self.a0_factors = splu(self.a0_matrix.tocsc())

    def matrix(
        self,
        weight: np.ndarray | float,
        test: sparse.csr_array | None = None,
        trial: sparse.csr_array | None = None,
    ) -> sparse.csc_array:
        test, trial = (self.hats if table is None else table for table in (test, trial))
        return (test.T @ sparse.diags_array(self.weights * weight) @ trial).tocsc()

    def linearized(self, density: np.ndarray) -> sparse.csc_array:
        """A_|u|."""
        return self.a0_matrix + self.matrix(self.beta * density)

    def interpolate(self, field: Field) -> np.ndarray:
        return field(*self.nodes.T).astype(complex)

    def at_points(self, u: np.ndarray) -> np.ndarray:
        return self.hats @ u

    def load(self, values: np.ndarray) -> np.ndarray:
        return self.hats.T @ (self.weights * values)

    def mass(self, u: np.ndarray) -> np.ndarray:
        return self.mass_matrix @ u

    def a0(self, u: np.ndarray) -> np.ndarray:
        return self.a0_matrix @ u

    def precondition(self, residual: np.ndarray, eigenvalue: float) -> np.ndarray:
        return self.a0_factors.solve(residual)
