"""Fitting a collocation grid to a cloud, or finding that none will do."""

from collections.abc import Callable, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from gpfem.analysis.wall import room_for_tails
from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.energy import Energy
from gpfem.energy.traits import attracts, has_convex_interaction
from gpfem.errors import InputError
from gpfem.linalg.mpi import total
from gpfem.methods.stage_names import GridStage
from gpfem.methods.stages import Start
from gpfem.problem.equation import Equation
from gpfem.search.real_states import space_for_starts
from gpfem.spaces.state import State
from gpfem.spaces.tensor.fitted_grids import FEWEST_CELLS, GROWTH, is_coarse_along
from gpfem.spaces.tensor.sine_grid import SineGrid

# The grid's box ends where the density has fallen by exp(−2 × this), to about 1e-4.
_ACTION = 4.5
# It is then cut back as far as a relaxed lattice has less than this part of its mass beyond a side.
# Such a wall costs about twice as much, over the depth.
_EMPTY = 1e-8
# It keeps the expected cloud up to this action, whatever the start has occupied.
_BODY_ACTION = 1.5
# The first grid's points a unit length, for each unit of wavenumber. Nyquist's limit is 1/π.
_FINENESS = 0.55
# Vortex cores need so many points a healing length.
_CORE_FINENESS = 0.76
# Over the depth, the most energy that a side of the box may add: a fraction of the resolution.
_WALL_COST = 1e-7
# A side that adds more moves out by this part of the box more than it must, for taller droplets.
_SPARE_ROOM = 0.05
# Droplets gain by sitting on a grid's points. They may have this part of the usual short waves.
_FOR_DROPLETS = 0.14
# Once an axis has so many times its first points for its length, V is too rough for sines.
_MOST_GROWTH = 2.0
# The same for droplets, whose rims the first grid does not foresee.
_MOST_GROWTH_FOR_DROPLETS = 4.0
# After so many grids, a box that still grows has a cloud that nothing holds.
_MOST_GRIDS = 10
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
    starts: Sequence[Start],
    relax: Callable[[Energy, GridStage, Start], State],
    comm: MPI.Comm,
    periodic: tuple[int, ...],
    droplet_width: float | None,
) -> tuple[Energy, State] | None:
    """The energy on a grid that resolves the first of the `starts` once relaxed, and that state.

    None if V is too rough for any grid, or the cloud reaches a wall that is not the grid's own.
    The domain lies within `bounds`, and unless it is a box, `inside` tells its points. `relax`
    takes a few steps as the given stage. With a `droplet_width`, the cloud may hold droplets that
    narrow. If V is smooth, the last grid is then returned even if none resolves them.

    The caller destroys the energy's space. Collective.
    """
    box = np.clip(cloud.box(_ACTION), bounds[:, :1], bounds[:, 1:])
    cells = _first_cells(equation, cloud, box)
    start = starts[0]
    growth = _MOST_GROWTH
    if droplet_width is not None:
        for_droplets = np.maximum(cells, np.ptp(box, axis=1) / droplet_width)
        if for_droplets.prod() <= _MOST_POINTS:
            cells = for_droplets
        growth = _MOST_GROWTH_FOR_DROPLETS
    finest = growth * cells / np.ptp(box, axis=1)
    fallback = None
    for number in range(1, _MOST_GRIDS + 1):
        if cells.prod() > _MOST_POINTS or np.any(cells / np.ptp(box, axis=1) > finest):
            break
        grid_comm = comm if cells.prod() > _LARGEST_PRIVATE else MPI.COMM_SELF
        counts = cells.round().astype(int).tolist()
        make_grid = partial(SineGrid, box, counts, grid_comm, equation.components, periodic)
        grid = space_for_starts(make_grid, equation, starts)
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
        depth = cloud.depth
        if droplet_width is not None:
            # Droplets may be far deeper than the smooth cloud that was expected.
            depth = _FOR_DROPLETS * max(depth, energy.point(u).depth)
        is_coarse = comm.bcast(is_coarse_along(grid, u, depth))
        start = grid.smooth_state(u)
        wider = box
        if attracts(equation):
            wider = np.clip(comm.bcast(_box_for_tails(start, cloud)), bounds[:, :1], bounds[:, 1:])
            # Along a coarse axis, ripples reach the wall and would pass for a tail.
            wider[is_coarse] = box[is_coarse]
        if not is_coarse.any() and np.allclose(wider, box, rtol=1e-12, atol=0):
            return _trimmed(energy, grid, u, cloud)
        cells = np.where(is_coarse, GROWTH * cells, cells) * np.ptp(wider, 1) / np.ptp(box, 1)
        box = wider
        if droplet_width is not None and equation.smooth:
            # Coarse elements would melt the droplets that even this grid holds.
            fallback = energy, grid.state(u)
    return fallback


def _trimmed(energy: Energy, grid: SineGrid, u: np.ndarray, cloud: Cloud) -> tuple[Energy, State]:
    """The energy and the state u, on the grid without the outer lines that a lattice leaves empty.

    The expected cloud turns rigidly, tail and all. A true tail has no vortices, and ends sooner.
    """
    equation = energy.equation
    if not equation.rotates or not has_convex_interaction(equation):
        return energy, grid.state(u)
    body = cloud.box(_BODY_ACTION)
    lines = []
    for axis, masses, (low, high) in zip(grid.axes, grid.masses_by_plane(u), body, strict=True):
        line = axis.line
        if not axis.periodic:
            beyond = np.minimum(masses.cumsum(), masses[::-1].cumsum()[::-1])
            is_needed = (beyond > _EMPTY) | ((low < axis.nodes) & (axis.nodes < high))
            needed = np.flatnonzero(is_needed)
            if np.ptp(needed) >= FEWEST_CELLS:
                # Node k is point k + 1 of the line, and has a neighbour on either side.
                line = line[needed[0] : needed[-1] + 3]
        lines.append(line)
    box = np.array([line[[0, -1]] for line in lines])
    cells = [len(line) - 1 for line in lines]
    if np.array_equal(cells, grid.cells):
        return energy, grid.state(u)
    smaller = SineGrid(box, cells, grid.comm, grid.components, grid.mesh.periodic, grid.is_real)
    return Energy(equation, smaller), smaller.state(smaller.receive(grid.state(u)))


def _box_for_tails(state: State, cloud: Cloud) -> np.ndarray:
    """The state's box, wider where it cuts a tail: dipoles stretch a cloud beyond its trap's."""
    box = state.mesh.bounds
    room = room_for_tails(state, cloud.depth, _WALL_COST * cloud.depth)
    spare = np.where(room > 0, _SPARE_ROOM * np.diff(box), 0)
    return box + [-1, 1] * (room + spare)


def _first_cells(equation: Equation, cloud: Cloud, box: np.ndarray) -> np.ndarray:
    """How many cells the cloud and its vortex cores need along each axis of the box, unrounded."""
    densities = _FINENESS * cloud.wavenumbers
    if equation.rotates:
        mass = equation.masses.max()
        densities[:2] = np.maximum(densities[:2], _CORE_FINENESS * np.sqrt(mass * cloud.depth))
    return np.maximum(densities * np.ptp(box, axis=1), FEWEST_CELLS)


def _reaches_beyond_wall(
    grid: SineGrid, u: np.ndarray, inside: Callable[[np.ndarray], np.ndarray]
) -> bool:
    """Whether more than a trace of u's mass lies at points that are not `inside`. Collective."""
    density = (np.abs(grid.values(u)) ** 2).sum(axis=0)
    is_outside = ~inside(grid.points)
    outside, whole = total(grid.comm, np.array([density[is_outside].sum(), density.sum()]))
    return outside > _BEYOND_WALL * whole
