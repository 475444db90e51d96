"""Choosing a given number of evenly spaced wavenumbers that hold a state's momentum."""

import numpy as np

from gpfem.spaces.sampling.marginals import Marginal

# The usual range leaves out this part of the mass, or twice what the marginal itself has missed.
_TAIL = 1e-6
# If the points allow, it is widened by up to this factor, which leaves 1e-13 of a Gaussian.
_WIDENING = 1.5
# If they are few it is narrowed, but leaves out at most this, so that three axes lose under 1e-3.
_LARGEST_TAIL = 3e-4
# So many wider ranges are tried, and so many narrower ones.
_TRIALS = 12
# The widest range is taken whose error is within this factor of the least.
_NEARLY_LEAST = 1.1
# Errors below this count as none.
_NO_ERROR = 1e-8
# A range whose centre is within this part of its width from 0 is made symmetric.
_NEARLY_SYMMETRIC = 0.02
# The ends are rounded to so many digits of the width, so that like axes get the same numbers.
_DIGITS = 3
# The autocorrelation is sampled so many times as finely as the marginal's band needs.
_PADDING = 4


def spanning(marginal: Marginal, count: int) -> np.ndarray:
    """Wavenumbers for an axis with walls, over which the sum of |û|² dk comes nearest the mass.

    A narrow range loses the tails. A wide one has a spacing too coarse for the peaks.
    """
    usual_tail = max(_TAIL, 2 * marginal.missed)
    usual = _holding(marginal, usual_tail)
    middle = usual.mean()
    ranges = [middle + factor * (usual - middle) for factor in np.linspace(_WIDENING, 1, _TRIALS)]
    ranges += [_holding(marginal, t) for t in np.geomspace(usual_tail, _LARGEST_TAIL, _TRIALS)]
    ranges = [_rounded(ends) for ends in ranges]

    edges, below = _cumulative(marginal)
    tails = np.array([1 - np.ptp(np.interp(ends, edges, below)) for ends in ranges])
    errors = tails + _sampling_errors(marginal, np.ptp(ranges, axis=1) / (count - 1))
    errors = np.maximum(errors, _NO_ERROR)
    low, high = ranges[np.argmax(errors <= _NEARLY_LEAST * errors.min())]
    return np.linspace(low, high, count)


def harmonics(marginal: Marginal, count: int) -> np.ndarray:
    """Consecutive multiples of 2π/L for a periodic axis: about 0 if those hold the mass."""
    numbers = np.rint(marginal.wavenumbers / marginal.spacing).astype(int)
    firsts = np.arange(numbers[0] - count + 1, numbers[-1] + 1)
    below = np.append(0, np.cumsum(marginal.shares))
    held = below[np.searchsorted(numbers, firsts + count)] - below[np.searchsorted(numbers, firsts)]
    best = firsts[held >= held.max() - _TAIL]
    first = -(count // 2)  # As in a shifted FFT.
    if first not in best:
        first = best[len(best) // 2]
    return marginal.spacing * np.arange(first, first + count)


def _cumulative(marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the marginal's bins, and the part of the mass below each."""
    k, half = marginal.wavenumbers, marginal.spacing / 2
    below = marginal.missed / 2 + np.append(0, np.cumsum(marginal.shares))
    return np.append(k - half, k[-1] + half), below


def _holding(marginal: Marginal, tail: float) -> np.ndarray:
    """The ends of the range that leaves out this part of the mass, half on each side."""
    edges, below = _cumulative(marginal)
    return np.interp([tail / 2, 1 - tail / 2], below, edges)


def _rounded(ends: np.ndarray) -> np.ndarray:
    width = np.ptp(ends)
    if abs(ends.mean()) < _NEARLY_SYMMETRIC * width:
        ends = np.abs(ends).max() * np.array([-1, 1])
    return ends.round(_DIGITS - 1 - int(np.floor(np.log10(width))))


def _sampling_errors(marginal: Marginal, spacings: np.ndarray) -> np.ndarray:
    """About the most by which a sum of |û|² dk at each spacing can miss the integral.

    By Poisson's formula it adds u's autocorrelation at the distances ±2π/dk and their multiples.
    """
    size = _PADDING * len(marginal.shares)
    correlations = np.abs(np.fft.rfft(marginal.shares, size))
    distances = 2 * np.pi * np.fft.rfftfreq(size, marginal.spacing)
    from_there_on = np.maximum.accumulate(correlations[::-1])[::-1]
    return 2 * np.interp(2 * np.pi / spacings, distances, from_there_on, right=0)
