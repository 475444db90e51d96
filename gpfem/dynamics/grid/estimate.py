"""The estimate of the fine run's error on a grid, and the disturbance that keeps it true.

It has three parts: the steps' error, from the runs' distance; what the guard zones and the aliases
show of the grid's; and the error of a first state that no grid could hold.
"""

import math

import numpy as np

from gpfem.dynamics.grid.axis import Ends
from gpfem.dynamics.grid.fitting import Profile
from gpfem.dynamics.grid.inspection import Inspection
from gpfem.dynamics.grid.wave import Wave, squared
from gpfem.dynamics.progress import WALL_GROWTH, GridRecord, Trouble
from gpfem.linalg.mpi import total

# The fine run errs by at most the runs' distance over this, if halving the step divides the error
# by 3. For a smooth state it divides it by 16.
_GAIN = 2.0
# Beyond the guard zones of a state that is not smooth may lie so many times what they hold.
_ROUGH_TAILS = 3.0
# A kink's tail falls tenfold over 4.6 times the wavenumber, and an exponential one over at most 1.7
# times. This lies between.
_SLOW_TAIL = 2.0
# The short waves that a rough first state lacks are missing where they go, and their aliases are
# where they should not be. So it errs later by up to so many times what it does at first.
_ROUGH_START = 2.0
# What the grid cuts off disturbs the bulk at second order. The coarse run is disturbed by this part
# of the accuracy, so that the distance shows how fast an unstable flow makes that grow.
_DISTURBANCE = 1e-3
# The disturbance is a sum of so many waves,
_RIPPLES = 6
# each with up to so many periods across the box.
_MOST_PERIODS = 4
# Less mass than this has not reached the wall, since a tail near 0 grows by any factor.
_NOTICEABLE_MASS = 1e-6


def enter_inspection(record: GridRecord, inspection: Inspection, time: float) -> None:
    """Keep in the record what an inspection at that time has found."""
    for trouble in inspection.troubles:
        record.note(trouble, time)
    if inspection.troubles:
        # What the guard zones hold now passes their ends before the next check.
        record.lost_mass += inspection.tails**2
    record.aliasing = max(record.aliasing, inspection.aliasing)
    record.phase_drift += inspection.drift * (time - record.time)
    at_walls = sum(p.near_ends() for p in inspection.profiles if p.axis.ends is Ends.WALLS)
    if record.first_mass_at_wall is None:
        record.first_mass_at_wall = at_walls
    if at_walls > max(WALL_GROWTH * record.first_mass_at_wall, _NOTICEABLE_MASS):
        record.note(Trouble.REACHED_WALL, time)


def estimate(record: GridRecord, tails: float, is_smooth: bool) -> float:
    """The fine run's L² error, when its guard zones hold a wave of the size `tails`."""
    beyond = tails if is_smooth and not _has_kink(record) else _ROUGH_TAILS * tails
    # An alias is both missing where it should be, and present where it should not.
    of_grid = math.hypot(beyond, math.sqrt(2) * record.aliasing, math.sqrt(record.lost_mass))
    of_steps = record.distance / gain(record, is_smooth)
    return of_steps + of_grid + record.phase_drift + _ROUGH_START * record.roughness


def gain(record: GridRecord, is_smooth: bool) -> float:
    """The runs' distance over the error of the fine one's steps, at least.

    Where the state is not smooth, halving the step gains far less than it should. Where its
    spectrum has gaps, the distance may be that of aliases, which both runs have.
    """
    return _GAIN if is_smooth and not _has_kink(record) and not record.has_gaps else 1.0


def _has_kink(record: GridRecord) -> bool:
    """Whether it began with one, or has touched a wall, where its odd continuation then has one."""
    at_wall = (record.first_mass_at_wall or 0) > _NOTICEABLE_MASS
    return record.has_slow_tail or at_wall or Trouble.REACHED_WALL in record.troubles


def has_slow_tail(profile: Profile, tolerance: float) -> bool:
    """Whether the spectrum falls like a power where it passes that amplitude."""
    last, tenfold = (profile.reach(amplitude**2) for amplitude in (tolerance, 10 * tolerance))
    return tenfold > 0 and last > _SLOW_TAIL * tenfold


def disturbed(wave: Wave, error: float, accuracy: float) -> Wave:
    """The coarse run's first state, for a fine one that has that error. Collective.

    It is the wave times a smooth random factor that has no symmetry, so that any instability grows.
    """
    grid, rng = wave.grid, np.random.default_rng(0)
    ripples = np.zeros(wave.values.shape, dtype=complex)
    for _ in range(_RIPPLES):
        angles = rng.uniform(0, 2 * np.pi)
        for x, axis in zip(grid.coordinates, grid.axes, strict=True):
            periods = rng.integers(-_MOST_PERIODS, _MOST_PERIODS + 1)
            angles = angles + 2 * np.pi * periods * (x - axis.start) / axis.width
        weights = rng.normal(size=(len(ripples), 2)) @ [1, 1j]
        ripples += np.multiply.outer(weights, np.cos(angles))
    # A ripple may be flat across the cloud, and would then change only its norm and phase.
    densities = squared(wave.values)
    sums = [one.reshape(len(one), -1).sum(axis=1) for one in (ripples * densities, densities)]
    weighted, weights = total(grid.comm, np.array(sums))
    means = weighted / np.maximum(weights.real, np.finfo(float).tiny)
    change = Wave(grid, (ripples.T - means).T * wave.values)
    size = _GAIN * (error + _DISTURBANCE * accuracy)
    moved = Wave(grid, wave.values + size / np.sqrt(change.masses().sum()) * change.values)
    # Another norm would only turn the phase at another rate, which no error of the steps does.
    masses = moved.masses()
    return moved.scaled(np.sqrt(wave.masses() / np.where(masses > 0, masses, 1)))
