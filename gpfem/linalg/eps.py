"""Setting up and running SLEPc's eigensolvers. Options take the prefix `gpfem_eigen_`."""

from collections.abc import Iterable, Sequence

import numpy as np
from slepc4py import SLEPc

from gpfem.errors import SolverError
from gpfem.linalg import heartbeat, options
from gpfem.linalg.vectors import Map, Vectors, petsc_errors, set_preconditioner

_PREFIX = "gpfem_eigen_"
# Options that start like these cannot change an eigenvalue, so they count even where others do not.
_HARMLESS = ("eps_monitor", "eps_view", "eps_converged_reason", "eps_max_it")
# Far more than Krylov–Schur takes, so that only a run that has stalled meets it.
_MOST_RESTARTS = 2000


def new_eps(
    scope: Vectors, tolerance: float, *operators: Map, fixed_options: bool = False
) -> SLEPc.EPS:
    """An eigensolver for one operator of any kind, or for a symmetric pencil of two."""
    eps = scope.keep(SLEPc.EPS().create(scope.comm))
    eps.setOptionsPrefix(options.FIXED_PREFIX if fixed_options else _PREFIX)
    eps.setTolerances(tolerance, _MOST_RESTARTS)
    eps.getST().setMatMode(SLEPc.ST.MatMode.SHELL)
    eps.setOperators(*map(scope.shell, operators))
    kinds = SLEPc.EPS.ProblemType
    eps.setProblemType(kinds.GHEP if len(operators) == 2 else kinds.NHEP)
    eps.setPurify(False)
    return eps


def use_inverse(eps: SLEPc.EPS, inverse: Map) -> None:
    """Make the eigensolver call `inverse` wherever it would solve a linear system."""
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    set_preconditioner(ksp.getPC(), heartbeat.beating(inverse, "eigensolver"))


def run_eps(
    eps: SLEPc.EPS,
    scope: Vectors,
    count: int,
    known: Sequence[np.ndarray],
    starts: Iterable[np.ndarray],
) -> None:
    """Solve from the `starts`, away from the `known` vectors. Raise unless `count` converge."""
    if known:
        eps.setDeflationSpace([scope.vec(vector) for vector in known])
    # SLEPc keeps its own references, and drops them once it has copied the starts.
    with scope.scope() as briefly:
        if vecs := [briefly.vec(vector) for vector in starts]:
            eps.setInitialSpace(vecs)
    harmless = {k: v for k, v in options.given(_PREFIX).items() if k.startswith(_HARMLESS)}
    with (
        options.defaults(eps.getOptionsPrefix(), harmless),
        petsc_errors(f"the eigensolver {_PREFIX}"),
    ):
        eps.setFromOptions()
        eps.solve()
    if eps.getConverged() < count:
        raise SolverError(
            f"the eigensolver {_PREFIX} found only {eps.getConverged()} of {count} eigenvalues "
            f"in {eps.getIterationNumber()} iterations"
        )
