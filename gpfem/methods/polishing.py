"""Converging again from a state that another space has found. Collective."""

from dataclasses import dataclass

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import flat_directions
from gpfem.linalg import heartbeat
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.stationary import NEWTON_FOR
from gpfem.problem.spec import Target

# From a converged solve Newton's method takes a handful. A warning gives the residual beyond this.
_MOST_STEPS = 30
# A step that is no longer than this is round-off.
_ROUND_OFF = 1e-13
# What is left after a step is at least this part of it, however far the residual fell, since the
# residual hardly shows the soft modes.
_LEAST_REMAINDER = 0.03
# A saddle that moves further than this in L² has become another state. A minimum cannot.
_FURTHEST = {Target.MINIMUM: np.inf, Target.STATIONARY: 0.3}


@dataclass(frozen=True)
class Polished:
    """A state that was converged again."""

    point: Point
    moved: float
    """Its L² distance from where the steps began."""
    error: float
    """An estimate of its L² distance from that space's stationary state."""
    residual: float | None
    """In the user's convention, if the steps did not converge."""
    force: float = 0.0
    """The residual that further steps would remove. A soft curvature is off by about as much."""


def polished(
    energy: Energy, u: np.ndarray, tolerance: float, target: Target, force: float = np.inf
) -> Polished:
    """Take Newton steps from u until its L² error is below `tolerance` and its residual `force`.

    The steps keep across all symmetries, along which the space's own error would turn the state.
    """
    space, hessian = energy.space, ShiftedHessian(energy)
    first = point = energy.point(u)
    newton = NEWTON_FOR[target](energy, hessian, min(tolerance * _LEAST_REMAINDER, force))

    def distance(one: Point, other: Point) -> float:
        return float(np.sqrt(abs(space.dot(one.mass - other.mass, one.u - other.u))))

    def ending_at(
        end: Point, error: float, residual: float | None = None, left: float = 0.0
    ) -> Polished:
        hessian.solver.close()
        return Polished(end, distance(first, end), error, residual, left)

    last, last_residual = None, np.inf
    for steps in range(_MOST_STEPS + 1):
        free = flat_directions(energy, point).rest
        residual = energy.manifold.dual_norm(free.restrict(point.residual))
        if distance(first, point) > _FURTHEST[target]:
            return ending_at(first, 0.0, energy.equation.to_user * first.residual_norm)
        if residual <= energy.round_off(point):
            return ending_at(point, 0.0)
        if last is not None:
            length = distance(last, point)
            error = length * max(residual / last_residual, _LEAST_REMAINDER)
            has_stalled = residual > last_residual and steps > _MOST_STEPS / 2
            if length < _ROUND_OFF or (error < tolerance and (residual < force or has_stalled)):
                return ending_at(point, error, left=residual)
        heartbeat.beat("converging the state again")
        last, last_residual = point, residual
        point, step = newton.step(point, free)
        if step == 0 and target is Target.STATIONARY:
            return ending_at(point, 0.0)
    assert last is not None
    return ending_at(last, 0.0, energy.equation.to_user * residual)
