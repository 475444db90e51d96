"""Fitting a collocation grid to a cloud, or finding that none will do."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.energy import Energy
from gpfem.errors import InputError
from gpfem.linalg.mpi import total
from gpfem.methods.stage_names import GridStage
from gpfem.methods.stages import Start
from gpfem.problem.equation import Equation
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

GROWTH = 1.25
"""A coarse axis gets so many times the cells, so that its shortest fifth of waves are all new."""

# The grid's box ends where the density has fallen by exp(−2 × this), to about 1e-4.
_ACTION = 4.5
# The first grid's points a unit length, for each unit of wavenumber. Nyquist's limit is 1/π.
_FINENESS = 0.55
# The fewest cells along an axis, so that the shortest fifth of its waves holds a few.
_FEWEST_CELLS = 16
# Vortex cores need so many points a healing length.
_CORE_FINENESS = 0.76
# By dimension, an axis is too coarse if its shortest waves hold this part of the depth, as kinetic
# energy. In 3D a finer grid costs more, so more is borne.
_TAIL = {2: 1e-5, 3: 4e-5}
# After so many grids the cells have about doubled, and V is taken to be too rough for sines.
_MOST_GRIDS = 4
# A grid of more points is no longer cheap enough for many starts.
_MOST_POINTS = 1_500_000
# The part of the mass that may lie beyond a wall that the grid does not know. More would feel it.
_BEYOND_WALL = 1e-6
# Above this many points the ranks share the grid rather than its starts, to spare memory.
_LARGEST_PRIVATE = 250_000


def fit_grid(
    equation: Equation,
    cloud: Cloud,
    bounds: np.ndarray,
    inside: Callable[[np.ndarray], np.ndarray] | None,
    start: Start,
    relax: Callable[[Energy, GridStage, Start], State],
    comm: MPI.Comm,
    periodic: tuple[int, ...],
) -> tuple[Energy, State] | None:
    """The energy on a grid that resolves `start` once that is relaxed, and the relaxed state.

    None if V is too rough for any grid, or the cloud reaches a wall that is not the grid's own.
    The domain lies within `bounds`, and unless it is a box, `inside` tells its points. `relax`
    takes a few steps as the given stage. The caller destroys the energy's space. Collective.
    """
    box = np.clip(cloud.box(_ACTION), bounds[:, :1], bounds[:, 1:])
    cells = _first_cells(equation, cloud, box)
    for number in range(1, _MOST_GRIDS + 1):
        if cells.prod() > _MOST_POINTS:
            return None
        grid_comm = comm if cells.prod() > _LARGEST_PRIVATE else MPI.COMM_SELF
        counts = cells.round().astype(int).tolist()
        grid = SineGrid(box, counts, grid_comm, len(equation.fractions), periodic)
        try:
            energy = Energy(equation, grid)
        except InputError:
            # V need not be defined outside the domain.
            return None
        # The block's end frees only the PETSc objects made so far. The grid stays usable.
        with grid:
            u = grid.receive(relax(energy, GridStage(number), start))
        if inside is not None and _reaches_beyond_wall(grid, u, inside):
            return None
        is_coarse = comm.bcast(is_coarse_along(grid, u, cloud.depth))
        if not is_coarse.any():
            return energy, grid.state(u)
        start = grid.smooth_state(u)
        cells = np.where(is_coarse, GROWTH * cells, cells)
    return None


def is_coarse_along(grid: SineGrid, u: np.ndarray, depth: float) -> np.ndarray:
    """For each axis, whether the grid is too coarse for a state of norm 1 and that depth."""
    _, tail_energies = grid.shortest_waves(u)
    return tail_energies > _TAIL[grid.mesh.dimension] * depth


def _first_cells(equation: Equation, cloud: Cloud, box: np.ndarray) -> np.ndarray:
    """How many cells the cloud and its vortex cores need along each axis of the box, unrounded."""
    densities = _FINENESS * cloud.wavenumbers
    if equation.rotates:
        mass = equation.masses.max()
        densities[:2] = np.maximum(densities[:2], _CORE_FINENESS * np.sqrt(mass * cloud.depth))
    return np.maximum(densities * np.ptp(box, axis=1), _FEWEST_CELLS)


def _reaches_beyond_wall(
    grid: SineGrid, u: np.ndarray, inside: Callable[[np.ndarray], np.ndarray]
) -> bool:
    """Whether more than a trace of u's mass lies at points that are not `inside`. Collective."""
    density = (np.abs(grid.values(u)) ** 2).sum(axis=0)
    is_outside = ~inside(grid.points)
    outside, whole = total(grid.comm, np.array([density[is_outside].sum(), density.sum()]))
    return outside > _BEYOND_WALL * whole
