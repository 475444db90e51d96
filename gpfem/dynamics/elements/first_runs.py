"""The two runs at t = 0, on spaces that hold the first state if any can. Collective."""

from typing import NamedTuple

import numpy as np

from gpfem.dynamics.elements.resolution import Resolution, errors_of_shaping
from gpfem.dynamics.elements.run import ElementRun
from gpfem.dynamics.first_state import MINIMUM_SHARE, minimised_again
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.spaces.choice import space_for_solves
from gpfem.spaces.state import State

type Going = tuple[ElementRun, np.ndarray]
"""A run with its state."""

# The first states may err by this part of the accuracy, or the runs take finer spaces,
_FIRST_SHARE = 0.1
# as long as two of them divide the error by this. A single one may gain little by chance.
_LEAST_GAIN = 2.25
# Above this error a smooth state may gain less, because its waves are not yet resolved.
_ROUGHLY_RESOLVED = 0.1


class Source(NamedTuple):
    """What both runs make their first state of."""

    state: State
    correction: float | None
    """How far minimising again has moved it."""
    residual: float | None
    """What minimising again has left, if it did not converge."""


class FirstRuns(NamedTuple):
    source: Source
    coarse: Going
    fine: Going
    errors: np.ndarray
    """By component, the relative L² error of the fine run's state from the start's formula."""
    roughness: float
    """The L² error of the whole, if that is too large for the accuracy; else 0."""


def first_runs(ivp: InitialValueProblem, stored: State, accuracy: float, level: int) -> FirstRuns:
    """Both runs at t = 0. The `level` makes their spaces finer."""
    lower, upper = _resolutions(ivp, stored, level)
    history, tolerance = [np.inf, np.inf], _FIRST_SHARE * accuracy
    while True:
        source = _minimised(ivp, stored, upper, accuracy)
        coarse, fine = ElementRun(ivp, lower), ElementRun(ivp, upper)
        coarse_u, u = coarse.first_state(source.state), fine.first_state(source.state)
        # A narrow feature may lie between the nodes of both, and so not show in their distance.
        on_fine_mesh = fine.space.state(fine.space.receive(source.state))
        errors = errors_of_shaping(ivp.start, on_fine_mesh, fine.space.state(u))
        missed = float(np.sqrt(fine.masses(u) @ errors**2))
        error = max(missed, fine.distance(u, coarse.space.state(coarse_u)))
        is_rough = history[-2] / _LEAST_GAIN < error < _ROUGHLY_RESOLVED
        is_enough = upper == lower or error < tolerance or is_rough
        if is_enough or not ivp.fits((finer := upper.finer()).nodes):
            # The error of a space that the user has fixed is not in the estimate.
            roughness = missed if missed > tolerance and upper != lower else 0.0
            return FirstRuns(source, (coarse, coarse_u), (fine, u), errors, roughness)
        coarse.space.destroy()
        fine.space.destroy()
        lower, upper = upper, finer
        history.append(error)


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
        minimum = minimised_again(ivp.start, space, space.receive(stored), MINIMUM_SHARE * accuracy)
        return Source(space.state(minimum.point.u), minimum.moved, minimum.residual)
