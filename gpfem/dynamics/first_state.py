"""From the source to the state at t = 0, on the space of a run. Collective."""

from itertools import islice

import numpy as np

from gpfem.dynamics.runs import InitialValueProblem
from gpfem.energy.energy import Energy
from gpfem.errors import InputError
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import largest
from gpfem.methods.cg import hessian_cg_steps
from gpfem.methods.metrics import ShiftedHessian
from gpfem.problem.equation import Equation
from gpfem.spaces.space import Space

# Soft modes, as of a vortex lattice, can take far more steps; a warning then gives the residual.
_MOST_MINIMISING_STEPS = 100
# A state whose largest value is below this is about to underflow, and cannot be normalised.
_VANISHING = 1e-300


def minimised_again(
    equation: Equation, space: Space, u: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float | None]:
    """Minimise on this space from u, a minimum of a coarser one, whose error would oscillate.

    Returns the new state, and its residual in the user's convention if that misses the tolerance.
    """
    energy = Energy(equation, space)
    point = energy.point(u)
    steps = hessian_cg_steps(energy, point, ShiftedHessian(energy))
    for point, _ in islice(steps, _MOST_MINIMISING_STEPS):
        heartbeat.beat("the first state")
        if point.residual_norm < tolerance:
            return point.u, None
    return point.u, equation.to_user * point.residual_norm


def imprinted(ivp: InitialValueProblem, space: Space, u: np.ndarray) -> np.ndarray:
    """u times the imprint, if there is one. The caller has to normalise it."""
    if ivp.imprint is None:
        return u
    factors = space.values(space.interpolate(ivp.imprint))
    u = space.from_values(factors * space.values(u))
    sizes = largest(space.comm, np.abs(space.values(u)), axis=1)
    # Components that exchange atoms share one norm, so some of them may vanish.
    if np.any(ivp.problem.equation.constraints.groups @ sizes < _VANISHING):
        raise InputError("imprint: it makes the state zero everywhere, or one of its components")
    return u / sizes.max()
