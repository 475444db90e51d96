"""Fitting a collocation grid to a cloud, or finding that none will do."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.energy import Energy
from gpfem.errors import InputError
from gpfem.linalg.mpi import total
from gpfem.methods.stages import Start
from gpfem.problem.spec import Equation
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

# The grid's box ends where the density has fallen by exp(−2 × this).
_ACTION = 4.5
# The first grid has so many points a unit length for each unit of wavenumber, and so many at least.
_FINENESS, _FEWEST = 0.55, 16
# Vortex cores need so many points a healing length.
_CORE_FINENESS = 0.76
# An axis is too coarse if its shortest waves hold this part of the depth, as kinetic energy.
_TAIL = {2: 1e-5, 3: 4e-5}
_GROWTH, _MOST_GRIDS = 1.25, 4
_MOST_POINTS = 1_500_000
# The part of the mass that may lie beyond a wall that the grid does not know.
_BEYOND_WALL = 1e-6
# Above this many points the ranks share the grid rather than its starts.
_LARGEST_PRIVATE = 250_000


def fit_grid(
    equation: Equation,
    cloud: Cloud,
    bounds: np.ndarray,
    inside: Callable[[np.ndarray], np.ndarray] | None,
    start: Start,
    relax: Callable[[Energy, str, Start], State],
    comm: MPI.Comm,
    periodic: tuple[int, ...],
) -> tuple[Energy, State] | None:
    """The energy on a grid that resolves `start` once that is relaxed, and the relaxed state.

    None if V is too rough for any grid, or the cloud reaches a wall that is not the grid's own.
    The caller destroys the energy's space.
    """
    box = np.clip(cloud.box(_ACTION), bounds[:, :1], bounds[:, 1:])
    densities = _FINENESS * cloud.wavenumbers
    if equation.rotates:
        mass = max(component.mass for component in equation.components)
        densities[:2] = np.maximum(densities[:2], _CORE_FINENESS * np.sqrt(mass * cloud.depth))
    cells = np.maximum(densities * np.ptp(box, axis=1), _FEWEST)
    for number in range(1, _MOST_GRIDS + 1):
        if cells.prod() > _MOST_POINTS:
            break
        on = comm if cells.prod() > _LARGEST_PRIVATE else MPI.COMM_SELF
        space = SineGrid(
            box, cells.round().astype(int).tolist(), on, len(equation.fractions), periodic
        )
        try:
            energy = Energy(equation, space)
        except InputError:
            # V need not be defined outside the domain.
            break
        with space:
            u = space.receive(relax(energy, f"grid {number}", start))
        masses = (np.abs(space.values(u)) ** 2).sum(axis=0)
        if inside is not None:
            outside, whole = total(
                on, np.array([masses[~inside(space.points)].sum(), masses.sum()])
            )
            if outside > _BEYOND_WALL * whole:
                break
        is_coarse = comm.bcast(space.shortest_waves(u)[1] > _TAIL[len(box)] * cloud.depth)
        if not is_coarse.any():
            return energy, space.state(u)
        start, cells = space.smooth_state(u), np.where(is_coarse, _GROWTH * cells, cells)
    return None
