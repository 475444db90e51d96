"""Finding the short waves that a grid misses although its guard zones are empty. Collective.

A lattice can throw atoms right over the spectrum's guard zone, and a thin barrier can stand between
the nodes. Both runs would then err alike, and their distance would not show it.
"""

from math import prod

import numpy as np

from gpfem.dynamics.fields import axes_of, values_on
from gpfem.dynamics.grid.axis import Axis, Ends, fast_count
from gpfem.dynamics.grid.fitting import END_ZONE, SHORT_WAVES, Profile
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.wave import Wave
from gpfem.problem.field import Field

SEARCHED_POINTS = {1: 8000, 2: 120_000, 3: 700_000}
"""By dimension, the points of a full search for features. More find a thinner one, and cost more."""

# The grid that is compared with has so many more nodes, so that its aliases fall elsewhere.
_OTHER_GRID = 1.08
# A search for features takes at least so many times the grid's nodes along each axis.
_LEAST_DENSITY = 1.5
# The cloud's amplitude is blurred by a Gaussian in the wavenumber, of this part of the bandwidth.
# At the guard zone that is exp(−33), so all that is found there comes from the field.
_BLUR = 0.1
# Over fewer cells, the taper at the ends would itself have waves that the grid lacks.
_TAPER_CELLS = 6
# A field at rest drives a wave of frequency ω to 2/ω of its strength. This factor allows for the
# cloud's own frequency, which brings the two closer.
_DETUNING_MARGIN = 2.0


def aliasing_error(
    splitting: Splitting, wave: Wave, force: Wave, k: int, time: float, duration: float
) -> float:
    """The L² error that the aliases of the `force` along axis k would make within that duration."""
    grid, axis = wave.grid, wave.grid.axes[k]
    other = splitting.force(wave.resampled(k, fast_count(_OTHER_GRID * axis.count)), time)
    difference = other.resampled(k, axis.count).values - force.values
    # A trap does not repeat with the box, but what lies at the ends is counted already.
    difference *= grid.spread(k, _within_guard_zones(axis))
    masses = Wave(grid, difference).spectral_masses(k)
    is_unguarded = np.abs(axis.wavenumbers) < SHORT_WAVES * axis.bandwidth
    frequencies = splitting.stiffnesses(grid, time)[k] * axis.wavenumbers**2
    return float(np.sqrt((masses * _response(frequencies, duration) ** 2)[is_unguarded].sum()))


def needed_bandwidths(
    field: Field,
    wave: Wave,
    time: float,
    *,
    points: int,
    stiffnesses: np.ndarray,
    duration: float,
    error: float,
) -> np.ndarray:
    """By axis, the wavenumber beyond which a field drives waves of at most that L² size.

    The field is searched at about so many points, where the wave has its mass. It acts for the
    `duration`, with the frequencies `stiffnesses` × k² for its waves; 0 takes them as resonant.
    """
    grid = wave.grid
    varying = axes_of(field, len(grid.axes))
    needed = np.zeros(len(grid.axes))
    if not varying:
        return needed
    density = max((points / grid.size) ** (1 / len(varying)), _LEAST_DENSITY)
    dense = Wave(grid, np.sqrt(wave.density)[None] + 0j)
    for k in varying:
        dense = _blurred(dense, k).resampled(k, fast_count(density * grid.axes[k].count))
    windows = prod(
        dense.grid.spread(k, _taper(grid.axes[k], dense.grid.axes[k].nodes)) for k in varying
    )
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(values_on(field, dense.grid.coordinates, time), posinf=0, neginf=0)
    force = Wave(dense.grid, dense.values * (windows * heights))
    for k in varying:
        axis = dense.grid.axes[k]
        frequencies = stiffnesses[k] / _DETUNING_MARGIN * axis.wavenumbers**2
        masses = force.spectral_masses(k) * _response(frequencies, duration) ** 2
        needed[k] = Profile(axis, np.zeros(axis.count), masses).reach(error**2)
    # Half a mode less, lest round-off decide whether the grid has the last one.
    return needed - [np.pi / (2 * axis.width) for axis in grid.axes]


def _response(frequencies: np.ndarray, duration: float) -> np.ndarray:
    """The largest amplitude that a steady force of size 1 gives to waves of these frequencies."""
    return 2 / np.maximum(frequencies, 2 / duration)


def _blurred(wave: Wave, k: int) -> Wave:
    grid = wave.grid
    axis = grid.axes[k]
    factors = grid.on_lines(k, np.exp(-((axis.wavenumbers / (_BLUR * axis.bandwidth)) ** 2) / 2))

    def blur(lines: np.ndarray) -> np.ndarray:
        return axis.from_spectrum(factors * axis.spectrum(lines, k + 1), k + 1)

    return Wave(grid, grid.along(k, wave.values, blur))


def _within_guard_zones(axis: Axis) -> np.ndarray:
    """At the nodes: 0 in the guard zones of an open axis, and else 1."""
    if axis.ends is not Ends.OPEN:
        return np.ones(axis.count)
    return np.minimum(axis.nodes - axis.start, axis.end - axis.nodes) > END_ZONE * axis.width


def _taper(axis: Axis, x: np.ndarray) -> np.ndarray:
    """A smooth factor that falls to 0 at the axis's ends, across which a field need not go on."""
    if axis.ends is Ends.PERIODIC:
        return np.ones(len(x))
    depths = np.array([x - axis.start, axis.end - x]) / (_TAPER_CELLS * axis.spacing)
    return np.prod(-np.expm1(-(depths**4)), axis=0)
