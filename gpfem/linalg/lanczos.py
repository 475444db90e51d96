"""What conjugate gradients learn of a symmetric form K, when they solve with it for white noise.

White noise has a normal component along every unit vector. While the iteration meets only positive
curvatures, it cannot shrink that along a negative mode. And its coefficients are those of Lanczos's
method, which give the soft modes. Nothing is orthogonalised, so a step costs little beyond K and P.

Everything is collective, and runs in the precision of the noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gpfem.errors import SolverError
from gpfem.linalg import heartbeat
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Map

# The noise is gone at this norm. A mode's component is as small from the start once in 125 times,
# and one with a clearly negative curvature grows exponentially meanwhile.
_GONE = 0.01


@dataclass(frozen=True)
class _Iteration:
    """One step of conjugate gradients."""

    preconditioned: np.ndarray
    """The residual r before the step, times P."""
    square: float
    """r·Pr."""
    direction: np.ndarray
    curvature: float
    """The direction's square in K."""


@dataclass(frozen=True)
class NoiseSolve:
    """The solve of Kx = `noise` on a subspace, with the preconditioner P."""

    form: Map
    precondition: Map
    subspace: Subspace
    noise: np.ndarray
    """Standard normal entries."""

    def negative_direction(self, limit: int) -> np.ndarray | None:
        """A vector on which K is not positive; None if the noise has gone without one.

        Raises if neither happens within `limit` iterations.
        """
        for count, iteration in enumerate(self._iterations()):
            if iteration.curvature <= 0:
                return iteration.direction.astype(float)
            if count == limit:
                raise SolverError(f"no negative curvature was ruled out in {limit} iterations")
        return None

    def ritz_vectors(self, below: float, limit: int) -> tuple[np.ndarray, int]:
        """As rows, the Ritz vectors of PK with values `below` that; and the iterations taken.

        Those are at most `limit`, and each keeps a vector meanwhile.
        """
        basis = np.empty((limit, len(self.noise)), self.noise.dtype)
        squares, curvatures = np.empty((2, limit))
        count = 0
        for step in islice(self._iterations(), limit):
            basis[count], squares[count] = step.preconditioned, step.square
            curvatures[count] = step.curvature
            count += 1
        squares = squares[:count]
        pivots, growths = curvatures[:count] / squares, squares[1:] / squares[:-1]
        diagonal = pivots + np.r_[0, growths * pivots[:-1]]
        tridiagonal = np.diag(diagonal) - np.diag(np.sqrt(growths) * pivots[:-1], -1)
        values, vectors = np.linalg.eigh(tridiagonal)
        weights = vectors[:, values < below].T / np.sqrt(squares)
        return weights.astype(basis.dtype) @ basis[:count], count

    def _iterations(self) -> Iterator[_Iteration]:
        """The steps until the noise is gone. They go on past a negative curvature."""
        subspace, dot = self.subspace, self.subspace.vectors.dot
        residual = subspace.restrict(self.noise)
        direction, last_square = np.zeros_like(residual), np.inf
        while dot(residual, residual) >= _GONE**2:
            heartbeat.beat("eigensolver")
            preconditioned = subspace.project(self.precondition(residual))
            square = dot(residual, preconditioned)
            direction = preconditioned + square / last_square * direction
            image = self.form(direction)
            curvature = dot(image, direction)
            if not (square > 0 and 0 < abs(curvature) < np.inf):
                break
            yield _Iteration(preconditioned, square, direction, curvature)
            residual = subspace.restrict(residual - square / curvature * image)
            last_square = square
        # This also holds for a residual that is not a number.
        if not dot(residual, residual) < _GONE**2:
            raise SolverError("conjugate gradients broke down in the search for soft modes")
