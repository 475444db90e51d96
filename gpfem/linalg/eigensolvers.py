"""Extreme eigenpairs on a subspace, by SLEPc. Options take the prefix `gpfem_eigen_`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from slepc4py import SLEPc

from gpfem.errors import SolverError
from gpfem.linalg import heartbeat, options
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Map, Vectors, petsc_errors, set_preconditioner

_PREFIX = "gpfem_eigen_"
_HARMLESS = ("eps_monitor", "eps_view", "eps_converged_reason", "eps_max_it")
_MOST_RESTARTS = 2000
# Davidson's residuals are mostly short waves, which hardly move a low eigenvalue.
_DAVIDSON_SLACK = 30
# The most iterations for each eigenvalue. A poor preconditioner is allowed more.
_DAVIDSON_ITERATIONS = 600
# Beyond the wanted vectors: the size of its basis, and after a restart the best and the last ones.
_DAVIDSON_BASIS, _DAVIDSON_RESTART = 10, (2, 2)
# Relative to the wanted eigenvalues: so far above them, round-off is not drawn to the normals.
_ON_NORMALS = 1e3


@dataclass(frozen=True)
class Eigenpairs:
    values: np.ndarray
    vectors: list[np.ndarray]

    def __add__(self, other: "Eigenpairs") -> "Eigenpairs":
        return Eigenpairs(np.append(self.values, other.values), self.vectors + other.vectors)


type Finder = Callable[[int, Sequence[np.ndarray]], Eigenpairs]
"""Finds at least that many extreme pairs, orthogonal to the given eigenvectors."""


def complete(
    find: Finder, count: int, dimension: int, rank: Callable[[np.ndarray], np.ndarray]
) -> Eigenpairs:
    """The `count` pairs of least `rank`, with every copy of a multiple eigenvalue.

    A Krylov space holds one vector of each eigenspace, so search again from a new random vector,
    away from all that is known, until nothing turns up that belongs on the list.
    """
    found = find(count, [])
    while len(found.values) < dimension:
        last = np.sort(rank(found.values))[count - 1]
        more = find(1, found.vectors)
        found += more
        if rank(more.values).min() >= last - 1e-10 * abs(last):
            break
    order = np.argsort(rank(found.values), kind="stable")[:count]
    return Eigenpairs(found.values[order], [found.vectors[k] for k in order])


def lowest(
    solver: LinearSolver,
    mass: Map,
    subspace: Subspace,
    scale: float,
    tolerance: float,
    fixed_options: bool = False,
) -> Finder:
    """For the solver's form K: Kv = θMv on the subspace, θ rising and of about the size `scale`.

    With a factorisation, which must be of a definite K, this is Krylov–Schur on the inverse.
    If `fixed_options`, the user's options may only watch it or cut it short.
    """
    if not solver.is_factorised:
        davidson = Davidson(solver, mass, subspace, scale, fixed_options)
        return lambda count, known: davidson.find(count, known, _DAVIDSON_SLACK * tolerance)
    compressed = subspace.compress(solver.form, _ON_NORMALS * scale)
    inverse = subspace.invert(solver.inverse(1e-12))

    def find(count: int, known: Sequence[np.ndarray]) -> Eigenpairs:
        with subspace.vectors.scope() as scope:
            eps = _new_eps(scope, tolerance, compressed, mass, fixed_options=fixed_options)
            eps.setTarget(0)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            eps.setDimensions(count, _basis_size(subspace, count, known, 14))
            eps.getST().setType("sinvert")
            _use_inverse(eps, inverse)
            _run(eps, scope, count, known, [inverse(mass(scope.random(len(known))))])
            return _pairs(eps, scope, subspace.dimension - len(known))

    return find


@dataclass(frozen=True)
class Davidson:
    """The generalised Davidson method, for `lowest` where there is only a preconditioner.

    It applies K once a step, and SLEPc's LOBPCG four times for each vector of its block.
    """

    solver: LinearSolver
    mass: Map
    subspace: Subspace
    scale: float
    fixed_options: bool

    def find(
        self,
        count: int,
        known: Sequence[np.ndarray],
        tolerance: float,
        *,
        absolute: bool = False,
        starts: Sequence[np.ndarray] = (),
    ) -> Eigenpairs:
        """Only from random `starts`, the default, is it unlikely to pass over a lower pair."""
        subspace = self.subspace.without(known, list(map(self.mass, known)))
        with subspace.vectors.scope() as scope:

            def precondition(form: np.ndarray) -> np.ndarray:
                return subspace.project(self.solver.precondition(subspace.restrict(form)))

            starts = list(map(subspace.project, starts)) or [
                precondition(self.mass(scope.random(len(known) + k))) for k in range(count)
            ]
            form = subspace.compress(self.solver.form, _ON_NORMALS * self.scale)
            eps = _new_eps(scope, tolerance, form, self.mass, fixed_options=self.fixed_options)
            eps.setType("gd")
            eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
            eps.setConvergenceTest(SLEPc.EPS.Conv.ABS if absolute else SLEPc.EPS.Conv.REL)
            eps.setTolerances(
                max_it=count * self.solver.quality.iteration_limit(_DAVIDSON_ITERATIONS)
            )
            size, (best, last) = max(count, len(starts)) + _DAVIDSON_BASIS, _DAVIDSON_RESTART
            eps.setDimensions(count, size + count, size)
            eps.setGDRestart(count + best, last)
            eps.setGDInitialSize(len(starts))
            eps.getST().setType("precond")
            _use_inverse(eps, precondition)
            _run(eps, scope, count, [], starts)
            return _pairs(eps, scope, count)


def largest(left: Map, right: Map, inverse: Map, subspace: Subspace, tolerance: float) -> Finder:
    """left v = μ right v on the subspace, |μ| falling. `inverse` inverts the definite `right`."""
    constrained = subspace.invert(inverse)
    # Compressed, the pencil stays symmetric when round-off leaves the subspace.
    left, right = subspace.compress(left, 0.0), subspace.compress(right, 1.0)

    def find(count: int, known: Sequence[np.ndarray]) -> Eigenpairs:
        with subspace.vectors.scope() as scope:
            eps = _new_eps(scope, tolerance, left, right)
            eps.setDimensions(count, _basis_size(subspace, count, known, 50))
            _use_inverse(eps, constrained)
            start = constrained(left(subspace.project(scope.random(len(known)))))
            _run(eps, scope, count, known, [start])
            return _pairs(eps, scope, subspace.dimension - len(known))

    return find


def dominant_subspace(operator: Map, subspace: Subspace, size: int, tolerance: float) -> np.ndarray:
    """Orthonormal rows that span the `size` largest eigenvalues of any operator, in every copy."""
    basis: list[np.ndarray] = []
    magnitudes: list[float] = []
    while len(basis) < subspace.dimension:
        with subspace.vectors.scope() as scope:
            eps = _new_eps(scope, tolerance, heartbeat.beating(operator, "eigensolver"))
            wanted = min(max(size - len(basis), 2), subspace.dimension - len(basis))
            eps.setDimensions(wanted, min(2 * wanted + 20, scope.unknowns - len(basis)))
            _run(eps, scope, wanted, basis, [operator(scope.random(len(basis)))])
            new = np.abs([eps.getEigenvalue(k) for k in range(eps.getConverged())])
            # The normals of the subspace are eigenvectors too, with eigenvalue 0.
            new = new[new > 1e-8 * max([*magnitudes, *new])]
            invariant = [scope.keep(vec) for vec in eps.getInvariantSubspace()]
            basis += [vec.array_r.copy() for vec in invariant[: len(new)]]
        if not len(new):
            break
        if len(magnitudes) >= size and new.max() <= sorted(magnitudes)[-size] * (1 + 1e-8):
            break
        magnitudes += list(new)
    return np.array(basis)


def _basis_size(subspace: Subspace, count: int, known: Sequence[np.ndarray], spare: int) -> int:
    room = max(subspace.dimension - len(known), count + 1)
    return min(2 * count + spare, room, subspace.vectors.unknowns)


def _new_eps(
    scope: Vectors, tolerance: float, *operators: Map, fixed_options: bool = False
) -> SLEPc.EPS:
    """Two operators make a symmetric pencil."""
    eps = scope.keep(SLEPc.EPS().create(scope.comm))
    eps.setOptionsPrefix(options.FIXED_PREFIX if fixed_options else _PREFIX)
    eps.setTolerances(tolerance, _MOST_RESTARTS)
    eps.getST().setMatMode(SLEPc.ST.MatMode.SHELL)
    eps.setOperators(*map(scope.shell, operators))
    kinds = SLEPc.EPS.ProblemType
    eps.setProblemType(kinds.GHEP if len(operators) == 2 else kinds.NHEP)
    eps.setPurify(False)
    return eps


def _use_inverse(eps: SLEPc.EPS, inverse: Map) -> None:
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    set_preconditioner(ksp.getPC(), heartbeat.beating(inverse, "eigensolver"))


def _run(
    eps: SLEPc.EPS,
    scope: Vectors,
    count: int,
    known: Sequence[np.ndarray],
    starts: Sequence[np.ndarray],
) -> None:
    """Solve, and raise unless `count` pairs converge."""
    if known:
        eps.setDeflationSpace([scope.vec(vector) for vector in known])
    if len(starts):
        eps.setInitialSpace([scope.vec(vector) for vector in starts])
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


def _pairs(eps: SLEPc.EPS, scope: Vectors, available: int) -> Eigenpairs:
    """Any pairs beyond those `available` belong to the normals of the subspace."""
    vec, values, vectors = scope.vec(), [], []
    for k in range(min(eps.getConverged(), available)):
        values.append(eps.getEigenpair(k, vec).real)
        vectors.append(vec.array_r.copy())
    return Eigenpairs(np.array(values), vectors)
