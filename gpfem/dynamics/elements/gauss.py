"""Gauss collocation of order 6, on any space. Undamped, it keeps the norm and is symplectic.

The three stages are found by a simplified Newton iteration that knows the stiff part a₀ alone. In
the eigenvectors of the method's matrix that is three solves with a₀ + zM, for complex z.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import leggauss

from gpfem.dynamics.elements.force import Force
from gpfem.energy.complex_shift import shifted_inverse
from gpfem.energy.energy import Energy
from gpfem.errors import SolverError
from gpfem.forms import operators
from gpfem.linalg import heartbeat
from gpfem.linalg.vectors import Map

# The Butcher tableau: the nodes c and the weights b of Gauss's rule on [0, 1], and the matrix A,
# which integrates polynomials exactly: Σⱼ Aᵢⱼ cⱼᵏ = cᵢᵏ⁺¹/(k + 1) for k = 0, 1, 2.
_NODES = (leggauss(3)[0] + 1) / 2
_WEIGHTS = leggauss(3)[1] / 2
_POWERS = np.vander(_NODES, increasing=True)
_INTEGRALS = _POWERS * _NODES[:, None] / [1, 2, 3]
_MATRIX = _INTEGRALS @ np.linalg.inv(_POWERS)
_EIGENVALUES, _EIGENVECTORS = np.linalg.eig(_MATRIX)
_PREFIX = "gpfem_evolve_"
# An iteration that needs more contracts slowly, and a shorter step contracts faster.
_MOST_ITERATIONS = 30
# Such a step is split into so many. Halves could be the very steps of a run that checks this one.
_PARTS = 3
# Each split triples the work and needs new factorisations, so at 1/81 of the step it is an error.
_MOST_SPLITS = 4
# The relative tolerance of the linear solves, where they are iterative. It can be loose, since the
# Newton iteration corrects what they leave.
_INNER_TOLERANCE = 0.03


class StepFailure(SolverError):
    """A step's iteration has not converged, even in many short parts."""


class Gauss:
    """Time steps by Gauss collocation. Collective.

    It works in a frame whose phases turn with the `multipliers`, where a ground state rests.
    """

    def __init__(self, energy: Energy, force: Force, multipliers: np.ndarray) -> None:
        self._energy, self._force = energy, force
        self._multipliers = multipliers
        self._inverses = lru_cache(maxsize=None)(self._make_inverses)
        # ∂u/∂t at the three stages. Those of one step are the first guess for the next.
        self._slopes = np.zeros((3, energy.space.size // 2), dtype=complex)

    def advance(
        self, u: np.ndarray, time: float, step: float, count: int, tolerance: float
    ) -> np.ndarray:
        """The state that `count` steps make of u, which is the state at `time`.

        `tolerance` is the error that the iteration may leave in a step.
        """
        manifold = self._energy.manifold
        self._slopes[:] = 0
        # Steps that differ only by round-off then share their factorisations.
        rounded_step = float(f"{step:.12g}")
        for k in range(count):
            u = self._step(u, time + k * step, rounded_step, tolerance, _MOST_SPLITS)
        if self._force.damping:
            return u
        # Back from the turning frame.
        return manifold.turned(-self._energy.equation.to_user * count * step * self._multipliers, u)

    def _step(
        self, u: np.ndarray, time: float, step: float, tolerance: float, splits_left: int
    ) -> np.ndarray:
        """The state one step on, reached in shorter steps if the iteration does not converge."""
        manifold = self._energy.manifold
        last_size = np.inf
        for _ in range(_MOST_ITERATIONS):
            heartbeat.beat("time step")
            update = self._newton_update(u, time, step)
            self._slopes += update
            size = step * np.sqrt(
                sum(manifold.space.dot(manifold.lumped_mass * v, v) for v in update.view(float))
            )
            if size <= tolerance:
                return u + (step * _WEIGHTS @ self._slopes).view(float)
            # Written so that a NaN also ends the iteration.
            if not size < last_size:
                break
            last_size = size
        if splits_left == 0:
            raise StepFailure(f"the time step at t = {time:.6g} does not converge, however short")
        part = step / _PARTS
        for k in range(_PARTS):
            self._slopes[:] = 0
            u = self._step(u, time + k * part, part, tolerance, splits_left - 1)
        return u

    def _newton_update(self, u: np.ndarray, time: float, step: float) -> np.ndarray:
        """The correction to the three slopes, towards M slope = force(stage) at each stage."""
        manifold = self._energy.manifold
        stages = u.view(complex) + step * _MATRIX @ self._slopes
        defects = [
            self._force(stage.view(float), time + node * step, self._multipliers)
            - manifold.mass(slope.view(float)).view(complex)
            for stage, node, slope in zip(stages, _NODES, self._slopes, strict=True)
        ]
        decoupled = np.linalg.inv(_EIGENVECTORS) @ defects
        solutions = [
            solve(defect.view(float)).view(complex)
            for solve, defect in zip(self._inverses(step), decoupled, strict=True)
        ]
        return _EIGENVECTORS @ solutions

    def _make_inverses(self, step: float) -> list[Map]:
        """The inverse of M + (i + G)τμ(a₀ − λM) for the step τ and each eigenvalue μ of A."""
        energy = self._energy

        def inverse(factor: complex) -> Map:
            # With factor = 1/(i + G)τμ, the operator is (a₀ + (factor − λ)M) / factor.
            shifts = factor.real - self._multipliers
            # Real shifts of the same size that make a₀ definite, for a preconditioner.
            near = abs(factor) - energy.floors
            zero = np.zeros(energy.space.size)
            solve = shifted_inverse(
                energy, operators.a0, zero, shifts, factor.imag, near, _PREFIX, _INNER_TOLERANCE
            )
            return lambda form: solve((factor * form.view(complex)).view(float))

        rate = (1j + self._force.damping) * energy.equation.to_user
        return [inverse(1 / (rate * step * mu)) for mu in _EIGENVALUES]
