"""Finding the short waves that a grid misses although its guard zones are empty. Collective.

A lattice can throw atoms right over the spectrum's guard zone, and a thin barrier can stand between
the nodes. Both runs would then err alike, and their distance would not show it.
"""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from gpfem.dynamics.fields import axes_of, values_on
from gpfem.dynamics.grid.axis import Axis, Ends, fast_count
from gpfem.dynamics.grid.fitting import END_ZONE, Profile
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.linalg.mpi import total
from gpfem.problem.field import Field

SEARCHED_POINTS = {1: 8000, 2: 120_000, 3: 700_000}
"""By dimension, the points of a full search for features. More find a thinner one, at a cost."""

# The grid that is compared with has so many more nodes, so that its aliases fall elsewhere.
# Those from a wall stay where they are, and only fall like a power, so that grid is much finer.
_OTHER_GRID = {Ends.OPEN: 1.08, Ends.PERIODIC: 1.08, Ends.WALLS: 1.6}
# Half a cell changes the sign of the first aliases. It is a little less, lest a node fall on the
# origin, where a formula may have no value.
_SHIFT = 0.47
# A search for features takes at least so many times the grid's nodes along each axis.
_LEAST_DENSITY = 1.5
# The cloud's amplitude is blurred by a Gaussian in the wavenumber, of this part of the bandwidth.
# At the guard zone that is exp(−33), so all that is found there comes from the field.
_BLUR = 0.1
# Over fewer cells, the taper at the ends would itself have waves that the grid lacks.
_TAPER_CELLS = 6
# Aliases fade out within this part of an open box, so that next to none is left in its guard zones.
_TAPERED_PART = 1.5 * END_ZONE


def between_nodes(wave: Wave) -> Wave:
    """The wave on a grid whose aliases are unlike those of its own, for the coarse run's steps.

    Aliases that meet a wave of their own frequency add up for ever, which no look at one time can
    show. The runs' distance then does.
    """
    for k, axis in enumerate(wave.grid.axes):
        if axis.ends is Ends.WALLS:
            wave = wave.resampled(k, fast_count(axis.count + 1))
        else:
            wave = wave.resampled(k, axis.count, _SHIFT)
    return wave


def back_on_nodes(wave: Wave, grid: Grid) -> Wave:
    """The inverse of `between_nodes`, for a wave whose grid has moved as this one has."""
    for k, axis in enumerate(grid.axes):
        wave = wave.resampled(k, axis.count, 0.0 if axis.ends is Ends.WALLS else -_SHIFT)
    return Wave(grid, wave.values)


class Aliases(NamedTuple):
    """What the aliases of a force do to the state, in L²."""

    waves: float
    """The size of the false waves that they drive."""
    drift: float
    """The rate at which their part along the state itself turns its phase."""


def aliases_of(
    splitting: Splitting, wave: Wave, force: Wave, k: int, time: float, duration: float
) -> Aliases:
    """Those of the wave's `force` along axis k, if it acts for that duration."""
    axis = wave.grid.axes[k]
    count = fast_count(_OTHER_GRID[axis.ends] * axis.count)
    finer = wave.resampled(k, count)
    grid = finer.grid
    difference = splitting.force(finer, time).values - force.resampled(k, count).values
    if axis.ends is Ends.OPEN:
        # A trap does not repeat with the box, but what lies at the ends is counted already. A sharp
        # cut would turn the ripples from there into long waves, which seem to add up for ever.
        difference *= grid.spread(k, _taper(grid.axes[k], _TAPERED_PART * axis.width))
    masses, wavenumbers = Wave(grid, difference).spectrum()
    stiffnesses = splitting.stiffnesses(grid, time)
    frequencies = sum(c * waves**2 for c, waves in zip(stiffnesses, wavenumbers, strict=True))
    of_waves = np.vdot(masses, _response(frequencies, duration) ** 2)
    along = grid.cell_volume * np.vdot(finer.values, difference)
    of_waves, along = total(grid.comm, np.array([of_waves, along]))
    return Aliases(float(np.sqrt(of_waves.real)), float(abs(along)))


@dataclass(frozen=True)
class Features:
    """The waves that a field drives, by axis, as far as a denser grid shows them."""

    driven: dict[int, Profile]
    grid: Grid

    def bandwidths(self, error: float) -> np.ndarray:
        """By axis, the wavenumber beyond which the driven waves have at most that L² size."""
        needed = np.zeros(len(self.grid.axes))
        for k, profile in self.driven.items():
            # Half a mode less, lest round-off decide whether the grid has the last one.
            needed[k] = profile.reach(error**2) - np.pi / (2 * profile.axis.width)
        return needed

    @property
    def missed(self) -> float:
        """The L² size of the driven waves that the grid lacks."""
        masses = [
            profile.spectral_masses[np.abs(profile.axis.wavenumbers) > self.grid.axes[k].bandwidth]
            for k, profile in self.driven.items()
        ]
        return float(np.sqrt(sum(one.sum() for one in masses)))


def features_of(
    field: Field, wave: Wave, time: float, *, points: int, stiffnesses: np.ndarray, duration: float
) -> Features:
    """Search a field at about so many points, where the wave has its mass.

    It acts for the `duration`, on waves with the frequencies `stiffnesses` × k², both as in the
    henning convention. A stiffness of 0 takes them all as resonant.
    """
    grid = wave.grid
    varying = axes_of(field, len(grid.axes))
    density = max((points / grid.size) ** (1 / max(len(varying), 1)), _LEAST_DENSITY)
    dense = Wave(grid, np.sqrt(wave.density)[None] + 0j)
    for k in varying:
        dense = _blurred(dense, k).resampled(k, fast_count(density * grid.axes[k].count))
    # A field need not go on across the ends of the box.
    tapers = prod(
        dense.grid.spread(k, _taper(dense.grid.axes[k], _TAPER_CELLS * grid.axes[k].spacing))
        for k in varying
        if grid.axes[k].ends is not Ends.PERIODIC
    )
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(values_on(field, dense.grid.coordinates, time), posinf=0, neginf=0)
    force, driven = Wave(dense.grid, dense.values * (tapers * heights)), {}
    for k in varying:
        axis = dense.grid.axes[k]
        responses = _response(stiffnesses[k] * axis.wavenumbers**2, duration)
        driven[k] = Profile(axis, np.zeros(axis.count), force.spectral_masses(k) * responses**2)
    return Features(driven, grid)


def _response(frequencies: np.ndarray | float, duration: float) -> np.ndarray:
    """The largest amplitude that a steady force of size 1 gives to waves of these frequencies."""
    return 2 / np.maximum(frequencies, 2 / duration)


def _blurred(wave: Wave, k: int) -> Wave:
    grid = wave.grid
    axis = grid.axes[k]
    factors = grid.on_lines(k, np.exp(-((axis.wavenumbers / (_BLUR * axis.bandwidth)) ** 2) / 2))

    def blur(lines: np.ndarray) -> np.ndarray:
        return axis.from_spectrum(factors * axis.spectrum(lines, k + 1), k + 1)

    return Wave(grid, grid.along(k, wave.values, blur))


def _taper(axis: Axis, depth: float) -> np.ndarray:
    """At the nodes, a smooth factor that falls to 0 within about that depth of the axis's ends."""
    depths = np.array([axis.nodes - axis.start, axis.end - axis.nodes]) / depth
    return np.prod(-np.expm1(-(depths**4)), axis=0)
