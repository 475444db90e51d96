"""The kernel with the Fourier transform 3(n·k)²/k² − 1, for densities on an even grid.

Such a density stands for a function with no waves beyond π/step. On it the kernel acts through its
values at the grid's differences. Cut off beyond the box and padded to twice its width, they make a
cyclic convolution that has no periodic images.

Those values are sums of products along the axes, since 1/k² = ∫ exp(−tk²) dt. So they cost the
same for a cigar or a pancake as for a cube.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.legendre import leggauss

# The trapezoidal rule in log t: its step, and its range in units of step² and of width².
_LOG_STEP, _SHORTEST, _LONGEST = 0.35, 1e-12, 1e7
# Beyond this exponent a Gaussian is below round-off.
_NEGLIGIBLE = 40


def kernel_factors(
    axis: Sequence[float], steps: Sequence[float], counts: Sequence[int], padded: Sequence[int]
) -> list[np.ndarray]:
    """The discrete transform of the kernel, plus 1, as Σₜ X[t, i] Y[t, j] Z[t, k]."""
    width = max(np.multiply(steps, counts))
    first, last = np.log([_SHORTEST * min(steps) ** 2, _LONGEST * width**2])
    times = np.exp(np.arange(first, last, _LOG_STEP))
    tables = [_along_axis(times, *sizes) for sizes in zip(steps, counts, padded, strict=True)]
    terms = []
    for a, b in combinations_with_replacement(range(3), 2):
        if weight := 3 * axis[a] * axis[b] * (1 if a == b else 2):
            x, y, z = (table[(a == k) + (b == k)] for k, table in enumerate(tables))
            terms.append([weight * _LOG_STEP * times[:, None] * x, y, z])
    return [np.vstack(factors) for factors in zip(*terms, strict=True)]


def _along_axis(times: np.ndarray, step: float, count: int, padded: int) -> np.ndarray:
    """kᵐ exp(−tk²), cut off in space and transformed back, as [m, t, wave]."""
    nodes, weights = leggauss(count + 2 * _NEGLIGIBLE)
    offsets = np.arange(count)
    angles = 2 * np.pi / padded * np.outer(offsets, np.arange(padded))
    # The values are even or odd, so each offset but 0 stands for two.
    even, odd = (np.minimum(offsets + 1, 2)[:, None] * wave(angles) for wave in (np.cos, np.sin))
    tables = np.empty((3, len(times), padded))
    for row, time in enumerate(times):
        reach = min(np.pi / step, np.sqrt(_NEGLIGIBLE / time))
        k = reach * (nodes + 1) / 2
        amplitudes = step * reach / (2 * np.pi) * weights * np.exp(-time * k**2)
        phases = np.outer(k, step * offsets)
        tables[::2, row] = [amplitudes, amplitudes * k**2] @ np.cos(phases) @ even
        tables[1, row] = amplitudes * k @ np.sin(phases) @ odd
    return tables
