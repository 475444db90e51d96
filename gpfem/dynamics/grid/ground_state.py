"""A stored ground state, minimised again until it is as exact as real time needs. Collective."""

from dataclasses import dataclass

import numpy as np

from gpfem.dynamics.fields import may_hide_features
from gpfem.dynamics.first_state import minimised_again
from gpfem.dynamics.grid.aliasing import SEARCHED_POINTS, features_of
from gpfem.dynamics.grid.axis import Ends
from gpfem.dynamics.grid.fitting import FEWEST_CELLS, SHORT_WAVES, Profile
from gpfem.dynamics.grid.rough_starts import ROUGH_NODES
from gpfem.dynamics.grid.transfer import wave_through_nodes
from gpfem.dynamics.grid.wave import Wave
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.meshing.elements import cells_per_cube
from gpfem.meshing.mesh import Mesh
from gpfem.problem.equation import Equation
from gpfem.problem.periodic import kinked_at_seam
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

# The first guess, in points for each node of the source along an axis. A sine series needs fewer
# than finite elements do, and a guess that is too low is refined.
_POINTS_PER_NODE = 0.7
# The guard zones may hold so many times the tolerance, since what lies beyond them is far less.
_TAIL_OVER_TOLERANCE = 10.0
# A box that is too narrow grows by this part of its width at each end.
_WIDENING = 0.12
# A grid that is too coarse gets between so many times the points along that axis.
_REFINEMENTS = (1.35, 2.0)
# The least of those divides an error from a wall by 3, which leaves this part of the change.
_OF_LAST_MOVE = 0.5
# A Python function may hide a weak jump, whose error falls only like the spacing.
_OF_LAST_MOVE_PAST_A_JUMP = 3.0
# The error from a wall may be so many times the tolerance, since most errors fall much faster.
_MOVE_OVER_TOLERANCE = 3.0
# If it is more, an axis is refined if its shortest waves have this part of the most that any has.
_AMONG_THE_COARSEST = 1e-3
# Its ripples put up to this part of the mass of its shortest waves at the ends of the box.
_RIPPLES = 0.1
# The eigenvectors along an axis are a dense matrix, which takes seconds beyond so many points.
_MOST_POINTS_ALONG_AXIS = 2500
# If V may be rough, refining a grid must divide the error by this. Past a kink it only halves it.
_LEAST_GAIN_IF_ROUGH = 4.0


@dataclass(frozen=True)
class GroundState:
    wave: Wave
    error: float
    """An estimate of its L² distance from the true minimum."""
    residual: float | None
    """In the user's convention, if the steps did not converge."""


def ground_state_on_grid(
    ivp: InitialValueProblem, ends: list[Ends], tolerance: float
) -> GroundState | None:
    """Minimise again from the source, on grids that grow until they hold it to the tolerance.

    Returns None if no grid can, as where V has a jump.
    """
    source, equation = ivp.start.source, ivp.start.minimises
    assert source is not None and equation is not None
    bounds, cells = source.mesh.bounds, guessed_cells(source)
    tail = (_TAIL_OVER_TOLERANCE * tolerance) ** 2
    is_open = np.array(ends) == Ends.OPEN
    last: Wave | None = None
    last_error = np.inf
    is_smooth = equation.smooth and not kinked_at_seam(equation.fields, ivp.problem)
    if any(field.formula and not field.smooth for field in equation.fields.values()):
        return None
    # A Python function, or a kink at a seam, is worth a try on a small grid.
    most_nodes = ivp.most_nodes if is_smooth else min(ivp.most_nodes, ROUGH_NODES[len(ends)])
    while cells.prod() <= most_nodes and cells.max() <= _MOST_POINTS_ALONG_AXIS:
        counts = np.ceil(cells).astype(int).tolist()
        with SineGrid(bounds, counts, ivp.comm, equation.components, ivp.problem.periodic) as grid:
            # Each grid begins at the source. From a coarser grid's minimum, the steps might stop
            # before they have moved its vortices back.
            u = grid.receive(source)
            # On a grid that misses a feature of V, the new minimum would be worse than the source.
            needed = _bandwidths_of_fields(
                equation, wave_through_nodes(grid.state(u), ends), tolerance
            )
            least_cells = needed * np.ptp(bounds, axis=1) / np.pi
            if np.any(least_cells > cells):
                cells = np.maximum(cells, least_cells / SHORT_WAVES)
                continue
            minimum = minimised_again(ivp.start, grid, u, tolerance)
            wave = wave_through_nodes(grid.state(minimum.point.u), ends)
            in_short_waves = grid.shortest_waves(minimum.point.u)[0]
        move = minimum.moved
        if last is not None:
            before = last.envelope_at([axis.nodes for axis in wave.grid.axes])
            move = min(move, wave.distance(Wave(wave.grid, before)))
        near_ends = np.array([Profile.of(wave, k).near_ends() for k in range(len(ends))])
        # A grid that is too coarse has ripples out to its ends, however wide it is.
        is_narrow = is_open & (near_ends > np.maximum(tail, _RIPPLES * in_short_waves))
        # The long waves err too: at a wall or a kink, and where aliases pull on vortices, which
        # little holds in place. That shows only in the move from the source or the last minimum.
        error, is_coarse = _OF_LAST_MOVE * move, in_short_waves > tail
        if error > _MOVE_OVER_TOLERANCE * tolerance and not is_coarse.any():
            if not is_smooth and error > last_error / _LEAST_GAIN_IF_ROUGH:
                return None
            if error < last_error:
                is_coarse = in_short_waves >= _AMONG_THE_COARSEST * in_short_waves.max()
            last_error = error
        if not is_narrow.any() and not is_coarse.any():
            left = error if equation.smooth else _OF_LAST_MOVE_PAST_A_JUMP * move
            return GroundState(wave, minimum.error + left, minimum.residual)
        bounds = bounds + _WIDENING * np.outer(is_narrow * np.ptp(bounds, axis=1), [-1, 1])
        cells = cells * np.where(is_narrow, 1 + 2 * _WIDENING, 1)
        # The waves fall exponentially, from a size near 1.
        missing = np.log(tail) / np.log(np.clip(in_short_waves, tail, 1e-2))
        cells = cells * np.where(is_coarse, np.clip(missing, *_REFINEMENTS), 1)
        last = wave
    return None


def guessed_cells(source: State) -> np.ndarray:
    """By axis, about the cells of a grid over a state's mesh that hold that state."""
    nodes = source.degree * _cells_along_axes(source.mesh)
    return np.maximum(_POINTS_PER_NODE * nodes, 1.5 * FEWEST_CELLS)


def _cells_along_axes(mesh: Mesh) -> np.ndarray:
    if mesh.lines:
        return np.array([len(line) - 1 for line in mesh.lines])
    cubes = mesh.count / cells_per_cube(mesh.cell)
    return np.full(mesh.dimension, cubes ** (1 / mesh.dimension))


def _bandwidths_of_fields(equation: Equation, wave: Wave, tolerance: float) -> np.ndarray:
    """By axis, the wavenumber that the features of the equation's fields give to its minimum."""
    needed = np.zeros(equation.dimension)
    for field in filter(may_hide_features, equation.fields.values()):
        own = features_of(
            field,
            wave,
            0.0,
            points=SEARCHED_POINTS[equation.dimension],
            stiffnesses=np.full(equation.dimension, 1 / equation.masses.max()),
            duration=1.0,
        )
        needed = np.maximum(needed, own.bandwidths(_TAIL_OVER_TOLERANCE * tolerance))
    return needed
