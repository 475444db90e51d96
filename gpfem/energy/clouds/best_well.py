"""The well that binds a self-bound cloud best. A wide one may beat a narrow one that is deeper.

To first order a well adds the mean of its potential over the cloud. A coarse look at a whole box
proposes a place, and close looks there and at the cloud's own place decide.
"""

from typing import NamedTuple

import numpy as np

from gpfem.energy.clouds.cloud import Gaussian
from gpfem.energy.clouds.gaussian import Gaussians
from gpfem.problem.equation import Equation

# By dimension, the samples along an axis. The counts are odd, so that one lies at the middle.
_SAMPLES = {1: 801, 2: 161, 3: 45}
# A mean counts where the samples reach so many of the cloud's rms radii to every side.
_REACH = 3.5
# A true cloud feels a narrow well as would a Gaussian whose radii are between these parts of its
# own: a droplet is flatter, and a soliton is more pointed and shrinks into the well.
_FLATTEST, _NARROWEST = 1.2, 0.7
# This part gives a 1D soliton's peak density.
_LIKELIEST = 0.9


class Rival(NamedTuple):
    """Another place than the cloud's, where it may be bound better."""

    place: np.ndarray
    seems_better: bool
    is_surely_better: bool


class _LowestMean(NamedTuple):
    place: np.ndarray
    value: float
    uncertainty: float
    """How much the mean changes up to the next samples, between which it may be lower."""
    step: np.ndarray
    """The distance of the samples along each axis."""


def rival_well(equation: Equation, cloud: Gaussian, distance: float) -> Rival | None:
    """The rival within that distance of the origin, along each axis, of a cloud at the least V."""
    radii = np.sqrt(cloud.covariance.diagonal())
    proposed = _lowest_mean(equation, _FLATTEST * radii, np.zeros(len(radii)), distance)
    if np.all(abs(proposed.place - cloud.centre) <= radii + proposed.step):
        return None
    if np.any(abs(proposed.place) >= distance - proposed.step):
        return None

    def place_if_better(scale: float) -> np.ndarray | None:
        here = _lowest_mean(equation, scale * radii, cloud.centre, proposed.step)
        there = _lowest_mean(equation, scale * radii, proposed.place, proposed.step)
        return there.place if there.value < here.value - here.uncertainty else None

    # The narrower a cloud is, the more it favours the least V.
    if (place := place_if_better(_FLATTEST)) is None:
        return None
    return Rival(
        place,
        seems_better=place_if_better(_LIKELIEST) is not None,
        is_surely_better=place_if_better(_NARROWEST) is not None,
    )


def _lowest_mean(
    equation: Equation, radii: np.ndarray, middle: np.ndarray, distance: float | np.ndarray
) -> _LowestMean:
    """The least mean over a Gaussian of these rms radii, within that distance of the `middle`."""
    dimension = len(radii)
    offsets = np.outer(distance + _REACH * radii, np.linspace(-1, 1, _SAMPLES[dimension]))
    points = np.stack(np.meshgrid(*(middle[:, None] + offsets), indexing="ij"), axis=-1)
    means = Gaussians(equation).potential(points.reshape(-1, dimension)).reshape(points.shape[:-1])
    for axis, (line, radius) in enumerate(zip(offsets, radii, strict=True)):
        # One sample further, so that even the middle alone has neighbours.
        is_centre = abs(line) <= line[-1] - _REACH * radius + (line[1] - line[0])
        weights = np.exp(-((np.subtract.outer(line[is_centre], line) / radius) ** 2) / 2)
        weights /= weights.sum(axis=1, keepdims=True)
        means = np.moveaxis(np.tensordot(weights, means, (1, axis)), 0, axis)
        points = points.compress(is_centre, axis)
    lowest = np.unravel_index(means.argmin(), means.shape)
    around = means[tuple(slice(max(k - 1, 0), k + 2) for k in lowest)]
    step = offsets[:, 1] - offsets[:, 0]
    return _LowestMean(points[lowest], float(means[lowest]), float(np.ptp(around)), step)
