"""The grids on which the coarse and the fine run begin, with their first states. Collective."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpfem.dynamics import grids
from gpfem.dynamics.first_state import imprinted, minimised_again
from gpfem.dynamics.potential_checks import missed_potential
from gpfem.dynamics.progress import GridRecord
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.meshing.elements import cells_per_cube
from gpfem.problem.equation import Equation
from gpfem.problem.spec import FreeSpace
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

type SourceOnGrid = Callable[[SineGrid], np.ndarray]
"""Gives the state before the imprint, as a vector of any grid."""

# The first guess, in points for each node of the source along an axis. A sine series needs fewer
# than finite elements do, and a guess that is too low is refined.
_POINTS_PER_NODE = 0.4
# The first guess has at least so many cells, which puts a point well inside each end zone.
_FEWEST_CELLS = 24
# The residual of the source's new minimum, over the tolerance, so that its error counts for little.
_RESIDUAL_SHARE = 0.1
# A smooth state's error falls exponentially. One is rough if two refinements gain less than this.
_LEAST_SMOOTH_GAIN = 2.5
# Above this error a smooth state may gain as little, because its waves are not yet resolved.
_ROUGHLY_RESOLVED = 0.05
# The floor on the tolerances, over the error of a first state that could not be resolved. It is
# above 1, or that state's own short waves would at once ask for a finer grid.
_FLOOR_OVER_ERROR = 3


def first_states(ivp: InitialValueProblem, level: int) -> list[tuple[State, GridRecord]]:
    """The first state and the record of a run at `level`, and of one a level higher."""
    base = _guessed_grid(ivp)
    source_on: SourceOnGrid = partial(SineGrid.receive, state=ivp.source)
    first_residual = None
    if ivp.source_equation:
        tolerance = grids.tolerance_at(ivp, level + 1)
        grid, u, residual = _resolved_minimum(ivp, ivp.source_equation, base, tolerance)
        # On a grid that misses a feature of V, the new minimum is worse than the source.
        if missed_potential(grid, ivp.source_equation, u, 0) < tolerance:
            source_on = partial(grids.transferred, grid, u)
            first_residual = residual
            base = grids.make_grid(ivp, grid.mesh.bounds, grids.widths(grid) / grids.spacings(base))

    states = []
    for own_level in level, level + 1:
        tolerance = grids.TAIL_SHARE * grids.tolerance_at(ivp, own_level)
        grid = grids.make_grid(ivp, base.mesh.bounds, base.cells * grids.REFINEMENT**own_level)
        grid, u, error = _resolved_first_state(ivp, source_on, grid, tolerance)
        record = GridRecord(
            base_spacings=grids.spacings(grid).tolist(),
            error_floor=_FLOOR_OVER_ERROR * error if error > tolerance else 0.0,
            first_residual=first_residual,
        )
        states.append((grid.state(u), record))
    return states


def _guessed_grid(ivp: InitialValueProblem) -> SineGrid:
    """A grid over the source's mesh, with a number of points that goes by the source's nodes."""
    mesh = ivp.source.mesh
    if mesh.lines:
        cells = np.array([len(line) - 1 for line in mesh.lines])
    else:
        cubes = mesh.count / cells_per_cube(mesh.cell)
        cells = np.full(mesh.dimension, cubes ** (1 / mesh.dimension))
    nodes = ivp.source.degree * cells
    return grids.make_grid(ivp, mesh.bounds, np.maximum(_POINTS_PER_NODE * nodes, _FEWEST_CELLS))


def _resolved_minimum(
    ivp: InitialValueProblem, equation: Equation, grid: SineGrid, tolerance: float
) -> tuple[SineGrid, np.ndarray, float | None]:
    """Minimise again from the source, and enlarge the grid until it holds that to the tolerance.

    Returns the last grid, the minimum on it, and its residual if it did not converge.
    """
    u = grid.receive(ivp.source)
    may_widen = isinstance(ivp.problem.domain, FreeSpace)
    finest = grids.spacings(grid) / grids.most_refinement(equation)
    while True:
        with grid:
            u, residual = minimised_again(equation, grid, u, _RESIDUAL_SHARE * tolerance)
        mass_at_ends = grid.near_ends(u, grids.END_ZONE * grids.widths(grid))
        mass_in_short_waves = grid.shortest_waves(u)[0]
        is_narrow = may_widen & (mass_at_ends > tolerance**2)
        is_coarse = (mass_in_short_waves > tolerance**2) & (grids.spacings(grid) > finest)
        bounds, cells = grids.enlarged(grid, is_narrow, is_coarse, grids.REFINEMENT**2)
        if not (is_narrow.any() or is_coarse.any()) or not grids.fits(ivp, cells):
            return grid, u, residual
        larger = grids.make_grid(ivp, bounds, cells)
        u = grids.transferred(grid, u, larger)
        grid = larger


def _resolved_first_state(
    ivp: InitialValueProblem, source_on: SourceOnGrid, grid: SineGrid, tolerance: float
) -> tuple[SineGrid, np.ndarray, float]:
    """Refine the grid until it holds the imprinted source to the tolerance.

    Returns the grid, the normalised state, and its L² error. That is above the tolerance if the
    state is not smooth, or if a finer grid would have too many unknowns.
    """

    def first_state(grid: SineGrid) -> np.ndarray:
        u = imprinted(ivp, grid, source_on(grid))
        return u / grids.norm(grid, u)

    u = first_state(grid)
    errors: list[float] = []
    while True:
        finer = grids.make_grid(ivp, grid.mesh.bounds, grids.REFINEMENT**2 * grid.cells)
        on_finer = first_state(finer)
        error = grids.norm(finer, grids.transferred(grid, u, finer) - on_finer)
        gains_little = len(errors) >= 2 and error > errors[-2] / _LEAST_SMOOTH_GAIN
        is_rough = gains_little and error < _ROUGHLY_RESOLVED
        if error <= tolerance or is_rough or not grids.fits(ivp, finer.cells):
            return grid, u, error
        errors.append(error)
        grid, u = finer, on_finer
