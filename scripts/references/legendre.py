"""A Legendre–Galerkin space on a box, in 1D to 3D.

Polynomials converge exponentially even where the cloud touches the wall, which sines do not.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from problem import Field, Problem
from scipy.linalg import eigh


class Axis:
    """Continuous polynomials on equal pieces, zero at both ends, tabulated at Gauss points."""

    def __init__(self, half_width: float, pieces: int, degree: int) -> None:
        t, weights = leggauss(2 * degree + 1)  # exact for |u|⁴
        radius = half_width / pieces
        centres = radius * (2 * np.arange(pieces) + 1) - half_width
        self.points = (centres[:, None] + radius * t).ravel()
        self.weights = np.tile(radius * weights, pieces)

        # On a piece: a falling hat, the integrals of P₁, P₂, ..., and a rising hat.
        legendre, k = legvander(t, degree), np.arange(1, degree)
        bubbles = (legendre[:, 2:] - legendre[:, :-2]) / (2 * k + 1)
        half = np.full_like(t, 0.5)

        def joined(local: np.ndarray) -> np.ndarray:
            table = np.zeros((pieces, len(t), pieces * degree + 1))
            for piece in range(pieces):
                table[piece, :, piece * degree : (piece + 1) * degree + 1] = local
            return np.vstack(table)[:, 1:-1]

        self.values = joined(np.c_[(1 - t) / 2, bubbles, (1 + t) / 2])
        self.slopes = joined(np.c_[-half, legendre[:, 1:-1], half] / radius)

    def integral(
        self, test: np.ndarray, weight: np.ndarray | float, trial: np.ndarray
    ) -> np.ndarray:
        return (test.T * (self.weights * weight)) @ trial

    def diagonalise(self, potential: np.ndarray) -> np.ndarray:
        """Change to the orthonormal eigenfunctions of −d² + potential. Returns the eigenvalues."""
        operator = self.integral(self.slopes, 1, self.slopes)
        operator += self.integral(self.values, potential, self.values)
        # The inverse problem, since the mass matrix is the ill-conditioned one.
        inverses, modes = eigh(self.integral(self.values, 1, self.values), operator)
        modes /= np.sqrt(inverses)
        self.values, self.slopes = self.values @ modes, self.slopes @ modes
        return 1 / inverses


def _along(axis: int, matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)


def _along_each(matrices: Sequence[np.ndarray], array: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array


class LegendreSpace:
    """A `descent.Space` with an orthonormal basis. V may jump between the pieces."""

    def __init__(self, problem: Problem, degree: int, pieces: int = 1) -> None:
        self.beta, self.omega = (
            problem.to_henning * problem.beta,
            problem.to_henning * problem.omega,
        )
        self.axes = [Axis(half_width, pieces, degree) for half_width in problem.half_widths]
        self.points = np.ix_(*(axis.points for axis in self.axes))
        self.weights = reduce(np.multiply.outer, (axis.weights for axis in self.axes))

        # The basis diagonalises a separable part of V, which makes a good preconditioner.
        potential = np.broadcast_to(problem.potential(*self.points), self.weights.shape)
        self.remainder = problem.to_henning * potential
        levels = []
        for k, axis in enumerate(self.axes):
            others = tuple(j for j in range(len(self.axes)) if j != k)
            profile = self.remainder.min(axis=others, keepdims=True) - self.remainder.min()
            levels.append(axis.diagonalise(profile.ravel()))
            self.remainder = self.remainder - profile
        self.levels = reduce(np.add.outer, levels)
        self.positions = [a.integral(a.values, a.points, a.values) for a in self.axes]
        self.derivatives = [a.integral(a.values, 1, a.slopes) for a in self.axes]

    def project(self, field: Field) -> np.ndarray:
        return self.load(field(*self.points).astype(complex if self.omega else float))

    def at_points(self, u: np.ndarray) -> np.ndarray:
        return _along_each([axis.values for axis in self.axes], u)

    def load(self, values: np.ndarray) -> np.ndarray:
        return _along_each([axis.values.T for axis in self.axes], self.weights * values)

    def mass(self, u: np.ndarray) -> np.ndarray:
        return u

    def a0(self, u: np.ndarray) -> np.ndarray:
        result = self.levels * u + self.load(self.remainder * self.at_points(u))
        if self.omega:
            x_dy = _along(0, self.positions[0], _along(1, self.derivatives[1], u))
            y_dx = _along(1, self.positions[1], _along(0, self.derivatives[0], u))
            result += 1j * self.omega * (x_dy - y_dx)
        return result

    def precondition(self, residual: np.ndarray, eigenvalue: float) -> np.ndarray:
        return residual / (self.levels + abs(eigenvalue))
