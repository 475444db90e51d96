"""One axis of an even grid, and the Fourier series along it. Nothing here is collective.

Functions take `lines`, an array that is whole along this axis, and that axis's place `dim` in it.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from math import ceil

import numpy as np

# FFTs are fast for lengths that have no other prime factors than these.
_FAST_PRIMES = (2, 3, 5, 7)
# Nearer than this part of a cell to a node, the node's cardinal function is 1 to round-off.
_AT_NODE = 1e-8


class Ends(StrEnum):
    OPEN = "open"
    """The box stands for free space. Its series repeats, so the cloud must keep off the ends."""
    PERIODIC = "periodic"
    WALLS = "walls"
    """The series is that of the odd continuation, which has twice the period."""


@dataclass(frozen=True)
class Axis:
    """An even `count` of cells from `start` on, with a node in the middle of each.

    The state is the series through the nodes, times the carrier exp(iθ), where
    θ = momentum × (x − centre) + chirp × (x − centre)²/2.
    """

    ends: Ends
    start: float
    spacing: float
    count: int
    centre: float = 0.0
    momentum: float = 0.0
    chirp: float = 0.0
    shift: float = 0.0
    """How far `start` has been moved from the seam of a periodic box."""

    @staticmethod
    def between(ends: Ends, low: float, high: float, count: int) -> "Axis":
        """So many cells from `low` to `high`, without a carrier."""
        return Axis(ends, float(low), float(high - low) / count, count)

    @property
    def width(self) -> float:
        return self.count * self.spacing

    @property
    def end(self) -> float:
        return self.start + self.width

    @property
    def bandwidth(self) -> float:
        """The largest wavenumber of the series."""
        return np.pi / self.spacing

    @property
    def moves(self) -> bool:
        """Whether it has a carrier, and so moves with it in free flight."""
        return self.momentum != 0 or self.chirp != 0

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.start + self.spacing * np.arange(0.5, self.count)

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """In the order of `spectrum`."""
        return 2 * np.pi / (self._period * self.spacing) * _modes(self._period)

    @property
    def _period(self) -> int:
        """The number of cells after which the series repeats."""
        return 2 * self.count if self.ends is Ends.WALLS else self.count

    def phase(self, x: np.ndarray) -> np.ndarray:
        """The carrier's θ."""
        offset = x - self.centre
        return (self.momentum + self.chirp / 2 * offset) * offset

    def carried_wavenumber(self, x: np.ndarray) -> np.ndarray:
        """The derivative of θ."""
        return self.momentum + self.chirp * (x - self.centre)

    def with_count(self, count: int) -> "Axis":
        """The same interval, cut into so many cells."""
        return replace(self, spacing=self.width / count, count=count)

    def spectrum(self, lines: np.ndarray, dim: int) -> np.ndarray:
        """The discrete Fourier transform, as a new array."""
        if self.ends is Ends.WALLS:
            lines = np.concatenate([lines, -np.flip(lines, dim)], dim)
        return np.fft.fft(lines, axis=dim)

    def from_spectrum(self, spectrum: np.ndarray, dim: int) -> np.ndarray:
        """The inverse of `spectrum`, which it overwrites."""
        lines = np.fft.ifft(spectrum, axis=dim, out=spectrum)
        return _first(lines, dim, self.count) if self.ends is Ends.WALLS else lines

    def in_cells(self, spectrum: np.ndarray, dim: int, cells: int, offset: float) -> np.ndarray:
        """The series at the same `offset`, from 0 to 1, in each of so many equal cells."""
        period = cells * self._period // self.count
        shift = offset * self.width / cells - self.spacing / 2
        factors = np.exp(1j * shift * self.wavenumbers) / self._period
        shifted = np.moveaxis(spectrum, dim, -1) * factors
        # At these points, modes that differ by a multiple of the period have the same values.
        copies = ceil(self._period / period)
        modes = np.zeros((*shifted.shape[:-1], copies * period), dtype=complex)
        half = (self._period + 1) // 2
        modes[..., :half] = shifted[..., :half]
        modes[..., half - self._period :] = shifted[..., half:]
        if copies > 1:
            modes = modes.reshape(*shifted.shape[:-1], copies, period).sum(axis=-2)
        values = np.fft.ifft(modes, norm="forward", out=modes)
        return np.moveaxis(values[..., :cells], -1, dim)

    def basis_at(self, x: np.ndarray) -> np.ndarray:
        """The nodes' cardinal functions, as [point, node]. Only periodic ones go on outside."""
        cells = (x - self.start) / self.spacing
        basis = self._cardinal(cells - 0.5)
        if self.ends is Ends.WALLS:
            basis -= self._cardinal(-cells - 0.5)
        if self.ends is not Ends.PERIODIC:
            basis[(cells < 0) | (cells > self.count)] = 0
        return basis

    def _cardinal(self, positions: np.ndarray) -> np.ndarray:
        """The periodic sincs, at positions that are counted in cells from the first node."""
        nearest = np.rint(positions)
        remainders = positions - nearest
        remainders[np.abs(remainders) < _AT_NODE] = _AT_NODE**2
        # Whole numbers of cells, within half a period, keep the digits of a point near a node.
        half = self._period // 2
        cells = (nearest.astype(int)[:, None] + half - np.arange(self.count)) % self._period - half
        tangents = np.tan(np.pi / self._period * (cells + remainders[:, None]))
        sines = np.sin(np.pi * remainders)[:, None] / self._period
        return (1 - 2 * (cells & 1)) * sines / tangents


def fast_count(least: float) -> int:
    """The first even count from `least` on whose FFT is fast."""
    count = 2 * max(ceil(least / 2 - 1e-9), 1)
    while True:
        rest = count
        for prime in _FAST_PRIMES:
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return count
        count += 2


def _modes(count: int) -> np.ndarray:
    """0, 1, 2, …, −2, −1."""
    modes = np.arange(count)
    modes[(count + 1) // 2 :] -= count
    return modes


def _first(array: np.ndarray, dim: int, count: int) -> np.ndarray:
    """A view of the first entries along that dimension."""
    return array[(slice(None),) * dim + (slice(count),)]
