"""P1 on a small square, assembled densely with no code of gpfem's, as a check on it."""

from itertools import product

import numpy as np


class DenseP1:
    """Vectors hold all real parts, then all imaginary parts, of the inner nodes."""

    def __init__(self, half_width, cells):
        h = 2 * half_width / cells
        line = np.linspace(-half_width, half_width, cells + 1)[1:-1]
        self.nodes = np.array(list(product(line, line)))
        # A Gauss rule on the square, collapsed onto the triangle under the diagonal and mirrored.
        t, w = np.polynomial.legendre.leggauss(4)
        s, t = (a.ravel() for a in np.meshgrid((t + 1) / 2, (t + 1) / 2))
        lower, weights = np.stack([s, s * t], axis=1), np.outer(w, w).ravel() / 4 * s * h**2
        corners = np.array(list(product(range(cells), repeat=2)))
        self.points = (
            h * (corners[:, None] + np.vstack([lower, lower[:, ::-1]])).reshape(-1, 2) - half_width
        )
        self.weights = np.tile(weights, 2 * cells**2)

        def hats(points):
            x, y = np.moveaxis((points[:, None] - self.nodes) / h, 2, 0)
            return np.maximum(0, 1 - np.max([abs(x), abs(y), abs(x - y)], axis=0))

        self.hats = hats(self.points)
        self.dx, self.dy = (
            (hats(self.points + step) - hats(self.points - step)) / (2e-3 * h)
            for step in 1e-3 * h * np.eye(2)
        )

    def integral(self, weight, test=None, trial=None):
        test, trial = (self.hats if table is None else table for table in (test, trial))
        return test.T @ ((self.weights * weight)[:, None] * trial)

    def operators(self, potential, beta, omega, u):
        """M, A_|u| and E''(u) in the henning convention, for complex nodal values u."""
        x, y = self.points.T
        values = self.hats @ u
        real = self.integral(potential(x, y) + beta * abs(values) ** 2)
        real += self.integral(1, self.dx, self.dx) + self.integral(1, self.dy, self.dy)
        turn = omega * (self.integral(x, trial=self.dy) - self.integral(y, trial=self.dx))
        linearized = np.block([[real, -turn], [turn, real]])
        parts = values.real, values.imag
        extra = np.block([[self.integral(2 * beta * a * b) for b in parts] for a in parts])
        return np.kron(np.eye(2), self.integral(1)), linearized, linearized + extra
