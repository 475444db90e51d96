"""The kernel with the Fourier transform 3(n·k)²/k² − 1, for densities on an even grid.

Such a density stands for a function with no waves beyond π/step. On it the kernel acts through its
values at the grid's differences. Cut off beyond the box and padded to twice its width, they make a
cyclic convolution that has no periodic images.

Those values are sums of products along the axes, since 1/k² = ∫ exp(−tk²) dt. So they cost the
same for a cigar or a pancake as for a cube.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.legendre import leggauss

# The step h of the trapezoidal rule in log t. Its error falls like exp(−π²/h), here 6e-13.
_LOG_STEP = 0.35
# The least t, in units of the grid's step². What lies below is tk² of the whole, and k ≤ π/step.
_SHORTEST = 1e-12
# The greatest t, in units of the box's width². What lies beyond falls like t^(−3/2).
_LONGEST = 1e7
# Beyond this exponent a Gaussian is below round-off: exp(−40) is 4e-18.
_NEGLIGIBLE = 40


def kernel_factors(
    axis: Sequence[float], steps: Sequence[float], counts: Sequence[int], padded: Sequence[int]
) -> dict[tuple[int, ...], list[np.ndarray]]:
    """X, Y and Z for each part Σₜ X[t, i] Y[t, j] Z[t, k] of the kernel's discrete transform.

    That transform is the sum of the parts, less 1. A part's key has the axes along which it is odd.
    `axis` is the unit vector n. Along each axis the grid has `counts` points, `steps` apart, and
    the transform has the length `padded`. Not collective.
    """
    width = max(np.multiply(steps, counts))
    first, last = np.log([_SHORTEST * min(steps) ** 2, _LONGEST * width**2])
    times = np.exp(np.arange(first, last, _LOG_STEP))
    tables = [_along_axis(times, *sizes) for sizes in zip(steps, counts, padded, strict=True)]
    terms = defaultdict(list)
    # 3(n·k)² is the sum of 3 n[a] n[b] k[a] k[b], in which each pair a ≠ b stands twice.
    for a, b in combinations_with_replacement(range(3), 2):
        weight = 3 * axis[a] * axis[b] * (1 if a == b else 2)
        if weight != 0:
            powers = np.bincount([a, b], minlength=3)
            x, y, z = (table[power] for table, power in zip(tables, powers, strict=True))
            odd_axes = () if a == b else (a, b)
            # dt = t d(log t)
            terms[odd_axes].append([weight * _LOG_STEP * times[:, None] * x, y, z])
    return {
        odd_axes: [np.vstack(factors) for factors in zip(*some, strict=True)]
        for odd_axes, some in terms.items()
    }


def _along_axis(times: np.ndarray, step: float, count: int, padded: int) -> np.ndarray:
    """The discrete transforms that stand for kᵐ exp(−tk²) along one axis, as [m ≤ 2, t, wave].

    Each function is taken to space by a Gauss rule over |k| < π/step, kept at the `count` offsets
    on either side of 0, and taken back by a discrete transform of the length `padded`.
    """
    nodes, weights = leggauss(count + 2 * _NEGLIGIBLE)
    offsets = np.arange(count)
    angles = 2 * np.pi / padded * np.outer(offsets, np.arange(padded))
    # The values are even or odd, so each offset but 0 stands for two.
    copies = np.where(offsets == 0, 1, 2)[:, None]
    even_transform = copies * np.cos(angles)
    odd_transform = copies * np.sin(angles)
    tables = np.empty((3, len(times), padded))
    # The rule's interval is halved while a Gaussian fits in it. Many then share their cosines.
    halvings = np.floor(np.log2(np.pi / step * np.sqrt(times / _NEGLIGIBLE))).clip(min=0)
    for count_of_halvings in np.unique(halvings):
        rows = halvings == count_of_halvings
        largest_k = np.pi / step / 2**count_of_halvings
        k = largest_k * (nodes + 1) / 2
        amplitudes = step * largest_k / (2 * np.pi) * weights * np.exp(-np.outer(times[rows], k**2))
        phases = np.outer(k, step * offsets)
        cosines = np.cos(phases)
        tables[0, rows] = amplitudes @ cosines @ even_transform
        tables[1, rows] = amplitudes * k @ np.sin(phases) @ odd_transform
        tables[2, rows] = amplitudes * k**2 @ cosines @ even_transform
    return tables
