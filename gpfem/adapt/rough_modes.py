"""A first collocation grid for Bogoliubov modes, and guesses at them from it. Collective.

Most of Davidson's steps go into finding the soft modes, which a coarse grid holds as well. The
elements then have only short waves to mend.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpfem.analysis.eigenmodes import Eigenmode, Wave, find_eigenmodes
from gpfem.analysis.wells import empty_wells
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.errors import InputError, SolverError
from gpfem.linalg.mpi import largest
from gpfem.methods.polishing import Polished, polished
from gpfem.problem.equation import Equation
from gpfem.problem.spec import Target
from gpfem.spaces.space import Space
from gpfem.spaces.state import State
from gpfem.spaces.tensor.fitted_grids import Spectrum
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace
from gpfem.spaces.tensor.sine_grid import SineGrid

# With fewer unknowns than this, the elements find the modes in a few seconds by themselves.
_FEWEST_UNKNOWNS = 50_000
# A grid's shortest waves hold this part of what a search's may. With more, droplets move on it.
_OF_DEPTH = 0.1
# A grid with more than this part of the elements' unknowns saves nothing.
_MOST_OF_UNKNOWNS = 0.6
# A grid shows a well's modes if their waves advance at most so many radians a point, of π.
_RESOLVED_RADIANS = 1.5
# The L² error to which the state is converged on the grid.
_STATE_ERROR = 1e-4
# A state that moves further than this on a grid, in L², has become another.
_FURTHEST_MOVE = 0.1


def rough_modes(
    energy: Energy, point: Point, target: Target, count: int, tolerance: float
) -> list[Eigenmode]:
    """The modes on a grid over the same box; none if that would not pay, or fails."""
    if not suits_a_grid(energy.space, energy.equation):
        return []
    state = energy.space.state(point.u)
    grid = resolving_grid(state, point.depth, energy.space.unknowns)
    if grid is None:
        return []
    try:
        with grid:
            on_grid = Energy(energy.equation, grid)
            there = polished(on_grid, grid.receive(state), _STATE_ERROR, target)
            if not has_stayed(there):
                return []
            found = find_eigenmodes(on_grid, there.point, "bogoliubov", count, tolerance)
    except (InputError, SolverError):
        return []
    if may_miss_modes(grid, energy, state, found.modes):
        return []
    return on_elements(grid, found.modes)


def suits_a_grid(space: Space, equation: Equation) -> bool:
    """Whether the fields are smooth, and the space is large and has no factorisation."""
    is_large = isinstance(space, TensorLagrangeSpace) and space.unknowns > _FEWEST_UNKNOWNS
    return is_large and equation.smooth and equation.dimension > 1


def has_stayed(on_grid: Polished) -> bool:
    """Whether a state has converged on a grid, and is still the one that it was."""
    return on_grid.residual is None and on_grid.moved <= _FURTHEST_MOVE


def may_miss_modes(
    grid: SineGrid, energy: Energy, state: State, modes: Sequence[Eigenmode]
) -> bool:
    """Whether a well that the state leaves empty lies below the modes, too deep for the grid.

    The `energy` is that on the state's own elements.
    """
    levels = np.max([mode.levels for mode in modes], axis=0)
    depth = largest(energy.space.comm, empty_wells(energy, state, levels).values)
    return bool(grid.spacing.max() * np.sqrt(depth) > _RESOLVED_RADIANS)


def on_elements(grid: SineGrid, modes: Sequence[Eigenmode]) -> list[Eigenmode]:
    """A grid's modes, with their waves on elements that hold the grid's series."""

    def smooth(wave: Wave) -> Wave:
        return replace(wave, state=grid.smooth_state(grid.receive(wave.state)))

    return [
        replace(mode, waves={name: smooth(wave) for name, wave in mode.waves.items()})
        for mode in modes
    ]


def resolving_grid(state: State, depth: float, unknowns: int) -> SineGrid | None:
    """A grid that holds the state closely; None if that is too large beside its `unknowns`."""
    grid = Spectrum(state, state.mesh.bounds).coarsest_grid(_OF_DEPTH * depth)
    return grid if grid.unknowns <= _MOST_OF_UNKNOWNS * unknowns else None
