"""From the source to the state at t = 0: minimising it again, and normalising. Collective."""

from dataclasses import dataclass

import numpy as np

from gpfem.dynamics.runs import Start
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import flat_directions
from gpfem.errors import InputError
from gpfem.linalg import heartbeat
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.newton import Newton
from gpfem.problem.equation import Equation
from gpfem.spaces.space import Space

MINIMUM_SHARE = 0.01
"""The error of the source's new minimum, over the accuracy.

It is small, since an error in the density grows into one of the phase at the rate of μ.
"""

VANISHING = 1e-290
"""A state whose mass is below this is about to underflow, and cannot be normalised."""

# From a converged solve Newton's method takes a handful. A warning gives the residual beyond this.
_MOST_STEPS = 30
# A step that is no longer than this is round-off.
_ROUND_OFF = 1e-13
# What is left after a step is at least this part of it, however far the residual fell, since the
# residual hardly shows the soft modes.
_LEAST_REMAINDER = 0.03
# With a looser tolerance the steps may end before they have moved the vortices at all.
_LOOSEST_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Minimum:
    """The source, minimised again on a space."""

    u: np.ndarray
    moved: float
    """Its L² distance from where the steps began."""
    error: float
    """An estimate of its L² distance from that space's minimum."""
    residual: float | None
    """In the user's convention, if the steps did not converge."""


def minimised_again(equation: Equation, space: Space, u: np.ndarray, tolerance: float) -> Minimum:
    """Minimise from u, the minimum of a coarser space, whose error would oscillate in real time.

    The steps keep across all symmetries, along which the space's own error would turn the state.
    """
    energy, tolerance = Energy(equation, space), min(tolerance, _LOOSEST_TOLERANCE)
    first = point = energy.point(u)
    newton = Newton(energy, ShiftedHessian(energy), tolerance * _LEAST_REMAINDER)

    def distance(one: Point, other: Point) -> float:
        return float(np.sqrt(abs(space.dot(one.mass - other.mass, one.u - other.u))))

    last, last_residual = None, np.inf
    for _ in range(_MOST_STEPS + 1):
        free = flat_directions(energy, point).rest
        residual = energy.manifold.dual_norm(free.restrict(point.residual))
        if residual <= energy.round_off(point):
            return Minimum(point.u, distance(first, point), 0.0, None)
        if last is not None:
            length = distance(last, point)
            error = length * max(residual / last_residual, _LEAST_REMAINDER)
            if error < tolerance or length < _ROUND_OFF:
                return Minimum(point.u, distance(first, point), error, None)
        heartbeat.beat("the first state")
        last, last_residual = point, residual
        point, _ = newton.step(point, free)
    assert last is not None
    return Minimum(last.u, distance(first, last), 0.0, equation.to_user * residual)


def normalising_factors(start: Start, masses: np.ndarray) -> np.ndarray:
    """For each component, the factor that takes a state with these masses to the start's norms."""
    sums = start.groups @ masses
    if np.any((sums < VANISHING) & (start.norms > 0)):
        which = "" if len(sums) == 1 else ", or one of its components"
        raise InputError(f"{start.key}: it makes the state zero everywhere{which}")
    if not np.isfinite(sums).all():
        raise InputError(f"{start.key}: it makes the state too large to be normalised")
    return np.sqrt(start.norms / np.where(start.norms > 0, sums, 1)) @ start.groups
