"""Extreme eigenpairs on a subspace, by SLEPc. Options take the prefix `gpfem_eigen_`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from slepc4py import SLEPc

from gpfem.errors import SolverError
from gpfem.fem import options, pulse
from gpfem.fem.constraints import Complement
from gpfem.fem.functional import Functional
from gpfem.fem.linear_solver import LinearSolver
from gpfem.fem.shell import (
    Map,
    as_function,
    as_petsc,
    petsc_errors,
    set_preconditioner,
    shell_matrix,
)
from gpfem.fem.space import Space

# LOBPCG's residuals are mostly short waves, which hardly move a low eigenvalue.
_LOBPCG_SLACK = 30
_LOBPCG_ITERATIONS = 200
_PREFIX = "gpfem_eigen_"
_HARMLESS = ("eps_monitor", "eps_view", "eps_converged_reason", "eps_max_it")


@dataclass(frozen=True)
class Eigenpairs:
    values: np.ndarray
    vectors: list[np.ndarray]


type Search = Callable[[int, Sequence[np.ndarray]], Eigenpairs]
"""Finds at least that many extreme pairs, orthogonal to the given eigenvectors."""


def complete(
    search: Search, count: int, dimension: int, rank: Callable[[np.ndarray], np.ndarray]
) -> Eigenpairs:
    """The `count` pairs of least `rank`, with every copy of a multiple eigenvalue.

    A Krylov space holds one vector of each eigenspace, so search again from a new random vector,
    away from all that is known, until nothing turns up that belongs on the list.
    """
    found = search(count, [])
    while len(found.values) < dimension:
        last = np.sort(rank(found.values))[count - 1]
        more = search(1, found.vectors)
        found = Eigenpairs(np.append(found.values, more.values), found.vectors + more.vectors)
        if rank(more.values).min() >= last - 1e-10 * abs(last):
            break
    order = np.argsort(rank(found.values), kind="stable")[:count]
    return Eigenpairs(found.values[order], [found.vectors[k] for k in order])


def lowest(
    functional: Functional,
    solver: LinearSolver,
    subspace: Complement,
    scale: float,
    tolerance: float,
    sealed: bool = False,
) -> Search:
    """For the solver's definite matrix K: Kv = θMv on the subspace, θ rising.

    With a factorisation this is Krylov–Schur on the inverse, and with multigrid it is LOBPCG.
    If `sealed`, the user's options may watch the eigensolver or cut it short, and no more.
    """
    space = functional.space
    operator = as_function(solver.matrix, solver.matrix.mult)
    # Far above the wanted eigenvalues, so that round-off is not drawn to the normals.
    compressed = subspace.compress(operator, 1e3 * scale)
    chosen = solver.precondition if solver.multigrid else subspace.invert(solver.inverse(1e-12))
    inverse = pulse.beating(chosen, "eigensolver")

    def search(count: int, known: Sequence[np.ndarray]) -> Eigenpairs:
        eps = new_eigensolver(space, tolerance, options.SEALED if sealed else _PREFIX)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setOperators(shell_matrix(space, compressed), functional.mass_matrix)
        starts = []
        if solver.multigrid:
            eps.setType("lobpcg")
            eps.setTolerances(_LOBPCG_SLACK * tolerance, _LOBPCG_ITERATIONS * (1 + count // 4))
            eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
            eps.setLOBPCGBlockSize(min(count + 2, 16))
            eps.setDimensions(count)
            eps.getST().setType("precond")
            _use_inverse(eps, lambda form: subspace.project(inverse(subspace.restrict(form))))
        else:
            eps.setTarget(0)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            eps.setDimensions(count, _basis_size(subspace, count, known, 14))
            eps.getST().setType("sinvert")
            _use_inverse(eps, inverse)
            starts = [inverse(functional.mass(random_vector(space, len(known))))]
        deflated = [*subspace.normals, *known] if solver.multigrid else known
        return _hermitian_pairs(
            eps, space, count, deflated, starts, subspace.dimension - len(known)
        )

    return search


def largest(left: Map, right: Map, inverse: Map, subspace: Complement, tolerance: float) -> Search:
    """left v = μ right v on the subspace, |μ| falling. `inverse` inverts the definite `right`."""
    space, constrained = subspace.space, pulse.beating(subspace.invert(inverse), "eigensolver")
    # Compressed, the pencil stays symmetric when round-off leaves the subspace.
    left, right = subspace.compress(left, 0.0), subspace.compress(right, 1.0)

    def search(count: int, known: Sequence[np.ndarray]) -> Eigenpairs:
        eps = new_eigensolver(space, tolerance)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setOperators(shell_matrix(space, left), shell_matrix(space, right))
        eps.setDimensions(count, _basis_size(subspace, count, known, 50))
        _use_inverse(eps, constrained)
        start = constrained(left(subspace.project(random_vector(space, len(known)))))
        return _hermitian_pairs(eps, space, count, known, [start], subspace.dimension - len(known))

    return search


def _basis_size(subspace: Complement, count: int, known: Sequence[np.ndarray], spare: int) -> int:
    return min(
        2 * count + spare, max(subspace.dimension - len(known), count + 1), subspace.space.unknowns
    )


def random_vector(space: Space, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, space.comm.rank]).standard_normal(space.size)


def new_eigensolver(space: Space, tolerance: float, prefix: str = _PREFIX) -> SLEPc.EPS:
    eps = SLEPc.EPS().create(space.comm)
    eps.setOptionsPrefix(prefix)
    eps.setTolerances(tolerance, 2000)
    eps.getST().setMatMode(SLEPc.ST.MatMode.SHELL)
    return eps


def _use_inverse(eps: SLEPc.EPS, inverse: Map) -> None:
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    set_preconditioner(ksp, inverse)


def run(
    eps: SLEPc.EPS,
    space: Space,
    count: int,
    known: Sequence[np.ndarray],
    starts: Sequence[np.ndarray],
) -> None:
    """Solve, and raise unless `count` pairs converge."""
    if len(known):
        eps.setDeflationSpace([as_petsc(space, vector) for vector in known])
    if starts:
        eps.setInitialSpace([as_petsc(space, vector) for vector in starts])
    harmless = {k: v for k, v in options.given(_PREFIX).items() if k.startswith(_HARMLESS)}
    with (
        options.defaults(eps.getOptionsPrefix(), harmless),
        petsc_errors(f"the eigensolver {_PREFIX}"),
    ):
        eps.setFromOptions()
        eps.solve()
    if eps.getConverged() < count:
        raise SolverError(
            f"the eigensolver gpfem_eigen_ found only {eps.getConverged()} of {count} eigenvalues "
            f"in {eps.getIterationNumber()} iterations"
        )


def _hermitian_pairs(
    eps: SLEPc.EPS,
    space: Space,
    count: int,
    known: Sequence[np.ndarray],
    starts: Sequence[np.ndarray],
    available: int,
) -> Eigenpairs:
    """Any pairs beyond those `available` belong to the normals of the subspace."""
    eps.setPurify(False)
    run(eps, space, count, known, starts)
    vec = as_petsc(space, np.zeros(space.size))
    values, vectors = [], []
    for k in range(min(eps.getConverged(), available)):
        values.append(eps.getEigenpair(k, vec).real)
        vectors.append(vec.array_r.copy())
    eps.destroy()
    return Eigenpairs(np.array(values), vectors)
