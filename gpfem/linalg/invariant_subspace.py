"""An invariant subspace of a real operator without symmetry, by SLEPc's Krylov–Schur method."""

import numpy as np

from gpfem.linalg import heartbeat
from gpfem.linalg.eps import new_eps, run_eps
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Map

# Beyond twice the wanted vectors, the Krylov basis of `dominant_subspace`.
_SPARE_FOR_DOMINANT = 20
# Eigenvalues that agree to this relative difference are copies of one. It also tells which are 0.
_UNSYMMETRIC_TIE = 1e-8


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
