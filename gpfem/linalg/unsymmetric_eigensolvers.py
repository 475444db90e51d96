"""Eigenpairs of real problems without symmetry on a subspace, by SLEPc."""

from collections.abc import Sequence

import numpy as np
from slepc4py import SLEPc

from gpfem.linalg import heartbeat
from gpfem.linalg.eps import new_eps, run_eps, use_inverse
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Map, Vectors

type ComplexPair = tuple[complex, np.ndarray]
"""An eigenvalue, and this rank's part of its complex eigenvector."""

# Beyond twice the wanted vectors, the Krylov basis of `dominant_subspace`.
_SPARE_FOR_DOMINANT = 20
# Eigenvalues that agree to this relative difference are copies of one. It also tells which are 0.
_UNSYMMETRIC_TIE = 1e-8
# Beyond the wanted vectors, Davidson's method keeps so many Ritz vectors at a restart,
_DAVIDSON_KEPT = 4
# and its basis grows by so many until the next. Each takes four vectors of memory.
_DAVIDSON_GROWTH = 8
# A step adds the real and the imaginary part of one residual.
_PAIR = 2


def dominant_subspace(operator: Map, subspace: Subspace, size: int, tolerance: float) -> np.ndarray:
    """Orthonormal rows that span the invariant subspace of an operator's largest eigenvalues.

    The operator need not be symmetric. The rows hold at least `size` eigenvalues, with every copy:
    the search is repeated away from what is known, until it finds only smaller ones.
    """
    basis: list[np.ndarray] = []
    magnitudes: list[float] = []
    while len(basis) < subspace.dimension:
        with subspace.vectors.scope() as scope:
            eps = new_eps(scope, tolerance, heartbeat.beating(operator, "eigensolver"))
            wanted = min(max(size - len(basis), 2), subspace.dimension - len(basis))
            room = scope.unknowns - len(basis)
            eps.setDimensions(wanted, min(2 * wanted + _SPARE_FOR_DOMINANT, room))
            run_eps(eps, scope, wanted, basis, [operator(scope.random(len(basis)))])
            new = np.abs([eps.getEigenvalue(k) for k in range(eps.getConverged())])
            # The normals of the subspace are eigenvectors too, with eigenvalue 0.
            new = new[new > _UNSYMMETRIC_TIE * max([*magnitudes, *new])]
            invariant = [scope.keep(vec) for vec in eps.getInvariantSubspace()]
            basis += [vec.array_r.copy() for vec in invariant[: len(new)]]
        if not len(new):
            break
        if len(magnitudes) >= size:
            least_wanted = sorted(magnitudes)[-size]
            if new.max() <= least_wanted * (1 + _UNSYMMETRIC_TIE):
                break
        magnitudes += list(new)
    return np.array(basis)


def nearest_pairs(
    left: Map,
    right: Map,
    precondition: Map,
    vectors: Vectors,
    target: float,
    count: int,
    tolerance: float,
    starts: Sequence[np.ndarray],
    most_iterations: int,
) -> list[ComplexPair]:
    """At least `count` pairs with left z = κ right z, whose κ are nearest the `target`.

    This is the generalised Davidson method, which needs no solve, from the span of the `starts`.
    The `tolerance` on the residual is absolute. The target must be no eigenvalue, or else the pairs
    that converge first are not deflated from the others, which then come out wrong.
    """
    with vectors.scope() as scope:
        eps = new_eps(scope, tolerance, left, right)
        eps.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
        eps.setType("gd")
        eps.setTarget(target)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setExtraction(SLEPc.EPS.Extraction.HARMONIC)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setTolerances(max_it=most_iterations)
        kept = max(count + _DAVIDSON_KEPT, len(starts))
        size = kept + _DAVIDSON_GROWTH
        eps.setDimensions(count, size + count, size)
        eps.setGDBlockSize(_PAIR)
        eps.setGDRestart(kept, _PAIR)
        eps.setGDInitialSize(len(starts))
        eps.getST().setType("precond")
        use_inverse(eps, precondition)
        run_eps(eps, scope, count, [], starts)
        real, imaginary = scope.vec(), scope.vec()
        pairs = []
        for k in range(eps.getConverged()):
            value = eps.getEigenpair(k, real, imaginary)
            pairs.append((complex(value), real.array_r + 1j * imaginary.array_r))
        return pairs
