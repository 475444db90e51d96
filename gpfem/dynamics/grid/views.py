"""What is read off a wave at an output time. Collective."""

from functools import cache, partial
from itertools import combinations

import numpy as np

from gpfem.dynamics.grid.axis import Axis, Ends, fast_count
from gpfem.dynamics.grid.fitting import trimmed
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.transfer import envelope_as_elements, without_carrier
from gpfem.dynamics.grid.wave import Grid, Wave, squared
from gpfem.dynamics.runs import Lattice
from gpfem.dynamics.samples import Batch, Samples
from gpfem.linalg.mpi import joined, total
from gpfem.problem.formulas.formula import Amplitude

# By dimension, the cells that integrals add along a closed axis. Their error falls like the square
# of this number, so a coarse grid needs as many as a fine one.
_MORE_CELLS_IN_A_BOX = {1: 1000, 2: 120, 3: 32}
# The L² error of what serves only pictures and counting vortices, for a state of norm 1.
_VIEW_ERROR = 3e-3
# By dimension, about the most points in a frame. More show more detail, and each output has one.
_FRAME_POINTS = {1: 20_000, 2: 100_000, 3: 150_000}
# By dimension, a frame's points along an axis for each of a grid that just holds the state, as far
# as it may have them. A viewer draws straight lines between them.
_FRAME_DENSITY = {1: 4.0, 2: 1.5, 3: 1.0}
# By dimension, the points along an axis, for each of the grid's, among which the peak is sought.
# With fewer, the lower of two peaks may seem the higher.
_PEAK_DENSITY = {1: 32, 2: 3, 3: 1.5}
# The error of a rough copy may do that too. So the wave itself is searched, up to so many points.
_MOST_PEAK_POINTS = 150_000
# Each look at the peak takes so many points along each axis, and narrows it down fourfold.
_ZOOM_POINTS = 9
# After so many looks the peak's height errs by about 1e-5 of itself.
_ZOOMS = 4
# The census counts a vortex if the density round it is above 0.5% of the peak. This leaves room for
# a rim that lies between the nodes.
_RIM = 2e-3
# The golden ratio's multiples are spread most evenly modulo 1.
_GOLDEN = (5**0.5 - 1) / 2


def cells_for_integrals(grid: Grid) -> list[int]:
    """By axis, the cells on which the midpoint rule integrates what is quadratic in a wave.

    The grid's own would do, but for a wall or a seam, at which x and the currents do not go on.
    """
    more = _MORE_CELLS_IN_A_BOX[len(grid.axes)]
    return [a.count if a.ends is Ends.OPEN else fast_count(a.count + more) for a in grid.axes]


def wave_samples(own: Wave, time: float, splitting: Splitting) -> Samples:
    """The wave at the points of the midpoint rule, with the fields of the equation."""
    wave = own
    for k, count in enumerate(cells_for_integrals(own.grid)):
        wave = wave.resampled(k, count)
    grid = wave.grid
    # Made here, since taking them is collective.
    momenta = [wave.momentum(k) for k in range(len(grid.axes))]

    @cache
    def values(variable: Amplitude | str) -> np.ndarray:
        if isinstance(variable, Amplitude):
            k = variable.axis
            return (wave.values if k is None else momenta[k])[variable.component]
        return splitting.fields.on(grid, variable, time)

    def kernel_energy() -> float:
        field = splitting.diagonal.kernel_field(own.grid, own.density, time)
        return own.grid.cell_volume * total(grid.comm, np.sum(field * own.density)) / 4

    batch = Batch(np.full(grid.shape, grid.cell_volume), values)
    return Samples(grid.comm, lambda: [batch], kernel_energy, [a.count for a in grid.axes])


def places_in(wave: Wave, count: int) -> np.ndarray:
    """Points as [point, axis], which along each axis are spread as the atoms are."""
    shares, columns = np.arange(0.5, count) / count, []
    for k, axis in enumerate(wave.grid.axes):
        masses = np.cumsum(wave.grid.marginal(k, wave.density))
        columns.append(np.interp(shares * masses[-1], masses, axis.nodes + axis.spacing / 2))
        # The next axis takes its shares in another order.
        shares = shares[np.argsort((_GOLDEN * np.arange(1, count + 1)) % 1)]
    last = [axis.nodes[-1] for axis in wave.grid.axes]
    return np.minimum(np.stack(columns, axis=1), last)


def rough_copy(wave: Wave) -> Wave:
    """The wave on the smallest grid that does for pictures and for counting vortices."""
    return trimmed(wave, _VIEW_ERROR * np.sqrt(wave.masses().sum()))


def peak_density(wave: Wave, rough: Wave) -> float:
    """The largest density, between the nodes too. `rough` is the wave's `rough_copy`."""
    dimension = len(wave.grid.axes)
    is_small = wave.grid.size * _PEAK_DENSITY[dimension] ** dimension <= _MOST_PEAK_POINTS
    dense = wave if is_small else rough
    for k, axis in enumerate(dense.grid.axes):
        dense = dense.resampled(k, fast_count(_PEAK_DENSITY[dimension] * axis.count))
    lines = [axis.nodes for axis in dense.grid.axes]
    peak, place = _highest(dense.grid, dense.density, lines)
    widths = np.array([axis.spacing for axis in dense.grid.axes])
    for _ in range(_ZOOMS):
        lines = list(place[:, None] + np.outer(widths, np.linspace(-1, 1, _ZOOM_POINTS)))
        peak, place = _highest(wave.grid, squared(wave.envelope_at(lines)).sum(axis=0), lines)
        widths = widths / (_ZOOM_POINTS // 2)
    return peak


def _highest(grid: Grid, density: np.ndarray, lines: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """The largest value of a density on these lines, which the ranks share, and its place."""
    own = (
        (density.max(), np.unravel_index(density.argmax(), density.shape)) if density.size else None
    )
    first, best = 0, (-1.0, np.zeros(len(lines)))
    for planes, found in grid.comm.allgather((len(density), own)):
        if found and found[0] > best[0]:
            indices = np.add(found[1], [first] + [0] * (len(lines) - 1))
            best = float(found[0]), np.array([x[j] for x, j in zip(lines, indices, strict=True)])
        first += planes
    return best


def count_vortices(rough: Wave) -> int:
    """The vortices of all components, from a wave's `rough_copy`. A carrier adds none."""
    dimension = len(rough.grid.axes)
    if dimension == 1:
        return 0
    if rough.grid.size <= _FRAME_POINTS[dimension]:
        whole = np.moveaxis(joined(rough.grid.comm, np.moveaxis(rough.values, 1, 0)), 0, 1)
        if not any(_may_hold_vortex(rough.grid, values) for values in whole):
            return 0
    # It needs SciPy's graphs, which take longer to import than most evolutions take to run.
    from gpfem.analysis.vortices.census import vortices_of_each

    state = envelope_as_elements(rough, _VIEW_ERROR * np.sqrt(rough.masses().sum())).state
    return sum(own.count for own in vortices_of_each(state))


def _may_hold_vortex(grid: Grid, values: np.ndarray) -> bool:
    """Whether a node within the cloud is nearly empty, or has the phase turning fast beside it."""
    density = squared(values)
    is_cloud = density > _RIM * density.max()
    for first, second in combinations(range(values.ndim), 2):
        is_within = np.ones(values.shape, dtype=bool)
        for k in first, second:
            if grid.axes[k].ends is not Ends.PERIODIC:
                is_within &= np.logical_or.accumulate(is_cloud, k)
                is_within &= np.flip(np.logical_or.accumulate(np.flip(is_cloud, k), k), k)
        along_first, along_second = (
            np.angle(np.roll(values, -1, k) * values.conj()) for k in (first, second)
        )
        circulation = along_first + np.roll(along_second, -1, first)
        circulation -= along_second + np.roll(along_first, -1, second)
        if np.any(is_within & (np.abs(circulation) > np.pi)):
            return True
    return False


def lattice_of(rough: Wave) -> Lattice:
    """A wave's `rough_copy` for a frame, on lines that include the ends of its box."""
    dimension, most = len(rough.grid.axes), _FRAME_POINTS[len(rough.grid.axes)]
    # The phase is worth showing only if the frame can resolve it.
    shown = without_carrier(rough, _VIEW_ERROR, most) or rough
    grid = shown.grid
    density = min(_FRAME_DENSITY[dimension], (most / grid.size) ** (1 / dimension))
    counts = [max(round(density * axis.count), 2) for axis in grid.axes]
    lines = [np.linspace(a.start, a.end, n + 1) for a, n in zip(grid.axes, counts, strict=True)]

    def on_lines(values: np.ndarray) -> np.ndarray:
        for k, axis in enumerate(grid.axes):
            values = grid.along(k, values, partial(_on_line, axis, counts[k], k + 1))
        return np.moveaxis(joined(grid.comm, np.moveaxis(values, 1, 0)), 0, 1)

    values = on_lines(shown.values)
    currents = np.stack(
        [(values.conj() * on_lines(shown.momentum(k))).real for k in range(dimension)], -1
    )
    for k, axis in enumerate(grid.axes):
        if axis.moves:
            values *= np.exp(1j * axis.phase(lines[k])).reshape(-1, *[1] * (dimension - 1 - k))
    return Lattice(lines, values, currents)


def _on_line(axis: Axis, cells: int, dim: int, lines: np.ndarray) -> np.ndarray:
    """The series at the ends of so many equal cells."""
    values = axis.in_cells(axis.spectrum(lines, dim), dim, cells, offset=0.0)
    return np.concatenate([values, values.take([0], dim)], dim)
