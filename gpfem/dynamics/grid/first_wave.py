"""The state at t = 0, on a grid that holds it. Collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpfem.dynamics.first_state import MINIMUM_SHARE, normalising_factors
from gpfem.dynamics.grid.axis import Axis, Ends, fast_count
from gpfem.dynamics.grid.carriers import Freedom
from gpfem.dynamics.grid.first_box import SAMPLED_CELLS, first_box
from gpfem.dynamics.grid.fitting import Profile
from gpfem.dynamics.grid.ground_state import ground_state_on_grid, guessed_cells
from gpfem.dynamics.grid.own_mesh import ground_state_on_own_mesh
from gpfem.dynamics.grid.rough_starts import ROUGH_NODES, ROUGHLY_RESOLVED
from gpfem.dynamics.grid.transfer import points_of, state_on
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.errors import InputError
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import largest, on_each
from gpfem.problem.spec import Box, Problem

type SourceOnGrid = Callable[[Grid], np.ndarray]
"""Gives the source's values at the nodes of any grid, without its carrier."""

# The error is that at the nodes of a grid of so many times the cells, which lie elsewhere. With
# hardly more, both grids would miss a kink alike.
_OTHER_GRID = 1.7
# A smooth state's error falls exponentially. One is rough if twice the cells gain less than this.
_LEAST_SMOOTH_GAIN = 6.0
# A box that is too narrow grows by this part of its width at each end.
_WIDENING = 0.25
# A start that has not decayed after so many widenings, to 1000 times the box, never will.
_MOST_WIDENINGS = 17


@dataclass(frozen=True)
class FirstWave:
    wave: Wave
    error: float
    """An estimate of the L² error of the source's new minimum."""
    grid_error: float
    """The L² error from the grid. It is above the tolerance if the start is rough."""
    correction: float | None
    """How far minimising again has moved the source."""
    residual: float | None
    """What minimising again has left, if it did not converge."""


def ends_of(problem: Problem) -> list[Ends]:
    """Those of each axis of a problem in a box or in free space."""
    closed = Ends.WALLS if isinstance(problem.domain, Box) else Ends.OPEN
    return [Ends.PERIODIC if k in problem.periodic else closed for k in range(problem.dimension)]


def first_wave(ivp: InitialValueProblem, accuracy: float, tolerance: float) -> FirstWave:
    """The start on a grid that holds it to the `tolerance`, for an evolution to that accuracy."""
    source, ends = ivp.start.source, ends_of(ivp.problem)
    if source is None:
        grid = _grid_over(ivp, first_box(ivp, None), np.zeros(len(ends)))
        wave, of_grid = _resolved(ivp, lambda grid: np.zeros((1, *grid.shape)), grid, tolerance)
        return FirstWave(wave, 0.0, of_grid, None, None)

    grid = _grid_over(ivp, source.mesh.bounds, guessed_cells(source))
    source_on: SourceOnGrid = partial(state_on, state=source)
    error, correction, residual = 0.0, None, None
    if ivp.start.minimises:
        wanted = MINIMUM_SHARE * accuracy
        if ground := ground_state_on_grid(ivp, ends, wanted):
            source_on = partial(_wave_on, ground.wave)
            grid = _grid_over(ivp, ground.wave.grid.bounds, ground.wave.grid.counts)
            error, residual = ground.error, ground.residual
        else:
            better, error, residual = ground_state_on_own_mesh(ivp, ends, wanted)
            source_on = partial(state_on, state=better)
            growth = np.ptp(better.mesh.bounds, axis=1) / np.ptp(grid.bounds, axis=1)
            grid = _grid_over(ivp, better.mesh.bounds, growth * guessed_cells(source))
        correction = Wave(grid, source_on(grid)).distance(Wave(grid, state_on(grid, source)))
    if ivp.start.shaping and not np.array_equal(box := first_box(ivp, grid.bounds), grid.bounds):
        grid = _grid_over(ivp, box, grid.counts)
    wave, of_grid = _resolved(ivp, source_on, grid, tolerance)
    return FirstWave(wave, error, of_grid, correction, residual)


def _wave_on(wave: Wave, grid: Grid) -> np.ndarray:
    if grid == wave.grid:
        return wave.values
    return wave.envelope_at([axis.nodes for axis in grid.axes])


def _grid_over(ivp: InitialValueProblem, bounds: np.ndarray, cells: np.ndarray) -> Grid:
    """A grid with at least so many cells, and with the source's carrier if it may keep that."""
    start = ivp.start
    if start.shaping:
        cells = np.maximum(cells, SAMPLED_CELLS[len(cells)])
    axes = []
    for k, ((low, high), ends) in enumerate(zip(bounds, ends_of(ivp.problem), strict=True)):
        axis = Axis.between(ends, low, high, fast_count(cells[k]))
        if (carrier := start.carrier) and (freedom := Freedom.of(ivp)).may_travel:
            chirp = carrier.chirp[k] if freedom.may_stretch else 0.0
            axis = replace(
                axis, centre=carrier.centre[k], momentum=carrier.momentum[k], chirp=chirp
            )
        axes.append(axis)
    return Grid(tuple(axes), ivp.comm)


def _resolved(
    ivp: InitialValueProblem, source_on: SourceOnGrid, grid: Grid, tolerance: float
) -> tuple[Wave, float]:
    """Enlarge the grid until it holds the start to the tolerance, or until that proves hopeless.

    Returns the wave and its error.
    """
    sampled = partial(_sampled, ivp, source_on)
    wave, last_error = _widened(ivp, sampled, grid, tolerance), np.inf
    while True:
        heartbeat.beat("the first state")
        errors = np.array([_error_along(wave, k, sampled) for k in range(len(grid.axes))])
        error = float(np.linalg.norm(errors))
        if error <= tolerance:
            return wave, error
        finer = wave.grid
        for k in np.flatnonzero(errors > tolerance / np.sqrt(len(errors))).tolist():
            finer = finer.with_axis(k, finer.axes[k].with_count(2 * finer.axes[k].count))
        is_rough = last_error / _LEAST_SMOOTH_GAIN < error < ROUGHLY_RESOLVED
        if (is_rough and finer.size > ROUGH_NODES[len(errors)]) or not ivp.fits(finer.size):
            return wave, error
        wave, last_error = sampled(finer), error


def _widened(
    ivp: InitialValueProblem, sampled: Callable[[Grid], Wave], grid: Grid, tolerance: float
) -> Wave:
    """The start on a grid of the same cells, whose box is wide enough for it."""
    for _ in range(_MOST_WIDENINGS):
        wave = sampled(grid)
        for k, axis in enumerate(wave.grid.axes):
            if Profile.of(wave, k).escaping > tolerance**2:
                start, spacing = (
                    axis.start - _WIDENING * axis.width,
                    (1 + 2 * _WIDENING) * axis.spacing,
                )
                grid = grid.with_axis(k, replace(axis, start=start, spacing=spacing))
        if grid == wave.grid:
            return wave
    raise InputError(
        f"{ivp.start.key}: it does not decay far from the origin, or too slowly for any box to "
        "hold it. Give the problem a [domain]."
    )


def _error_along(wave: Wave, k: int, sampled: Callable[[Grid], Wave]) -> float:
    """The L² distance of the wave's series from the start, between the nodes along axis k."""
    between = wave.resampled(k, fast_count(_OTHER_GRID * wave.grid.axes[k].count))
    return between.distance(sampled(between.grid))


def _sampled(ivp: InitialValueProblem, source_on: SourceOnGrid, grid: Grid) -> Wave:
    """The normalised start at the grid's nodes."""
    start, values = ivp.start, source_on(grid)
    if start.shaping or start.carrier:
        points, flat = points_of(grid), values.reshape(len(values), -1)
        if start.carrier:
            flat = flat * start.carrier.at(points)
        if shaping := start.shaping:
            flat = on_each(ivp.comm, partial(shaping, points, flat))
        values = flat.reshape(len(flat), *grid.shape)
        for k, axis in enumerate(grid.axes):
            if axis.moves:
                values = values * grid.spread(k, np.exp(-1j * axis.phase(axis.nodes)))
        # Scaled first, lest its square overflow or underflow.
        values = values / max(largest(ivp.comm, np.abs(values)), np.finfo(float).tiny)
    every = np.broadcast_to(values, (ivp.equation.components, *grid.shape))
    wave = Wave(grid, np.array(every, dtype=complex, order="C"))
    return wave.scaled(normalising_factors(start, wave.masses()))
