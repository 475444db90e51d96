"""Projecting a function that is multilinear on one grid onto the cubes of another, exactly."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre


def projected(
    samples: np.ndarray, sample_lines: Sequence[np.ndarray], lines: Sequence[np.ndarray], count: int
) -> np.ndarray:
    """The L² projection in each cube, at its `count` Gauss points an axis, as [cube, point]."""
    values = samples.astype(float)
    for sample_line, line in zip(sample_lines, lines, strict=True):
        values = np.tensordot(values, _along_axis(sample_line, line, count), axes=(0, 0))
    dimension = len(lines)
    values = values.transpose(*range(0, 2 * dimension, 2), *range(1, 2 * dimension, 2))
    return values.reshape(-1, count**dimension)


def _along_axis(sample_line: np.ndarray, line: np.ndarray, count: int) -> np.ndarray:
    """The projection of each sample's hat function, as [sample, interval, Gauss point]."""
    gauss, weights = legendre.leggauss(count)
    # Between these cuts a hat is linear, so the same rule is exact.
    cuts = np.union1d(line, np.clip(sample_line, line[0], line[-1]))
    widths = np.diff(cuts)[:, None]
    x = (cuts[:-1, None] + widths * (gauss + 1) / 2).ravel()
    interval, sample = (
        np.clip(np.searchsorted(a, x) - 1, 0, len(a) - 2) for a in (line, sample_line)
    )
    lengths = np.diff(line)[interval]
    moments = legendre.legvander(2 * (x - line[interval]) / lengths - 1, count - 1)
    moments *= ((widths * weights / 2).ravel() / lengths)[:, None]
    along = np.clip((x - sample_line[sample]) / np.diff(sample_line)[sample], 0, 1)[:, None]
    sums = np.zeros((len(sample_line), len(line) - 1, count))
    np.add.at(sums, (sample, interval), (1 - along) * moments)
    np.add.at(sums, (sample + 1, interval), along * moments)
    return sums @ (legendre.legvander(gauss, count - 1) * (2 * np.arange(count) + 1)).T
