"""A stored ground state that no grid suits, minimised again on finer elements. Collective."""

import numpy as np

from gpfem.dynamics.elements.resolution import Resolution
from gpfem.dynamics.first_state import minimised_again
from gpfem.dynamics.grid.axis import Axis, Ends, fast_count
from gpfem.dynamics.grid.fitting import Profile
from gpfem.dynamics.grid.ground_state import guessed_cells
from gpfem.dynamics.grid.transfer import state_on
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.meshing.grid import grid
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.choice import space_for_solves
from gpfem.spaces.state import State

# The first space has so many more degrees than the source, and each later one has halved cells.
_MORE_DEGREES = 3
# A finer space that divides the error by 3 leaves this part of the change.
_OF_LAST_MOVE = 0.5
# The spaces grow until the error is at most so many times the tolerance.
_ERROR_OVER_TOLERANCE = 10.0
# A wall's squared error is taken as at most so many times the mass beside it.
_WALL_OVER_TAIL = 4.0
# A wall that is too near moves out by one cell, of this part of the box's width.
_WIDENING = 0.25


def ground_state_on_own_mesh(
    ivp: InitialValueProblem, ends: list[Ends], tolerance: float
) -> tuple[State, float, float | None]:
    """The new minimum; its L² error; and any residual.

    Each space contains the last, so that the move within it is the whole change.
    """
    state, equation = ivp.start.source, ivp.start.minimises
    assert state is not None and equation is not None
    allowed, last_error = _ERROR_OVER_TOLERANCE * tolerance, np.inf
    resolution = Resolution(state.mesh, state.degree + _MORE_DEGREES)
    of_walls = _errors_from_walls(state, ends)
    while True:
        wider = Resolution(_widened(resolution.mesh, of_walls > allowed), resolution.degree)
        if ivp.fits(wider.nodes):
            resolution = wider
        with space_for_solves(*resolution, equation) as space:
            minimum = minimised_again(ivp.start, space, space.receive(state), tolerance)
            state = space.state(minimum.point.u)
        of_walls = _errors_from_walls(state, ends)
        error = minimum.error + _OF_LAST_MOVE * minimum.moved
        is_worth_more = allowed < error < _OF_LAST_MOVE * last_error
        if not is_worth_more or not ivp.fits((resolution := resolution.halved()).nodes):
            return state, error + float(np.linalg.norm(of_walls)), minimum.residual
        last_error = error


def _errors_from_walls(state: State, ends: list[Ends]) -> np.ndarray:
    """By axis, the L² error from a wall that the problem itself does not have."""
    axes = [
        Axis.between(end, low, high, fast_count(cells))
        for end, (low, high), cells in zip(
            ends, state.mesh.bounds, guessed_cells(state), strict=True
        )
    ]
    nodes = Grid(tuple(axes), state.mesh.comm)
    wave = Wave(nodes, state_on(nodes, state))
    return np.array([_error_from_wall(Profile.of(wave, k)) for k in range(len(ends))])


def _error_from_wall(profile: Profile) -> float:
    """For a tail exp(−κx) its square is the mass within a depth d, over sinh(2κd) − 2κd.

    Twice that depth holds 8 times the mass if κ = 0, and a sixth of the excess is about that
    divisor, or less.
    """
    if not profile.escaping:
        return 0.0
    deeper = profile.in_outer_cells(2 * profile.zone_cells())
    divisor = max((deeper / profile.escaping - 8) / 6, 1 / _WALL_OVER_TAIL)
    return float(np.sqrt(profile.escaping / divisor))


def _widened(mesh: Mesh, is_narrow: np.ndarray) -> Mesh:
    """With one more cell at both ends of those axes."""
    if mesh.lines is None or not is_narrow.any():
        return mesh
    lines = [
        np.r_[x[0] - _WIDENING * np.ptp(x), x, x[-1] + _WIDENING * np.ptp(x)] if widens else x
        for x, widens in zip(mesh.lines, is_narrow, strict=True)
    ]
    return grid(mesh.cell, lines, mesh.comm, periodic=mesh.periodic)
