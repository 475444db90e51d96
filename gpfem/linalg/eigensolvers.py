"""Extreme eigenpairs of symmetric pencils on a subspace, by SLEPc."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from slepc4py import SLEPc

from gpfem.linalg.eps import new_eps, run_eps, use_inverse
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.precision import in_single
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Map, Vectors

# Beyond twice the wanted vectors, the Krylov basis after inversion, which sets the lowest apart.
_SPARE_FOR_LOWEST = 14
# The same for a verdict, whose shift lies so near that its few pairs converge within that.
_SPARE_FOR_VERDICT = 4
# The same for `largest`, which has no such help. A larger basis restarts less, and takes memory.
_SPARE_FOR_LARGEST = 50
# The tolerance of the linear solves within an eigensolver, whose errors pass into its results.
_INVERSE_TOLERANCE = 1e-12
# Eigenvalues of a symmetric pencil that agree to this relative difference are copies of one.
_TIE = 1e-10
# Davidson's relative tolerance is so many times looser than that of Krylov–Schur.
# Davidson's residuals are mostly short waves, which hardly move a low eigenvalue.
_DAVIDSON_SLACK = 30
# The most iterations for each eigenvalue. A poor preconditioner is allowed more.
_DAVIDSON_ITERATIONS = 600
# Relative to the wanted eigenvalues: so far above them, round-off is not drawn to the normals.
_ON_NORMALS = 1e3


class _DavidsonBasis(NamedTuple):
    """How many vectors it holds beyond the wanted ones."""

    spare: int
    """At most. More save iterations, and make each cost more."""
    best: int
    """After a restart, the next Ritz vectors, which help where eigenvalues cluster."""
    last: int
    """And those of the last iteration, which keep the direction as in CG."""


_USUAL_BASIS = _DavidsonBasis(spare=10, best=2, last=2)
# A coarse level or Newton's directions leave few iterations to save, and memory counts.
_LEAN_BASIS = _DavidsonBasis(spare=2, best=1, last=1)


@dataclass(frozen=True)
class Eigenpairs:
    """Eigenvalues, and this rank's part of the eigenvector of each. Adding joins two lists."""

    values: np.ndarray
    vectors: list[np.ndarray]

    def __add__(self, other: "Eigenpairs") -> "Eigenpairs":
        return Eigenpairs(np.append(self.values, other.values), self.vectors + other.vectors)


type Finder = Callable[[int, Sequence[np.ndarray]], Eigenpairs]
"""Finds at least that many extreme pairs, orthogonal to the given eigenvectors."""


def complete(
    find: Finder, count: int, dimension: int, rank: Callable[[np.ndarray], np.ndarray]
) -> Eigenpairs:
    """The first `count` pairs of a problem of that `dimension`, with every copy of an eigenvalue.

    `rank` maps eigenvalues to the numbers by which they are sorted, the least first.

    A Krylov space holds one vector of each eigenspace, so search again from a new random vector,
    away from all that is known, until nothing turns up that belongs on the list.
    """
    found = find(count, [])
    while len(found.values) < dimension:
        last = np.sort(rank(found.values))[count - 1]
        more = find(1, found.vectors)
        found += more
        if rank(more.values).min() >= last - _TIE * abs(last):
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
    """A finder of the least θ with Kv = θMv on the subspace, where K is the solver's form.

    `scale` is about the size of those θ. With a factorisation, which must be of a definite K, this
    is Krylov–Schur on the inverse, and otherwise Davidson's method. With `fixed_options`, the
    user's PETSc options may only watch it or cut it short.
    """
    if not solver.is_factorised:
        davidson = Davidson(solver, mass, subspace, scale, fixed_options)
        return lambda count, known: davidson.find(count, known, _DAVIDSON_SLACK * tolerance)
    compressed = subspace.compress(solver.form, _ON_NORMALS * scale)
    inverse = subspace.invert(solver.inverse(_INVERSE_TOLERANCE))

    def find(count: int, known: Sequence[np.ndarray]) -> Eigenpairs:
        with subspace.vectors.scope() as scope:
            eps = new_eps(scope, tolerance, compressed, mass, fixed_options=fixed_options)
            eps.setTarget(0)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            spare = _SPARE_FOR_VERDICT if fixed_options else _SPARE_FOR_LOWEST
            eps.setDimensions(count, _basis_size(subspace, count, known, spare))
            eps.getST().setType("sinvert")
            use_inverse(eps, inverse)
            # SLEPc itself applies the inverse to a start, which takes it into the subspace.
            run_eps(eps, scope, count, known, [scope.random(len(known))])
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
        single: bool = False,
    ) -> Eigenpairs:
        """The `count` lowest pairs that are orthogonal to the `known` eigenvectors.

        The `tolerance` on the residual is relative to the eigenvalue, unless `absolute`. Only from
        random `starts`, the default, is it unlikely to pass over a lower pair. With `single`, K is
        applied in that precision.
        """
        subspace = self.subspace.without(known, list(map(self.mass, known)))
        with subspace.vectors.scope() as scope:

            def precondition(form: np.ndarray) -> np.ndarray:
                return subspace.project(self.solver.precondition(subspace.restrict(form)))

            if not len(starts):
                seeds = range(len(known), len(known) + count)
                starts = [precondition(self.mass(scope.random(seed))) for seed in seeds]
            form = in_single(self.solver.form) if single else self.solver.form
            form = subspace.compress(form, _ON_NORMALS * self.scale)
            eps = new_eps(scope, tolerance, form, self.mass, fixed_options=self.fixed_options)
            eps.setType("gd")
            eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
            eps.setConvergenceTest(SLEPc.EPS.Conv.ABS if absolute else SLEPc.EPS.Conv.REL)
            eps.setTolerances(
                max_it=count * self.solver.quality.iteration_limit(_DAVIDSON_ITERATIONS)
            )
            is_helped = self.solver.coarse_level is not None or self.solver.last_solutions
            basis = _LEAN_BASIS if is_helped else _USUAL_BASIS
            size = max(max(count, len(starts)) + basis.spare, count + basis.best + basis.last + 1)
            eps.setDimensions(count, size + count, size)
            eps.setGDRestart(count + basis.best, basis.last)
            eps.setGDInitialSize(len(starts))
            # For one pair, a basis that is orthonormal in M only costs more products with M.
            eps.setGDBOrth(count > 1)
            eps.getST().setType("precond")
            use_inverse(eps, precondition)
            # No correction has a part along the normals, so round-off there would stay for ever.
            projected = (subspace.project(start.astype(float, copy=False)) for start in starts)
            run_eps(eps, scope, count, [], projected)
            return _pairs(eps, scope, count)


def largest(left: Map, right: Map, inverse: Map, subspace: Subspace, tolerance: float) -> Finder:
    """A finder of the greatest |μ| with left v = μ right v on the subspace, by Krylov–Schur.

    Both operators are symmetric. `right` is definite, and `inverse` inverts it.
    """
    constrained = subspace.invert(inverse)
    # Compressed, the pencil stays symmetric when round-off leaves the subspace.
    left, right = subspace.compress(left, 0.0), subspace.compress(right, 1.0)

    def find(count: int, known: Sequence[np.ndarray]) -> Eigenpairs:
        with subspace.vectors.scope() as scope:
            eps = new_eps(scope, tolerance, left, right)
            eps.setDimensions(count, _basis_size(subspace, count, known, _SPARE_FOR_LARGEST))
            use_inverse(eps, constrained)
            start = constrained(left(subspace.project(scope.random(len(known)))))
            run_eps(eps, scope, count, known, [start])
            return _pairs(eps, scope, subspace.dimension - len(known))

    return find


def _basis_size(subspace: Subspace, count: int, known: Sequence[np.ndarray], spare: int) -> int:
    """The size of a Krylov basis: 2 × count + spare, or what the `known` vectors leave room for."""
    room = max(subspace.dimension - len(known), count + 1)
    return min(2 * count + spare, room, subspace.vectors.unknowns)


def _pairs(eps: SLEPc.EPS, scope: Vectors, available: int) -> Eigenpairs:
    """The converged pairs, up to `available` of them: any more belong to the subspace's normals."""
    vec = scope.vec()
    values, vectors = [], []
    for k in range(min(eps.getConverged(), available)):
        values.append(eps.getEigenpair(k, vec).real)
        vectors.append(vec.array_r.copy())
    return Eigenpairs(np.array(values), vectors)
