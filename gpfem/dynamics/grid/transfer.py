"""Between finite elements and waves. Collective."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from math import ceil, prod

import numpy as np

from gpfem.dynamics.grid.axis import Axis, Ends, fast_count
from gpfem.dynamics.grid.fitting import Profile
from gpfem.dynamics.grid.wave import Grid, Wave, times_matrix
from gpfem.dynamics.runs import Delivered
from gpfem.meshing.elements import CUBE
from gpfem.meshing.grid import grid as grid_mesh
from gpfem.spaces.carrier import Carrier
from gpfem.spaces.state import State
from gpfem.spaces.tensor.axes import LagrangeAxis, lagrange_axes
from gpfem.spaces.tensor.products import own_planes, whole_lines
from gpfem.spaces.tensor.slabs import cells_from_nodes, nodes_from_cells

# The degree of the elements that hold a wave. A high one needs the fewest nodes for a wavelength.
_DEGREE = 8
# Those elements need about so many nodes for each of a grid's.
_NODES_PER_POINT = 1.8
# A state that would need more nodes than this with its carrier is delivered as the envelope.
_MOST_PLAIN_NODES = 300_000
# From one try to the next the cells along an axis get so many more.
_MORE_CELLS = 1.07
# The errors of different waves add up as squares only if no two are alike at the cells' ends.
_INTERFERENCE = 1.5
# A cell's error is tabulated for waves that turn by up to this in it. Beyond that they are lost.
_MOST_RADIANS = 30.0


def points_of(grid: Grid) -> np.ndarray:
    """This rank's nodes, as [point, axis]."""
    return np.stack([np.broadcast_to(x, grid.shape).ravel() for x in grid.coordinates], axis=1)


def state_on(grid: Grid, state: State) -> np.ndarray:
    """A state's values at the grid's nodes, and 0 beyond its mesh."""
    mesh = state.mesh
    is_tensor = mesh.lines is not None and mesh.cell == CUBE[mesh.dimension]
    # In 1D a matrix would have as many entries as the squared number of nodes.
    if not is_tensor or mesh.dimension == 1 or mesh.comm.size != grid.comm.size:
        return state.at(points_of(grid), overhang=False).reshape(len(state.values), *grid.shape)
    values = np.moveaxis(nodes_from_cells(state), -1, 0)
    bases = [
        own.at(axis.nodes)
        for own, axis in zip(lagrange_axes(mesh, state.degree), grid.axes, strict=True)
    ]
    if grid.comm.size == 1:
        values = times_matrix(bases[0], values, 1)
    else:
        lines = whole_lines(grid.comm, values, bases[0].shape[1])
        values = own_planes(grid.comm, times_matrix(bases[0], lines, 1), values.shape[2:])
    for k in range(1, mesh.dimension):
        values = times_matrix(bases[k], values, k + 1)
    return np.ascontiguousarray(values)


def wave_through_nodes(state: State, ends: Sequence[Ends]) -> Wave:
    """The series through the nodes of a state of degree 1 on even lines, as a `SineGrid` has it."""
    mesh = state.mesh
    assert mesh.lines is not None
    values = np.moveaxis(nodes_from_cells(state), -1, 0)
    axes = []
    for k, (line, own_ends) in enumerate(zip(mesh.lines, ends, strict=True)):
        count = fast_count(len(line))
        axes.append(Axis.between(own_ends, line[0], line[-1], count))
        interpolate = partial(_between_nodes, line, k in mesh.periodic, count, k + 1)
        if k == 0 and mesh.comm.size > 1:
            lines = whole_lines(mesh.comm, values, len(line) - (1 if 0 in mesh.periodic else 2))
            values = own_planes(mesh.comm, interpolate(lines), values.shape[2:])
        else:
            values = interpolate(values)
    return Wave(Grid(tuple(axes), mesh.comm), np.ascontiguousarray(values))


def _between_nodes(
    line: np.ndarray, periodic: bool, count: int, dim: int, lines: np.ndarray
) -> np.ndarray:
    """The sine or Fourier series through a line's nodes, in the middles of so many equal cells."""
    copies = 1 if periodic else 2
    if not periodic:
        wall = np.zeros_like(lines.take([0], dim))
        lines = np.concatenate([wall, lines, wall, -np.flip(lines, dim)], dim)
    spacing = float(line[1] - line[0])
    # An axis has its nodes half a cell in, so this one starts half a cell early.
    period = Axis(Ends.PERIODIC, -spacing / 2, spacing, lines.shape[dim])
    offset = 0.5 + 0.5 * count / (len(line) - 1)
    values = period.in_cells(period.spectrum(lines, dim), dim, copies * count, offset)
    return values.take(range(count), dim)


def as_elements(wave: Wave, error: float) -> Delivered:
    """The state as finite elements, to that L² error. If it takes many nodes, the envelope."""
    plain = without_carrier(
        wave, error, _MOST_PLAIN_NODES / _NODES_PER_POINT ** len(wave.grid.axes)
    )
    if plain is not None:
        return envelope_as_elements(plain, error)
    axes = wave.grid.axes
    carrier = Carrier(*zip(*((a.centre, a.momentum, a.chirp) for a in axes), strict=True))
    return replace(envelope_as_elements(wave, error), carrier=carrier)


def without_carrier(wave: Wave, error: float, most_nodes: float) -> Wave | None:
    """The same state on a grid at rest, to about that L² error; None if it needs more nodes."""
    counts = {}
    for k, axis in enumerate(wave.grid.axes):
        if axis.moves:
            low, high = Profile.of(wave, k).support((error / 10) ** 2)
            fastest = np.abs(axis.carried_wavenumber(axis.nodes[[low, high - 1]])).max()
            counts[k] = axis.count * (1 + fastest / axis.bandwidth)
    if counts and prod(counts.get(k, a.count) for k, a in enumerate(wave.grid.axes)) > most_nodes:
        return None
    for k, count in counts.items():
        wave = wave.resampled(k, fast_count(count)).with_carrier(k, 0.0, 0.0, 0.0)
    return wave


def envelope_as_elements(wave: Wave, error: float) -> Delivered:
    """The envelope on the fewest equal cells that hold it to that L² error."""
    grid, values = wave.grid, wave.values
    dimension = len(grid.axes)
    chosen = [_cells_for(Profile.of(wave, k), error**2 / dimension) for k in range(dimension)]
    counts, squared_errors = zip(*chosen, strict=True)
    for k in range(dimension):
        values = grid.along(k, values, partial(_at_element_nodes, grid.axes[k], counts[k], k + 1))
    lines = [np.linspace(a.start, a.end, n + 1) for a, n in zip(grid.axes, counts, strict=True)]
    periodic = tuple(k for k, axis in enumerate(grid.axes) if axis.ends is Ends.PERIODIC)
    mesh = grid_mesh(CUBE[dimension], lines, grid.comm, periodic=periodic)
    state = cells_from_nodes(mesh, _DEGREE, np.ascontiguousarray(np.moveaxis(values, 0, -1)))
    return Delivered(state, error=float(np.sqrt(sum(squared_errors))))


def _cells_for(profile: Profile, allowed: float) -> tuple[int, float]:
    """The cells along an axis whose squared error is within the `allowed` one, and that error."""
    axis = profile.axis
    radians, errors = _squared_errors_of_a_cell()
    cells = max(axis.count // (2 * _DEGREE), 2)
    while True:
        turns = np.abs(axis.wavenumbers) * axis.width / cells
        squared = (
            _INTERFERENCE**2 * profile.spectral_masses @ np.exp(np.interp(turns, radians, errors))
        )
        # Written so that a nan ends the search too.
        if not squared > allowed:
            return cells, float(squared)
        cells = ceil(_MORE_CELLS * cells)


@cache
def _squared_errors_of_a_cell() -> tuple[np.ndarray, np.ndarray]:
    """Angles by which a wave turns in a cell, and the logarithm of its squared relative error."""
    cell = LagrangeAxis(np.array([-1.0, 0.0, 1.0, 2.0]), _DEGREE)
    x = np.arange(0.5, 8 * _DEGREE) / (8 * _DEGREE)
    radians = np.linspace(0, _MOST_RADIANS, 300)
    misses = cell.at(x) @ np.exp(1j * np.outer(cell.nodes, radians)) - np.exp(
        1j * np.outer(x, radians)
    )
    squares = np.maximum.accumulate(np.mean(np.abs(misses) ** 2, axis=0))
    return radians, np.log(squares + np.finfo(float).eps ** 2)


def _at_element_nodes(axis: Axis, cells: int, dim: int, lines: np.ndarray) -> np.ndarray:
    """The series at the nodes that elements on so many cells have off the wall."""
    spectrum = axis.spectrum(lines, dim)
    offsets = LagrangeAxis(np.array([0.0, 1.0]), _DEGREE, periodic=True).nodes
    values = np.stack([axis.in_cells(spectrum, dim, cells, x) for x in offsets], dim + 1)
    values = values.reshape(*lines.shape[:dim], cells * _DEGREE, *lines.shape[dim + 1 :])
    first = 0 if axis.ends is Ends.PERIODIC else 1
    return values[(slice(None),) * dim + (slice(first, None),)]


def as_snapshot(wave: Wave) -> State:
    """A state that only holds the wave's values, one at the lower corner of each cell."""
    grid = wave.grid
    lines = [np.linspace(axis.start, axis.end, axis.count + 1) for axis in grid.axes]
    everywhere = tuple(range(len(lines)))
    mesh = grid_mesh(CUBE[len(lines)], lines, grid.comm, periodic=everywhere)
    return cells_from_nodes(mesh, 1, np.ascontiguousarray(np.moveaxis(wave.values, 0, -1)))


def from_snapshot(grid: Grid, state: State) -> Wave:
    """The inverse of `as_snapshot`."""
    return Wave(grid, np.ascontiguousarray(np.moveaxis(nodes_from_cells(state), -1, 0)))
