"""SciPy's LOBPCG, with a failure to converge as an error."""

import warnings

import numpy as np
from scipy.sparse.linalg import LinearOperator, lobpcg


def lowest_eigenvalues(
    matrix: LinearOperator,
    start: np.ndarray,
    preconditioner: LinearOperator,
    tolerance: float,
    metric: LinearOperator | None = None,
) -> np.ndarray:
    """One eigenvalue for each column of `start`, rising."""
    # SciPy also warns when a converged column drifts a little above the tolerance again.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        values, _, residuals = lobpcg(
            matrix,
            start,
            B=metric,
            M=preconditioner,
            tol=tolerance,
            maxiter=1000,
            largest=False,
            retResidualNormsHistory=True,
        )
    if max(residuals[-1]) > 10 * tolerance:
        raise RuntimeError("LOBPCG did not converge")
    return np.sort(values)
