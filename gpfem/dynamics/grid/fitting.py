"""Fitting a grid to a wave: its box to the cloud, and its spacing to the spectrum. Collective.

Both have a guard zone at their ends. What the wave has there bounds what the grid has cut off.
"""

from dataclasses import dataclass

import numpy as np

from gpfem.dynamics.grid.axis import Axis, Ends, fast_count
from gpfem.dynamics.grid.wave import Wave

END_ZONE = 0.06
"""The part of the box at each end that is a guard zone.

A wider one makes the box larger than the cloud needs. A narrower one is crossed sooner, and has to
be checked more often.
"""
SHORT_WAVES = 0.82
"""Beyond this part of the bandwidth lies the spectrum's guard zone."""

# What a grid is about to cut off is taken as what this outer part of a guard zone holds.
_OUTER_PART = 0.3
# A peak of the spectrum that lies in that part may be half folded over the edge, and be seen while
# it beats. The squared error is then up to so many times its mass.
_OVER_THE_EDGE = 6.0
# So many cells put a node well inside each guard zone.
FEWEST_CELLS = 16


@dataclass(frozen=True)
class Fit:
    """How much room a grid leaves. A filling is a part of what lies within the guard zones."""

    filling: float
    """That of the cloud and its spectrum in a new grid."""
    least_filling: float
    """Below this a grid is made smaller."""
    blind_growth: float
    """A guard zone that is full to its edge hides how much is missing, and adds this factor."""


ROOMY = Fit(filling=0.87, least_filling=0.65, blind_growth=1.15)
"""Changes a grid seldom, and not to and fro as a cloud swings."""
TIGHT = Fit(filling=0.97, least_filling=0.92, blind_growth=1.05)
"""For a grid that would otherwise have too many nodes."""


@dataclass(frozen=True)
class Change:
    """A new grid along one axis: a window of the old cells, which is then cut anew."""

    first: int
    cells: int
    count: int

    @staticmethod
    def none(axis: Axis) -> "Change":
        return Change(0, axis.count, axis.count)

    @property
    def is_finer(self) -> bool:
        return self.count > self.cells

    def is_wider(self, axis: Axis) -> bool:
        """Whether it reaches beyond either end of the axis."""
        return self.first < 0 or self.first + self.cells > axis.count

    def cutting_nothing(self, axis: Axis) -> "Change":
        """The change that enlarges the axis as this one does, and nowhere makes it smaller."""
        first = min(self.first, 0)
        cells = fast_count(max(self.first + self.cells, axis.count) - first)
        return Change(first, cells, fast_count(max(self.count / self.cells, 1) * cells))


@dataclass(frozen=True)
class Profile:
    """How a wave's mass is spread along one axis, in space and over the wavenumbers."""

    axis: Axis
    masses: np.ndarray
    """In each cell."""
    spectral_masses: np.ndarray
    """At each of the axis's `wavenumbers`."""

    @staticmethod
    def of(wave: Wave, k: int, transformed: Wave | None = None) -> "Profile":
        """If the steps take the series of another function, that must be `transformed` too."""
        spectral_masses = wave.spectral_masses(k)
        if transformed is not None and transformed is not wave:
            spectral_masses = np.maximum(spectral_masses, transformed.spectral_masses(k))
        return Profile(wave.grid.axes[k], wave.grid.marginal(k, wave.density), spectral_masses)

    def near_ends(self, part: float = 1.0) -> float:
        """The mass in that outer part of the box's two guard zones."""
        return self.in_outer_cells(self.zone_cells(part))

    def zone_cells(self, part: float = 1.0) -> int:
        """The cells in that outer part of one of the box's guard zones."""
        return max(round(part * END_ZONE * self.axis.count), 1)

    def in_outer_cells(self, cells: int) -> float:
        """The mass in so many cells at each end of the box."""
        return float(self.masses[:cells].sum() + self.masses[-cells:].sum())

    def in_short_waves(self, part: float = 1.0) -> float:
        """The mass in that outer part of the spectrum's guard zone."""
        least = (1 - part * (1 - SHORT_WAVES)) * self.axis.bandwidth
        return float(self.spectral_masses[np.abs(self.axis.wavenumbers) > least].sum())

    def is_full(self, mass: float) -> bool:
        """Whether the spectrum's guard zone holds more than that, or may have passed on as much."""
        return max(self.in_short_waves(), _OVER_THE_EDGE * self.in_short_waves(_OUTER_PART)) > mass

    @property
    def escaping(self) -> float:
        """The mass in the guard zones of the box, unless that is the problem's own."""
        return self.near_ends() if self.axis.ends is Ends.OPEN else 0.0

    def support(self, tail: float) -> tuple[int, int]:
        """The cells that hold all but that mass; all of them, if the box is the problem's own."""
        return support(self.masses, tail) if self.axis.ends is Ends.OPEN else (0, self.axis.count)

    def reach(self, tail: float) -> float:
        """The wavenumber beyond which no more than that mass lies."""
        sizes = np.abs(self.axis.wavenumbers)
        falling = np.argsort(-sizes)
        beyond = int(np.searchsorted(np.cumsum(self.spectral_masses[falling]), tail))
        return float(sizes[falling[min(beyond, len(sizes) - 1)]])

    def fitted(self, tail: float, bandwidths: tuple[float, float], fit: Fit) -> Change:
        """The change that leaves at most that mass in the guard zones, if the grid needs any.

        The bandwidth is to be at least the first of the two, unless that exceeds the second.
        """
        bandwidth, (least, most) = self.axis.bandwidth, bandwidths
        first, cells = self._window(tail, fit)
        needed = self.reach(tail) / SHORT_WAVES
        if self.in_short_waves(_OUTER_PART) > tail:
            needed *= fit.blind_growth
        wanted = min(max(needed / fit.filling, least), most)
        is_coarse = min(max(needed, least), most) > bandwidth
        is_wasteful = max(needed, least) < fit.least_filling * bandwidth
        if is_coarse or is_wasteful:
            return Change(first, cells, fast_count(max(cells * wanted / bandwidth, FEWEST_CELLS)))
        return Change(first, cells, cells)

    def _window(self, tail: float, fit: Fit) -> tuple[int, int]:
        """The first cell of the box that suits the cloud, and the number of its cells."""
        count = self.axis.count
        if self.axis.ends is not Ends.OPEN:
            return 0, count
        low, high = self.support(tail)
        needed = (high - low) / (1 - 2 * END_ZONE)
        is_narrow = min(low, count - high) < max(round(END_ZONE * count), 1)
        if not is_narrow and needed >= fit.least_filling * count:
            return 0, count
        if self.near_ends(_OUTER_PART) > tail:
            needed *= fit.blind_growth
        cells = fast_count(max(needed / fit.filling, FEWEST_CELLS))
        return (low + high - cells) // 2, cells

    def lost_by(self, change: Change) -> float:
        """The mass that a change cuts off, or that the old grid has let pass before it."""
        end = change.first + change.cells
        lost = self.masses[: max(change.first, 0)].sum() + self.masses[end:].sum()
        if change.is_wider(self.axis):
            lost += self.near_ends(_OUTER_PART)
        if change.is_finer:
            return float(lost + _OVER_THE_EDGE * self.in_short_waves(_OUTER_PART))
        bandwidth = self.axis.bandwidth * change.count / change.cells
        is_folded = np.abs(self.axis.wavenumbers) > bandwidth * (1 + 1e-9)
        # A wave that is folded onto another is both missing and where it should not be.
        return float(lost + 2 * self.spectral_masses[is_folded].sum())


def support(masses: np.ndarray, tail: float) -> tuple[int, int]:
    """The first of the cells and the one after the last, between which all but that mass lies."""
    below = int(np.searchsorted(np.cumsum(masses), tail / 2))
    above = int(np.searchsorted(np.cumsum(masses[::-1]), tail / 2))
    return (below, len(masses) - above) if below + above < len(masses) else (0, len(masses))


def changed(wave: Wave, changes: list[Change]) -> Wave:
    """The wave on the grid that these changes, one for each axis, make of its own."""
    # Those that shrink the array go first.
    for k in np.argsort([c.count / a.count for c, a in zip(changes, wave.grid.axes, strict=True)]):
        change = changes[k]
        wave = wave.windowed(k, change.first, change.cells).resampled(k, change.count)
    return wave


def trimmed(wave: Wave, error: float) -> Wave:
    """The wave on about the smallest grid that holds it to that L² error."""
    tail, changes = error**2 / (3 * len(wave.grid.axes)), []
    for k, axis in enumerate(wave.grid.axes):
        profile = Profile.of(wave, k)
        low, high = profile.support(tail)
        cells = min(fast_count(max(high - low + 2, FEWEST_CELLS)), axis.count)
        first = int(np.clip((low + high - cells) // 2, 0, axis.count - cells))
        count = fast_count(max(cells * profile.reach(tail) / axis.bandwidth + 2, FEWEST_CELLS))
        changes.append(Change(first, cells, min(count, cells)))
    return changed(wave, changes)
