"""The eigenpairs of (E″(u) − λM) z = κ iM z that are nearest 0, on T_u ∩ T_iu. All is collective.

Here z is complex, and i acts on the real pairs that each of its two parts consists of.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpfem.energy.complex_shift import factorised_inverse
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.solvers import solver_for, stored_operator, update_below_spectrum
from gpfem.forms import operators
from gpfem.linalg import heartbeat
from gpfem.linalg.invariant_subspace import dominant_subspace
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.mpi import total
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Map
from gpfem.spaces.space import Workload, times

type ComplexPair = tuple[complex, np.ndarray]
"""An eigenvalue κ, and this rank's part of its z."""

# Krylov–Schur's tolerance. Without symmetry an eigenvalue errs by this, and not by its square.
_TOLERANCE = 1e-9
# That of the linear solves within it, whose errors pass into its results.
_INVERSE_TOLERANCE = _TOLERANCE / 10
# Over the depth, the real κ near which it looks. That keeps the solves regular where a frequency
# is 0, and is small so that the lowest frequencies stay well apart as seen from there.
_TARGET = 0.02
# Over the depth, the least shift of the preconditioner.
_MARGIN = 0.01
# The most iterations of Davidson's method. A poor preconditioner is allowed more.
_DAVIDSON_ITERATIONS = 200


@dataclass(frozen=True)
class Pencil:
    energy: Energy
    point: Point
    subspace: Subspace

    @property
    def target(self) -> float:
        return _TARGET * self.point.depth

    def left(self, v: np.ndarray) -> np.ndarray:
        """(E″ − λM) v, for a real vector of the subspace."""
        return self.subspace.restrict(self._curvature(v))

    def right(self, v: np.ndarray) -> np.ndarray:
        """iMv, for a real vector of the subspace."""
        return times(1j, self.energy.manifold.mass(v))

    def precondition(self, form: np.ndarray) -> np.ndarray:
        """A definite approximation of the inverse of `left`."""
        return self.subspace.project(self._solver.precondition(self.subspace.restrict(form)))

    def factorised(self) -> Map | None:
        """The inverse of left − target × right on the subspace; None if no LU fits."""
        point = self.point
        solve = factorised_inverse(
            self.energy,
            operators.hessian,
            point.u,
            -point.multipliers,
            -self.target,
            "gpfem_bogoliubov_",
            _INVERSE_TOLERANCE,
        )
        return None if solve is None else self.subspace.invert(solve)

    def by_inverse(self, inverse: Map, count: int) -> list[ComplexPair]:
        """At least `count` pairs, by Krylov–Schur on what `factorised` gave."""

        def operator(v: np.ndarray) -> np.ndarray:
            """(E″ − λM − target iM)⁻¹ iM v. Its eigenvalues are 1/(κ − target)."""
            return inverse(self.right(v))

        comm = self.energy.space.comm
        basis = dominant_subspace(operator, self.subspace, count, _TOLERANCE)
        projected = total(comm, basis @ np.array([operator(row) for row in basis]).T)
        # All ranks must take the same eigenvectors, whatever their round-off.
        values, coordinates = comm.bcast(np.linalg.eig(projected))
        vectors = coordinates.T.astype(complex) @ basis
        return [(self.target + 1 / value, z) for value, z in zip(values, vectors, strict=True)]

    def by_davidson(
        self, count: int, spare: int, tolerance: float, starts: Sequence[np.ndarray]
    ) -> tuple[list[ComplexPair], float]:
        """So many pairs and `spare` ones, and a bound on the former's errors within `tolerance`.

        The real `starts` are filled up with random ones.
        """
        from gpfem.linalg.hamiltonian import HamiltonianPencil  # SciPy is slow to import.

        space, subspace, mass = self.energy.space, self.subspace, self.energy.manifold.mass
        starts = [subspace.project(start) for start in starts[: count + spare]]
        for seed in range(count + spare - len(starts)):
            heartbeat.beat("eigensolver")
            # Twice, so that it is smooth and lies in the cloud.
            smooth = self.precondition(mass(space.random(seed)))
            starts.append(self.precondition(mass(smooth)))
        pencil = HamiltonianPencil(
            space,
            lambda v: self.left(subspace.project(v)),
            lambda v: self.right(subspace.project(v)),
            self.precondition,
        )
        limit = self._solver.quality.iteration_limit(_DAVIDSON_ITERATIONS)
        found = pencil.nearest_pairs(count, starts, tolerance, limit)
        pairs = [(pair.value, pair.vector) for pair in found]
        pairs += [(value.conjugate(), z.conj()) for value, z in pairs if value.imag]
        return pairs, min(tolerance, max(pair.error for pair in found))

    @cached_property
    def _curvature(self) -> Map:
        point = self.point
        return stored_operator(self.energy, operators.hessian, point.u, -point.multipliers)

    @cached_property
    def _solver(self) -> LinearSolver:
        solver = solver_for(self.energy, operators.hessian, "gpfem_spectrum_", Workload.MANY_SOLVES)
        update_below_spectrum(solver, self.point, _MARGIN * self.point.depth)
        return solver


def on_parts(operator: Map, z: np.ndarray) -> np.ndarray:
    """A real operator applied to a complex vector."""
    return operator(z.real.copy()) + 1j * operator(z.imag.copy())
