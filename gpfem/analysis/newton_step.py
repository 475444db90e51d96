"""What one Newton step says of a state that is only nearly stationary. Everything is collective."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import FlatDirections
from gpfem.forms import operators
from gpfem.forms.operators import Bilinear
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.precision import in_single

STATIONARY = 3e-4
"""Relative to the depth, the largest residual of a state that counts as stationary."""
BLURRED_ZERO = 1e-6
"""Relative to the depth, a curvature that may count as 0 if the residual hides its sign."""

# The relative tolerance of the step, which serves only for estimates to one digit.
_TOLERANCE = 0.1
# Its most iterations. They bound the cost where the preconditioner misses soft modes.
_ITERATIONS = 200
# Its greatest L² length, of a state's 1, at which a first-order change along it is believed.
_TRUSTED = 0.1
# The part of the step over which a central difference is taken. It errs by the square of this.
_DIFFERENCE = 1e-3


@dataclass(frozen=True)
class Mode:
    """An eigenpair of form − λM. The form is E″(u), or A_|u| for a real state's imaginary part."""

    form: Bilinear
    curvature: float
    vector: np.ndarray


@dataclass(frozen=True)
class NewtonStep:
    """The step (E″ − λ)⁻¹r across the flat directions, which is solved for only at need."""

    energy: Energy
    point: Point
    solver: LinearSolver
    margin: float
    """The solver holds E″ − (λ − margin)M, which is about so small along the flat directions."""
    flat: FlatDirections
    softest: Mode
    """No curvature of E″ on this space is lower, but those of symmetries."""

    def remaining_fall(self, negligible: float) -> float | None:
        """How far the energy may still fall to the minimum; None if a negative curvature turns up.

        A bound from the residual alone is returned if it is `negligible`.
        """
        curvature = max(self.softest.curvature, BLURRED_ZERO * self.point.depth)
        bound = self.point.residual_norm**2 / (2 * curvature)
        if bound <= negligible:
            return bound
        if self._vector is None:
            return None
        return self.energy.space.dot(self.point.residual, self._vector) / 2

    def changes_by_less_than(self, mode: Mode, limit: float) -> bool:
        """Kantorovich's test: whether the step changes a mode's curvature by less than `limit`."""
        energy = self.energy
        point = self.point
        if point.residual_norm >= STATIONARY * point.depth:
            return False
        step = self._vector
        if step is None or energy.space.dot(energy.manifold.mass(step), step) > _TRUSTED**2:
            return False
        before = self._curvature_at(energy.point(point.u + _DIFFERENCE * step), mode)
        after = self._curvature_at(energy.point(point.u - _DIFFERENCE * step), mode)
        return abs(after - before) / (2 * _DIFFERENCE) < limit

    @cached_property
    def _vector(self) -> np.ndarray | None:
        """The step itself; None if it meets a negative curvature."""
        point = self.point
        rest = self.flat.rest
        blurred_zero = BLURRED_ZERO * point.depth
        # This lifts a tiny curvature of either sign clear of 0.
        damping = 2 * blurred_zero if abs(self.softest.curvature) < blurred_zero else 0.0
        shift = float(damping - self.margin)

        def hessian(v: np.ndarray) -> np.ndarray:
            return self.solver.form(v) + shift * self.energy.manifold.mass(v)

        is_rough = self.energy.single_will_do(point, self.softest.curvature)
        operator = rest.compress(in_single(hessian) if is_rough else hessian, self.margin)
        rhs = rest.restrict(point.residual)
        attempt = self.solver.attempt(operator, rhs, _TOLERANCE, _ITERATIONS)
        if attempt.indefinite:
            return None
        # Conjugate gradients find the softest mode last, so solve along it exactly.
        mode = rest.project(self.softest.vector)
        step = rest.project(attempt.solution)
        of_step, stiffness = self.energy.space.dots([step, mode], operator(mode))
        return step + (self.energy.space.dot(rhs, mode) - of_step) / stiffness * mode

    def _curvature_at(self, nearby: Point, mode: Mode) -> float:
        """The Rayleigh quotient of the mode at a point nearby."""
        energy = self.energy
        v = energy.manifold.horizontal_space(nearby).project(mode.vector)
        form = energy.hessian if mode.form is operators.hessian else energy.linearized
        image = form(nearby.u, -nearby.multipliers, 1)(v)
        return energy.space.dot(image, v) / energy.space.dot(energy.manifold.mass(v), v)
