"""Bogoliubov modes from finer and finer collocation grids, where elements have no factorisation.

Elements pin droplets and vortices to their cells. A soft mode then needs millions of unknowns, and
hundreds of iterations on them to converge the state. A grid needs fewer, and its steps are far
cheaper. Everything is collective.
"""

import gc
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpfem.adapt.capacity import Capacity
from gpfem.adapt.error_estimate import SAFETY
from gpfem.adapt.grid_aliasing import missed_by_grid
from gpfem.adapt.mode_box import box_errors
from gpfem.adapt.mode_errors import changes_of_values
from gpfem.adapt.rough_modes import (
    has_stayed,
    may_miss_modes,
    on_elements,
    resolving_grid,
    suits_a_grid,
)
from gpfem.analysis.eigenmodes import Eigenmode
from gpfem.energy.energy import Energy
from gpfem.errors import InputError, SolverError
from gpfem.problem.spec import FreeSpace
from gpfem.run.spectrum import WORTH_MENDING, Estimated, Limit, Solution, SpectrumSolver
from gpfem.spaces.state import State
from gpfem.spaces.tensor.fitted_grids import GROWTH
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace
from gpfem.spaces.tensor.sine_grid import SineGrid

# An axis is well resolved if its shortest waves hold less than this part of the worst axis's.
_WELL_RESOLVED = 0.1
# It gains only so many times the cells, which still shows a soft mode that it pins.
_LEAST_GROWTH = 1.1
# Two grids may err alike by chance. So a change counts as at least this part of the one before.
_FASTEST_FALL = 0.02
# The problem is left to the elements if grids leave more than this part of the error, twice over,
_SLOWEST_FALL = 0.5
# or after so many of them.
_MOST_GRIDS = 8


@dataclass(frozen=True)
class _Level:
    """The modes on one grid."""

    grid: SineGrid
    solution: Solution
    """Carried over to elements that hold the grid's series."""
    tails: np.ndarray
    """As [mode, axis], the kinetic energy in the shortest waves of the mode and of the state."""
    changes: np.ndarray | None
    """By mode, how far the value has moved since the last grid in the same box, if there is one."""

    def errors(self, last: "_Level | None") -> np.ndarray:
        """By mode, what the grid and the solvers leave, given the `last` grid in the same box."""
        errors = self.tails.sum(axis=1) + self.solution.solver_errors
        if last is None or self.changes is None:
            return errors
        before = 0 if last.changes is None else last.changes
        return errors + SAFETY * np.maximum(self.changes, _FASTEST_FALL * before)


def refined_on_grids(solver: SpectrumSolver, stored: State) -> Estimated | None:
    """As `SpectrumSolver.refined`. None if grids do not suit the problem, or fail on it."""
    if solver.operator != "bogoliubov":
        return None
    with solver.new_space(stored.mesh, stored.degree) as space:
        if not suits_a_grid(space, solver.problem.equation):
            return None
        energy = Energy(solver.problem.equation, space)
        grid = resolving_grid(stored, energy.point(space.receive(stored)).depth, space.unknowns)
        try:
            return None if grid is None else _refined(solver, energy, stored, grid.cells)
        except (InputError, SolverError):
            # The elements may yet succeed, and name the cause if not.
            return None


def _refined(
    solver: SpectrumSolver, energy: Energy, stored: State, cells: np.ndarray
) -> Estimated | None:
    """Refine and widen from a grid of so many cells. `energy` is that of the stored space."""
    problem, mesh, components = solver.problem, stored.mesh, len(stored.values)
    capacity, bounds = Capacity(problem, mesh.comm), mesh.bounds
    last: _Level | None = None
    best: Estimated | None = None
    excesses: list[float] = []
    for _ in range(_MOST_GRIDS):
        # Like an estimate's richer space, a grid may have twice the unknowns that are allowed.
        if not capacity.has_room(int(components * cells.prod()), mesh.cell, stored.degree):
            if last is None or best is None:
                return None
            return _with_aliasing(solver, last.grid, replace(best, limit=Limit.CAPACITY))
        gc.collect()
        counts = np.ceil(cells).astype(int).tolist()
        with SineGrid(bounds, counts, mesh.comm, components, mesh.periodic) as grid:
            level = _solved_on(grid, solver, stored, last)
        if level is None:
            cells = GROWTH * cells
            continue
        solution, allowed = level.solution, solver.allowed(level.solution.modes)
        if last is None and may_miss_modes(grid, energy, stored, solution.modes):
            return None
        errors = level.errors(last)
        if isinstance(problem.domain, FreeSpace):
            of_box = box_errors(problem.equation, solution.modes, allowed, solution.depth)
            # On a coarse grid the slope at the wall is mostly error, and says little of the box.
            if np.any(of_box.errors > WORTH_MENDING * np.maximum(allowed, errors)):
                cells = cells * np.ptp(of_box.box, axis=1) / np.ptp(bounds, axis=1)
                bounds, last, best, excesses = of_box.box, None, None, []
                continue
            if of_box.are_free.any():
                return None
            errors += of_box.errors

        if level.changes is not None:
            solver.report(grid.unknowns, float(errors.max()))
            best = Estimated(solution, errors)
            excesses.append((errors / allowed).max())
            if excesses[-1] <= 1:
                return _with_aliasing(solver, grid, best)
            if len(excesses) > 2 and excesses[-1] > _SLOWEST_FALL**2 * excesses[-3]:
                return None
        by_axis = (errors / allowed) @ level.tails
        cells = cells * np.where(by_axis < _WELL_RESOLVED * by_axis.max(), _LEAST_GROWTH, GROWTH)
        last = level
    return None


def _with_aliasing(solver: SpectrumSolver, grid: SineGrid, found: Estimated) -> Estimated | None:
    """With what the grid misses of the fields; None if elements should resolve those instead."""
    solution = found.solution
    assert found.errors is not None
    errors = found.errors + missed_by_grid(
        solver.problem.equation, grid, solution.state, solution.modes
    )
    limits = 2 * found.errors if found.limit else solver.allowed(solution.modes)
    return replace(found, errors=errors) if np.all(errors <= limits) else None


def _solved_on(
    grid: SineGrid, solver: SpectrumSolver, stored: State, last: _Level | None
) -> _Level | None:
    """The modes on a grid; None if that is so coarse that the state moves, or does not converge."""
    energy = Energy(solver.problem.equation, grid)
    guesses = [] if last is None else last.solution.guesses
    # Always from the stored state, since a coarser grid may have led to another.
    state = solver.converged(energy, stored, guesses)
    if not has_stayed(state):
        return None
    solution = solver.at_converged(energy, state, guesses)
    changes = None if last is None else changes_of_values(last.solution.modes, solution.modes)
    smooth = grid.smooth_state(state.point.u)
    on_smooth = replace(
        solution,
        space=TensorLagrangeSpace(smooth.mesh, smooth.degree, grid.components),
        state=smooth,
        modes=on_elements(grid, solution.modes),
        spare_modes=on_elements(grid, solution.spare_modes),
    )
    return _Level(grid, on_smooth, _tails(grid, state.point.u, solution.modes), changes)


def _tails(grid: SineGrid, u: np.ndarray, modes: Sequence[Eigenmode]) -> np.ndarray:
    def tail(vector: np.ndarray) -> np.ndarray:
        # The energy has a factor ½ that an eigenvalue has not.
        return 2 * grid.shortest_waves(vector)[1]

    of_state = tail(u)
    by_wave = [
        [wave.weight * (of_state + tail(grid.receive(wave.state))) for wave in mode.waves.values()]
        for mode in modes
    ]
    return np.sum(by_wave, axis=1)
