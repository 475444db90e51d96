"""The two runs at t = 0, on spaces that hold the first state if any can. Collective."""

from typing import NamedTuple

import numpy as np

from gpfem.dynamics.elements.resolution import Resolution
from gpfem.dynamics.elements.run import ElementRun
from gpfem.dynamics.first_state import MINIMUM_SHARE, minimised_again
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.spaces.choice import space_for_solves
from gpfem.spaces.state import State

type Going = tuple[ElementRun, np.ndarray]
"""A run with its state."""

# The runs' first states may lie this part of the accuracy apart, or they take finer spaces,
_FIRST_SHARE = 0.1
# as long as each brings them so many times closer.
_LEAST_GAIN = 1.5
# Above this distance a smooth state may gain less, because its waves are not yet resolved.
_ROUGHLY_RESOLVED = 0.1


class Source(NamedTuple):
    """What both runs make their first state of."""

    state: State
    correction: float | None
    """How far minimising again has moved it."""
    residual: float | None
    """What minimising again has left, if it did not converge."""


def first_runs(
    ivp: InitialValueProblem, stored: State, accuracy: float, level: int
) -> tuple[Source, Going, Going]:
    """The source, the coarse run and the fine one. The `level` makes both spaces finer."""
    lower, upper = _resolutions(ivp, stored, level)
    last_distance = np.inf
    while True:
        source = _minimised(ivp, stored, upper, accuracy)
        coarse, fine = ElementRun(ivp, lower), ElementRun(ivp, upper)
        coarse_u, u = coarse.first_state(source.state), fine.first_state(source.state)
        distance = fine.distance(u, coarse.space.state(coarse_u))
        is_rough = last_distance / _LEAST_GAIN < distance < _ROUGHLY_RESOLVED
        is_enough = upper == lower or distance < _FIRST_SHARE * accuracy or is_rough
        if is_enough or not ivp.fits((finer := upper.finer()).nodes):
            return source, (coarse, coarse_u), (fine, u)
        coarse.space.destroy()
        fine.space.destroy()
        lower, upper, last_distance = upper, finer, distance


def _resolutions(
    ivp: InitialValueProblem, stored: State, level: int
) -> tuple[Resolution, Resolution]:
    """The least for the coarse and the fine run. They are alike only if the user fixed the mesh."""
    lower = Resolution(stored.mesh, stored.degree)
    if ivp.problem.discretization.accuracy is None:
        return lower, lower
    upper = lower.finer()
    for _ in range(level):
        if not ivp.fits((finer := upper.finer()).nodes):
            break
        lower, upper = upper, finer
    return lower, upper


def _minimised(
    ivp: InitialValueProblem, stored: State, resolution: Resolution, accuracy: float
) -> Source:
    """The stored state, minimised again on that space if it is to be."""
    equation = ivp.start.minimises
    if equation is None:
        return Source(stored, None, None)
    with space_for_solves(*resolution, equation) as space:
        minimum = minimised_again(equation, space, space.receive(stored), MINIMUM_SHARE * accuracy)
        return Source(space.state(minimum.u), minimum.moved, minimum.residual)
