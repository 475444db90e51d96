"""A second level for a solver whose preconditioner misses the soft modes.

A coarse space finds those modes for a tenth of the cost, and the solver's own says how soft each
is. With the modes V and their curvatures Θ, the preconditioner then gains VΘ⁻¹Vᵀ. That changes how
soon a solver converges, and never to what. Everything is collective.
"""

from mpi4py import MPI

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.solvers import solver_for
from gpfem.errors import InputError, SolverError
from gpfem.forms.operators import Bilinear
from gpfem.linalg import options
from gpfem.linalg.lanczos import NoiseSolve
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.mpi import total
from gpfem.linalg.precision import to_single
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Map
from gpfem.spaces.space import CoarseSpace, Workload

# With fewer unknowns, setting a coarse space up costs more than the iterations that it saves.
_FEWEST_UNKNOWNS = 30_000
# Over the depth, the shift there. Softer modes are not told apart, which bounds the iterations.
_MARGIN = 1e-4
# A mode is soft below this eigenvalue of the preconditioned form, whose largest is about 2.
_SOFT = 0.03
# The most modes. Each costs a product on the fine space, and a coarse pass at every use.
_MOST_MODES = 60
# The most coarse iterations, whose cube the eigenvalues of their tridiagonal matrix cost.
_MOST_ITERATIONS = 400
# They keep as much as so many fine vectors would in single precision. Davidson's method keeps that.
_KEPT_VECTORS = 60
# After a solve that takes no more than this, no further one would find a mode worth keeping.
_FEW_ITERATIONS = 120
# The most solves, each of which knows the modes of those before.
_MOST_ROUNDS = 8
# Rounding repeats the modes that have converged. Below this part of a Gram matrix lie such copies.
_REPEATED = 1e-4
# A move by δ in L² adds about δ² × depth to a mode's curvature. The modes serve until that is so
# many times the least.
_STALE = 20


class _Modes:
    """The Ritz pairs of a form in the span of some coarse functions. It is called like VΘ⁻¹Vᵀ."""

    def __init__(self, comm: MPI.Comm, basis: np.ndarray, form: Map) -> None:
        """The rows of `basis` are L²-orthonormal."""
        self._comm = comm
        products = np.reshape([basis @ form(row) for row in basis], [len(basis)] * 2)
        galerkin = total(comm, products.astype(float))
        curvatures, combinations = np.linalg.eigh((galerkin + galerkin.T) / 2)
        self.rows = to_single(combinations.T[:_MOST_MODES]) @ basis
        """The softest first."""
        self.least_curvature = np.abs(curvatures).min(initial=np.inf)
        self._weights = to_single(1 / np.abs(curvatures[:_MOST_MODES]))

    def __call__(self, form: np.ndarray) -> np.ndarray:
        return (self._weights * total(self._comm, self.rows @ form)) @ self.rows


class CoarseLevel:
    """The soft modes of a fine form at the state u. It is called like VΘ⁻¹Vᵀ, on the fine space."""

    def __init__(self, coarse: CoarseSpace, basis: np.ndarray, form: Map, u: np.ndarray) -> None:
        """The rows of `basis` span the modes on the coarse space."""
        self.u = u
        self._coarse = coarse
        self._modes = _Modes(
            coarse.space.comm, basis, lambda v: coarse.restricted(form(coarse.prolonged(v)))
        )
        self.least_curvature = self._modes.least_curvature

    def softest(self, count: int) -> list[np.ndarray]:
        """So many of the modes with the least curvatures, if any, in single precision."""
        return [self._coarse.prolonged(mode) for mode in self._modes.rows[:count]]

    def __call__(self, form: np.ndarray) -> np.ndarray:
        if not len(self._modes.rows):
            return np.zeros_like(form)
        return self._coarse.prolonged(self._modes(self._coarse.restricted(form)))


def may_have_coarse_level(energy: Energy, solver: LinearSolver) -> bool:
    """Whether the solver is gpfem's own, on a large space that has a coarse one."""
    is_large = energy.space.has_coarse_space and energy.space.unknowns >= _FEWEST_UNKNOWNS
    # With stored `motions`, V is known at the quadrature points alone.
    return is_large and solver.is_standard and energy.equation.motions is None


def add_coarse_level(
    energy: Energy, point: Point, solver: LinearSolver, form: Bilinear, subspace: Subspace
) -> CoarseLevel | None:
    """Give the solver a level for its form on the subspace, unless it has one that still fits."""
    if not may_have_coarse_level(energy, solver) or not energy.single_will_do(point, point.depth):
        return None
    level = solver.coarse_level
    if isinstance(level, CoarseLevel):
        squared_distance = 2 - 2 * energy.space.dot(point.mass, level.u)
        if squared_distance * point.depth < _STALE * level.least_curvature:
            return level
    solver.coarse_level = level = None
    coarse = energy.space.coarse_space(point.u, point.depth)
    with coarse.space as space:
        try:
            modes = _soft_modes(Energy(energy.equation, space), coarse, point, form, subspace)
        except (InputError, SolverError):
            # V may have a pole at a coarse node, or a term no value in single precision.
            return None
    solver.coarse_level = level = CoarseLevel(coarse, modes, solver.form, point.u)
    return level


def _soft_modes(
    energy: Energy, coarse: CoarseSpace, point: Point, form: Bilinear, subspace: Subspace
) -> np.ndarray:
    """A basis of the form's soft modes for a coarse `energy`, at a fine point and subspace."""
    solver = solver_for(energy, form, options.FIXED_PREFIX, Workload.NEWTON)
    solver.update(coarse.interpolated(point.u), _MARGIN * point.depth - point.multipliers)
    normals = list(_orthonormal(energy, np.array([*map(coarse.interpolated, subspace.normals)])))
    there = Subspace(energy.space).without(normals, list(map(energy.manifold.mass, normals)))
    affordable = _KEPT_VECTORS * subspace.vectors.unknowns // energy.space.unknowns
    limit = min(max(affordable, 2 * _FEW_ITERATIONS), _MOST_ITERATIONS)
    basis = to_single(np.empty((0, energy.space.size)))
    # One solve shows only one of a symmetric pattern's twin modes, and may run out of iterations.
    for seed in range(_MOST_ROUNDS):
        noise = to_single(energy.space.random(seed))
        solve = NoiseSolve(solver.form, solver.precondition, there, noise)
        found, iterations = solve.ritz_vectors(_SOFT, limit)
        basis = _orthonormal(energy, np.vstack([basis, found]))
        solver.coarse_level = modes = _Modes(energy.space.comm, basis, solver.form)
        basis = modes.rows
        if iterations <= _FEW_ITERATIONS:
            break
    return basis


def _orthonormal(energy: Energy, rows: np.ndarray) -> np.ndarray:
    """An L²-orthonormal basis of the span of some functions, as rows."""
    forms = np.reshape([energy.manifold.mass(row) for row in rows], rows.shape)
    gram = total(energy.space.comm, (rows @ forms.T).astype(float))
    scales = gram.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * gram * scales)
    is_new = values > _REPEATED
    return ((vectors[:, is_new] / np.sqrt(values[is_new])).T * scales).astype(rows.dtype) @ rows
