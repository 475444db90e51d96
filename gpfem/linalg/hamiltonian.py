"""The eigenvalues of least size in Az = κBz, for a symmetric A and a skew B, with no linear solve.

This is a block Davidson method, as LOBPCG is, whose basis is SLEPc's. Projecting both sides on one
real basis keeps their symmetries. So the Ritz values come in pairs ±κ, and err by the square of
their residuals. SLEPc's own Davidson method projects obliquely, and stalls on the modes of a vortex
ring. Everything is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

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
# Once the wanted pairs have converged, the spare ones get at most so many more iterations.
_MOST_FOR_SPARES = 30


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
        """The `count` least pairs to the tolerance, and up to as many as there are `starts`.

        Of two conjugates, which count as two, only the one above the real axis is returned.
        """
        with self.vectors.scope() as scope:
            search = _Search(self, scope, len(starts))
            search.extend(starts)
            iterations_for_spares = 0
            for _ in range(most_iterations):
                values, factors, pairings = search.ritz_pairs()
                is_wanted = _places(values) < count
                allowed = np.where(is_wanted, 1, _SPARE_SLACK) * tolerance
                errors, corrections = search.corrections(values, factors, pairings, _AIM * allowed)
                is_met = errors <= allowed
                if is_met[is_wanted].all():
                    iterations_for_spares += 1
                    if is_met.all() or iterations_for_spares > _MOST_FOR_SPARES:
                        pairs = map(RitzPair, values, search.ritz_vectors(factors), errors)
                        return list(compress(pairs, is_met))
                search.make_room(factors, len(corrections))
                search.extend(corrections)
        raise SolverError(
            f"the eigensolver did not converge in {most_iterations} iterations: its largest error "
            f"is {errors[is_wanted].max() / tolerance:.2g} times what is allowed"
        )


class _Search:
    """An orthonormal basis, its images under A, and the pencil on it."""

    def __init__(self, pencil: HamiltonianPencil, scope: Vectors, block: int) -> None:
        self._pencil = pencil
        self._scope = scope
        self._block = block
        # A complex pair at the end of a block takes one more vector.
        self._room = _BLOCKS * (block + 1)
        self._basis = Basis(scope, self._room)
        self._images = Basis(scope, self._room)
        self._work = Basis(scope, block + 1)
        self._left = self._right = np.zeros((0, 0))
        self._last_ritz = np.zeros((0, 0))
        """The span of the last step's Ritz vectors, as factors of the basis."""

    def extend(self, vectors: Sequence[np.ndarray]) -> None:
        basis, work, pencil = self._basis, self._work, self._pencil
        work.replace(vector / np.sqrt(self._scope.dot(vector, vector)) for vector in vectors)
        work.orthonormalise_against(basis)
        new = range(basis.size, basis.size + work.size)
        if not new:
            return
        basis.append(work[k] for k in range(work.size))
        work.replace(heartbeat.beating(pencil.left, "eigensolver")(basis[k]) for k in new)
        self._images.append(work[k] for k in range(work.size))
        self._left = _bordered(self._left, basis.products(work), sign=1)
        work.replace(pencil.right(basis[k]) for k in new)
        self._right = _bordered(self._right, basis.products(work), sign=-1)

    def ritz_pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A block's values, with one of each two conjugates.

        Also their vectors' factors, as columns, and how strongly B pairs each with another.
        """
        # All ranks must take the same eigenvectors, whatever their round-off.
        values, factors = self._scope.comm.bcast(eig(self._left, self._right))
        factors = factors / np.linalg.norm(factors, axis=0)
        order = np.argsort(np.abs(values), kind="stable")
        order = order[np.isfinite(values[order]) & (values[order].imag >= 0)]
        least = order[_places(values[order]) < self._block]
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
        work.combine(self._basis, span)
        rights = np.array([pencil.right(work[k]) for k in range(work.size)])
        work.combine(self._images, span)
        lefts = np.array([work[k] for k in range(work.size)])

        errors, corrections = np.zeros(len(values)), []
        for k, (value, own) in enumerate(zip(values, factors.T @ span, strict=True)):
            heartbeat.beat("eigensolver")
            parts = [np.real, np.imag] if value.imag else [np.real]
            residuals = [part(own) @ lefts - part(value * own) @ rights for part in parts]
            directions = [pencil.precondition(residual) for residual in residuals]
            square = sum(map(self._scope.dot, residuals, directions))
            errors[k] = _PRECONDITIONER_SLACK * abs(square) / pairings[k]
            if errors[k] > aims[k]:
                corrections += directions
        return errors, corrections

    def make_room(self, factors: np.ndarray, wanted: int) -> None:
        """Restart if so many more vectors do not fit beside the basis, given its Ritz `factors`."""
        ritz, size = _real_span(factors), self._basis.size
        # Without the negative curvatures, false Ritz values near 0 would come and go.
        curvatures, directions = self._scope.comm.bcast(np.linalg.eigh(self._left))
        negative = directions[:, curvatures < 0]
        if size + wanted > self._room + negative.shape[1]:
            last = np.pad(self._last_ritz, [(0, size - len(self._last_ritz)), (0, 0)])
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


def _places(values: np.ndarray) -> np.ndarray:
    """For each value, how many come before it, if each complex one has a conjugate beside it."""
    counts = np.where(values.imag > 0, 2, 1)
    return np.cumsum(counts) - counts


def _real_span(factors: np.ndarray) -> np.ndarray:
    """Orthonormal real columns that span these columns and their conjugates."""
    is_complex = np.any(factors.imag, axis=0)
    return np.linalg.qr(np.c_[factors.real, factors.imag[:, is_complex]])[0]


def _bordered(matrix: np.ndarray, columns: np.ndarray, sign: int) -> np.ndarray:
    """A symmetric or, for the sign −1, a skew matrix with further columns and their rows."""
    old = len(matrix)
    corner = (columns[old:] + sign * columns[old:].T) / 2
    return np.block([[matrix, columns[:old]], [sign * columns[:old].T, corner]])
