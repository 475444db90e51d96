"""The collocation grids of real time: how exact they must be, making them, and enlarging them."""

import numpy as np
from scipy.fft import next_fast_len

from gpfem.dynamics.runs import InitialValueProblem
from gpfem.dynamics.splitting import LONGEST_MATRIX
from gpfem.problem.equation import Equation
from gpfem.spaces.tensor.sine_grid import SineGrid

# Each level divides the tolerance by this. With less, the coarse and the fine run would have much
# the same error, and their distance would not show it; more makes the fine run dearer.
_TOLERANCE_PER_LEVEL = 5.0
# The amplitude allowed near the grid's ends and in its shortest waves, over the tolerance. It is
# below 1 to leave room for the error of the time steps.
TAIL_SHARE = 0.7
# The mass near an end is that within this part of the width. A wider zone makes the box larger than
# the cloud needs; a narrower one is crossed sooner, and has to be checked more often.
END_ZONE = 0.06
# A box grows by this part of its width at an end: more than the end zone, so the new zone is empty.
_WIDENING = 0.1
# A refinement multiplies an axis's points by this. Less changes the grid more often, and more
# overshoots what the state needs.
REFINEMENT = 1.15
# The shortest waves may refine a grid by this factor in all. A collapse would never stop asking.
_MOST_REFINEMENT_IF_SMOOTH = 5.0
# Less at a jump or a kink of V, where the waves decay slowly and refining gains little.
_MOST_REFINEMENT_IF_ROUGH = 1.6
# A count of cells that is whole but for round-off is not rounded up.
_ROUND_OFF = 1e-9


def tolerance_at(ivp: InitialValueProblem, level: int) -> float:
    """The L² error that a run on a grid aims for at this level."""
    return ivp.accuracy / _TOLERANCE_PER_LEVEL**level


def most_refinement(equation: Equation) -> float:
    """The largest factor by which the state's short waves may make a grid finer."""
    return _MOST_REFINEMENT_IF_SMOOTH if equation.smooth else _MOST_REFINEMENT_IF_ROUGH


def make_grid(ivp: InitialValueProblem, bounds: np.ndarray, cells: np.ndarray) -> SineGrid:
    """A grid with at least so many cells along each axis, which need not be whole. Collective."""
    problem = ivp.problem
    least = np.ceil(cells - _ROUND_OFF).astype(int).tolist()
    counts = [_next_good_count(n, axis in problem.periodic) for axis, n in enumerate(least)]
    return SineGrid(
        bounds, counts, ivp.source.mesh.comm, problem.equation.components, problem.periodic
    )


def _next_good_count(cells: int, periodic: bool) -> int:
    """The least count from `cells` on that SineGrid takes unchanged and that transforms quickly."""
    while True:
        # SineGrid would add a cell to make a periodic axis odd.
        is_changed = periodic and cells % 2 == 0
        is_slow = cells > LONGEST_MATRIX and cells != next_fast_len(cells)
        if not is_changed and not is_slow:
            return cells
        cells += 1


def fits(ivp: InitialValueProblem, cells: np.ndarray) -> bool:
    """Whether a grid with these cells along its axes stays within `max_unknowns`."""
    unknowns = 2 * ivp.problem.equation.components * cells.prod()
    return unknowns <= ivp.problem.discretization.max_unknowns


def enlarged(
    grid: SineGrid, is_narrow: np.ndarray, is_coarse: np.ndarray, refinement: float
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds and the cells of a larger grid.

    It is wider at each [axis, lower or upper end] that `is_narrow`, and has `refinement` times the
    density of points along each axis that `is_coarse`.
    """
    outwards = _WIDENING * np.outer(widths(grid), [-1, 1])
    bounds = grid.mesh.bounds + np.where(is_narrow, outwards, 0)
    cells = np.ptp(bounds, axis=1) / spacings(grid)
    return bounds, np.where(is_coarse, refinement * cells, cells)


def widths(grid: SineGrid) -> np.ndarray:
    return np.ptp(grid.mesh.bounds, axis=1)


def spacings(grid: SineGrid) -> np.ndarray:
    return widths(grid) / grid.cells


def norm(grid: SineGrid, v: np.ndarray) -> float:
    """The L² norm of a vector of the grid. Collective."""
    return float(np.sqrt(spacings(grid).prod() * grid.dot(v, v)))


def transferred(grid: SineGrid, u: np.ndarray, to: SineGrid) -> np.ndarray:
    """The vector u of `grid`, evaluated as a series at the points of another. Collective."""
    return to.from_grid(grid.axes, grid.as_array(u), grid.comm)
