"""The eigenvalues of least size in Az = κBz, for a symmetric A and a skew B, with no linear solve.

This is a block Davidson method, as LOBPCG is, whose basis is SLEPc's. Projecting both sides on one
real basis keeps their symmetries. So the Ritz values come in pairs ±κ, and err by the square of
their residuals. SLEPc's own Davidson method projects obliquely, and stalls on the modes of a vortex
ring. Everything is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eig, orth

from gpfem.errors import SolverError
from gpfem.linalg import heartbeat
from gpfem.linalg.basis import Basis
from gpfem.linalg.vectors import Map, Vectors

# The factor on an error that is measured through the preconditioner, which underrates soft modes.
_PRECONDITIONER_SLACK = 10
# A spare pair may err so many times more. It has only to show that it belongs beyond the others.
_SPARE_SLACK = 100
# A pair is improved further until its error is this part of the tolerance, as it may rise again.
_AIM = 0.3
# The least pairing of a vector with its partner, over B's size. A symmetry's mode has none.
_LEAST_PAIRING = 1e-4
# Vectors whose span has a relative singular value below this are dependent.
_DEPENDENT = 1e-9
# The basis holds so many blocks: the Ritz vectors, those of the step before, and the corrections.
_BLOCKS = 3
# Beyond these it has room for so many directions of negative curvature.
_MOST_NEGATIVE = 12


@dataclass(frozen=True)
class RitzPair:
    value: complex
    vector: np.ndarray
    """This rank's part of the complex eigenvector."""
    error: float
    """An estimate of the error in the value."""


@dataclass(frozen=True)
class HamiltonianPencil:
    vectors: Vectors
    left: Map
    """A."""
    right: Map
    """B."""
    precondition: Map
    """A definite approximation of the inverse of A."""

    def nearest_pairs(
        self, count: int, starts: Sequence[np.ndarray], tolerance: float, most_iterations: int
    ) -> list[RitzPair]:
        """As many pairs as there are `starts`, the least first, and `count` to the tolerance."""
        block = len(starts)
        allowed = np.where(np.arange(block) < count, 1, _SPARE_SLACK) * tolerance
        with self.vectors.scope() as scope:
            search = _Search(self, scope, block)
            search.extend(starts)
            for _ in range(most_iterations):
                values, factors, pairings = search.ritz_pairs()
                errors, corrections = search.corrections(values, factors, pairings, _AIM * allowed)
                if np.all(errors <= allowed):
                    return list(map(RitzPair, values, search.ritz_vectors(factors), errors))
                search.make_room(factors, len(corrections))
                search.extend(corrections)
        raise SolverError(
            f"the eigensolver found only {np.sum(errors[:count] <= tolerance) // 2} of "
            f"{count // 2} modes in {most_iterations} iterations"
        )


class _Search:
    """An orthonormal basis, its images under A, and the pencil on it."""

    def __init__(self, pencil: HamiltonianPencil, scope: Vectors, block: int) -> None:
        self._pencil = pencil
        self._scope = scope
        self._block = block
        # A complex pair at the end of a block takes one more vector.
        self._capacity = _BLOCKS * (block + 1) + _MOST_NEGATIVE
        self._basis = Basis(scope, self._capacity)
        self._images = Basis(scope, self._capacity)
        self._work = Basis(scope, block + 1)
        self._left = self._right = np.zeros((0, 0))
        self._last_ritz = np.zeros((0, 0))
        """The span of the last step's Ritz vectors, as factors of the basis."""

    def extend(self, vectors: Sequence[np.ndarray]) -> None:
        basis, work, pencil = self._basis, self._work, self._pencil
        old = basis.size
        basis.append(vector / np.sqrt(self._scope.dot(vector, vector)) for vector in vectors)
        basis.orthonormalise(old)
        new = range(old, basis.size)
        work.replace(heartbeat.beating(pencil.left, "eigensolver")(basis[k]) for k in new)
        self._images.append(work[k] for k in range(work.size))
        self._left = _bordered(self._left, basis.products(work), sign=1)
        work.replace(pencil.right(basis[k]) for k in new)
        self._right = _bordered(self._right, basis.products(work), sign=-1)

    def ritz_pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A block's values; their vectors' factors as columns; how strongly B pairs each."""
        # All ranks must take the same eigenvectors, whatever their round-off.
        values, factors = self._scope.comm.bcast(eig(self._left, self._right))
        factors = factors / np.linalg.norm(factors, axis=0)
        least = np.argsort(np.abs(values), kind="stable")[: self._block]
        # The left eigenvector of κ is the right one of −κ, and B pairs a vector with no other.
        pairings = np.linalg.norm(factors.T @ self._right @ factors[:, least], axis=0)
        size = np.abs(self._right).max()
        return values[least], factors[:, least], np.maximum(pairings, _LEAST_PAIRING * size)

    def corrections(
        self, values: np.ndarray, factors: np.ndarray, pairings: np.ndarray, aims: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each pair's error, and the preconditioned residuals of those that miss their aims."""
        pencil, work = self._pencil, self._work
        span = _real_span(factors)
        within = span.T @ factors
        work.combine(self._basis, span)
        rights = np.array([pencil.right(work[k]) for k in range(work.size)])
        work.combine(self._images, span)
        lefts = np.array([work[k] for k in range(work.size)])

        errors, corrections = np.zeros(len(values)), []
        for k, value in enumerate(values):
            heartbeat.beat("eigensolver")
            twins = np.flatnonzero(np.all(factors[:, k].conj() == factors[:, :k].T, axis=1))
            if len(twins):
                errors[k] = errors[twins[0]]
                continue
            parts = [np.real, np.imag] if value.imag else [np.real]
            scaled = value * within[:, k]
            residuals = [part(within[:, k]) @ lefts - part(scaled) @ rights for part in parts]
            own = [pencil.precondition(residual) for residual in residuals]
            square = sum(map(self._scope.dot, residuals, own))
            errors[k] = _PRECONDITIONER_SLACK * abs(square) / pairings[k]
            if errors[k] > aims[k]:
                corrections += own
        return errors, corrections

    def make_room(self, factors: np.ndarray, wanted: int) -> None:
        """Restart if so many more vectors do not fit beside the basis, given its Ritz `factors`."""
        ritz, size = _real_span(factors), self._basis.size
        if size + wanted > self._capacity:
            last = np.pad(self._last_ritz, [(0, size - len(self._last_ritz)), (0, 0)])
            # Without the negative curvatures, false Ritz values near 0 would come and go.
            curvatures, directions = np.linalg.eigh(self._left)
            negative = directions[:, curvatures < 0][:, :_MOST_NEGATIVE]
            kept = self._scope.comm.bcast(orth(np.c_[ritz, last, negative], _DEPENDENT))
            self._basis.shrink(kept)
            self._images.shrink(kept)
            self._left, self._right = (kept.T @ side @ kept for side in (self._left, self._right))
            ritz = kept.T @ ritz
        self._last_ritz = ritz

    def ritz_vectors(self, factors: np.ndarray) -> list[np.ndarray]:
        span = _real_span(factors)
        self._work.combine(self._basis, span)
        parts = np.array([self._work[k] for k in range(self._work.size)])
        return [own.real @ parts + 1j * (own.imag @ parts) for own in factors.T @ span]


def _real_span(factors: np.ndarray) -> np.ndarray:
    """Orthonormal real columns that span a block's complex ones. At most one has no conjugate."""
    vectors, _, _ = np.linalg.svd(np.c_[factors.real, factors.imag], full_matrices=False)
    return vectors[:, : factors.shape[1] + 1]


def _bordered(matrix: np.ndarray, columns: np.ndarray, sign: int) -> np.ndarray:
    """A symmetric or, for the sign −1, a skew matrix with further columns and their rows."""
    old = len(matrix)
    corner = (columns[old:] + sign * columns[old:].T) / 2
    return np.block([[matrix, columns[:old]], [sign * columns[:old].T, corner]])
