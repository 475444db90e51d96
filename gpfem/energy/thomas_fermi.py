"""A rough picture of the condensate from the potential alone, before there is a mesh.

A lattice of vortices turns like a solid body, so the cloud feels W = V − Ω²r²/4. It fills W up to
a level μ, and decays beyond like exp(−S), with the tunnelling action S = ∫ √(W − μ).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from math import gamma

import numpy as np

from gpfem.errors import InputError
from gpfem.forms.terms import LOCAL_TERMS
from gpfem.problem.spec import Equation
from gpfem.problem.tables.model import SI_ADVICE, looks_like_si

type Mask = Callable[[np.ndarray], np.ndarray]
"""Says which points lie in the domain. It may be collective: all ranks ask about the same."""

_SAMPLES = {1: 4000, 2: 160, 3: 44}
_WIDEST = 1e4
_STEP = 1e-5
# So many times the inverse width of the rim is the wavenumber that resolves it.
_RIM = 3.0
# Beyond this action the density is below round-off.
_NEGLIGIBLE = 18.0


@dataclass(frozen=True)
class Cloud:
    level: float
    """μ, in the henning convention."""
    depth: float
    """μ − min W, the inverse square of the healing length."""
    wavenumber: float
    """Of the fastest variation: vortex cores, and the phase that winds round the rim."""
    centre: complex
    semi_axes: tuple[complex, complex]
    """Of an ellipse round the cloud as seen along z, with points of the plane as x + iy."""
    axes: list[np.ndarray]
    actions: list[np.ndarray]
    """Along each axis, a lower bound of S at the coordinates in `axes`."""

    @property
    def wavenumbers(self) -> np.ndarray:
        """By axis. Along z no phase winds; at rest only the rim is steep, over (R/depth)^⅓."""
        rims = _RIM * np.cbrt(self.depth / np.ptp(self.box(1.0), axis=1))
        if self.wavenumber <= np.sqrt(self.depth):
            return np.minimum(rims, self.wavenumber)
        return np.r_[self.wavenumber, self.wavenumber, np.minimum(rims[2:], np.sqrt(self.depth))]

    def box(self, action: float) -> np.ndarray:
        """The bounds at which the density has fallen by exp(−2 action)."""
        bounds = []
        for x, actions in zip(self.axes, self.actions, strict=True):
            within = x[actions <= action]
            bounds.append([within[0] - (x[1] - x[0]), within[-1] + (x[1] - x[0])])
        return np.array(bounds)


def mean_field(equation: Equation, density: float, keys: Iterable[str] | None = None) -> float:
    """2 ∂F/∂ρ of a uniform gas: β|u|² for the contact term. By default of all local terms."""

    def summed(rho: float) -> float:
        parts = [fraction * rho for fraction in equation.fractions]
        couplings = ((key, equation.couplings[key]) for key in keys or equation.couplings)
        return sum(float(LOCAL_TERMS[key].density(value, parts)) for key, value in couplings)

    return (summed((1 + _STEP) * density) - summed((1 - _STEP) * density)) / (_STEP * density)


def cloud_within(equation: Equation, bounds: np.ndarray, inside: Mask | None = None) -> Cloud:
    """Sample the domain, and close in on a cloud that is small beside it."""
    for _ in range(8):
        cloud = _sample(equation, bounds, inside)
        near = np.clip(cloud.box(_NEGLIGIBLE), bounds[:, :1], bounds[:, 1:])
        if np.all(np.diff(near) > 0.7 * np.diff(bounds)):
            break
        bounds = near
    return cloud


def free_cloud(equation: Equation, dimension: int, action: float) -> Cloud:
    """Widen a box until the cloud has decayed by `action` on every side."""
    bounds = np.tile([-1.0, 1.0], (dimension, 1))
    while np.abs(bounds).max() < _WIDEST:
        cloud = _sample(equation, bounds, None)
        short = np.array([[actions[0], actions[-1]] for actions in cloud.actions]) < action
        if not short.any():
            short = _deep_beyond(equation, bounds, cloud.level)
            if not short.any():
                return cloud_within(equation, bounds)
        bounds = np.where(short, 1.5 * bounds, bounds)
    near = np.abs(equation.potential.evaluate(_samples(np.tile([-1.0, 1.0], (dimension, 1)))[2]))
    if looks_like_si(equation, near.max(), 1.0):
        raise InputError(f"model.potential: is far too weak to hold a cloud. {SI_ADVICE}")
    cause = " against the centrifugal force of model.omega" if equation.omega else ""
    raise InputError(
        f"model.potential: the trap does not hold the cloud{cause} within {_WIDEST:g} of the "
        "origin, so there is no ground state in free space. Give a [domain] if the cloud is meant "
        "to have a wall."
    )


def _deep_beyond(equation: Equation, bounds: np.ndarray, level: float) -> np.ndarray:
    """On which sides a wider look shows a second well, or a trap that turns over."""
    for factor in (2, 6, 18):
        points = _samples(factor * bounds)[2]
        try:
            deep = points[equation.confining(points) < level]
        except InputError:
            # V overflows out there, or is not defined.
            break
        beyond = np.stack([(deep < bounds[:, 0]).any(axis=0), (deep > bounds[:, 1]).any(axis=0)], 1)
        if beyond.any():
            return beyond
    return np.zeros(bounds.shape, dtype=bool)


def _samples(bounds: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The steps, the coordinates along each axis, and the points of a grid of midpoints."""
    count = _SAMPLES[len(bounds)]
    steps = np.diff(bounds)[:, 0] / count
    axes = list(bounds[:, :1] + steps[:, None] * (np.arange(count) + 0.5))
    return steps, axes, np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(bounds))


def _sample(equation: Equation, bounds: np.ndarray, inside: Mask | None) -> Cloud:
    dimension, count = len(bounds), _SAMPLES[len(bounds)]
    steps, axes, points = _samples(bounds)
    kept = np.ones(len(points), dtype=bool) if inside is None else inside(points)
    if not kept.any():
        # The domain is too thin for the samples to meet: treat it as one that the cloud fills.
        wavenumber = 1 / steps.max()
        actions = [np.zeros(count)] * dimension
        return Cloud(np.inf, wavenumber**2, wavenumber, *_ellipse(points, steps), axes, actions)
    heights = np.full(len(points), np.inf)
    heights[kept] = equation.confining(points[kept])
    _refuse_poles_on_axes(equation, points[kept], bounds, inside)
    floor, volume = heights.min(), steps.prod()
    # Interaction fills the trap (Thomas–Fermi), or else the first level does (Weyl's law).
    weyl = (4 * np.pi) ** (dimension / 2) * gamma(dimension / 2 + 1)
    fillings = [(weyl, dimension / 2)]
    for key in equation.couplings:
        # A mean field gρ^a is filled to the density ((μ − W)/g)^(1/a).
        power = 1 / (LOCAL_TERMS[key].factors / 2 - 1)
        fillings.append((max(mean_field(equation, 1.0, [key]), 0) ** power, power))
    depth = max(_filling_level(heights[kept] - floor, volume, *filling) for filling in fillings)
    level = floor + depth
    filled = points[heights <= level]
    rim = np.linalg.norm(filled[:, :2], axis=1).max()
    wavenumber = np.hypot(np.sqrt(depth), equation.omega * rim / 2)

    barrier = np.sqrt(np.maximum(heights - level, 0)).reshape([count] * dimension)
    actions = []
    for axis, step in enumerate(steps):
        least = np.moveaxis(barrier, axis, 0).reshape(count, -1).min(axis=1)
        # No decay is assumed across a gap in the domain, which may have cloud on both sides.
        crossed = np.cumsum(np.where(np.isfinite(least), least, 0)) * step
        actions.append(_distance(crossed, crossed[least == 0]))
    return Cloud(
        float(level), float(depth), float(wavenumber), *_ellipse(filled, steps), axes, actions
    )


def _refuse_poles_on_axes(
    equation: Equation, points: np.ndarray, bounds: np.ndarray, inside: Mask | None
) -> None:
    """Evaluating V raises if it is not finite, as 1/x and 1/r are not where no mesh may look."""
    some = points[:: max(1, len(points) // 50)]
    probes = (np.array(list(product((0, 1), repeat=len(bounds))))[:, None] * some).reshape(
        -1, len(bounds)
    )
    probes = probes[np.all((bounds[:, 0] < probes) & (probes < bounds[:, 1]), axis=1)]
    equation.potential.evaluate(
        probes if inside is None or not len(probes) else probes[inside(probes)]
    )


def _ellipse(points: np.ndarray, steps: np.ndarray) -> tuple[complex, tuple[complex, complex]]:
    """The centre and semi-axes of the points' outline in the xy plane."""
    if points.shape[1] == 1:
        return complex(points.mean()), (complex(np.ptp(points) / 2 + steps[0]), 0j)
    plane = np.unique(points[:, 0] + 1j * points[:, 1])
    offsets = np.stack([plane.real, plane.imag]) - [[plane.real.mean()], [plane.imag.mean()]]
    spread = offsets @ offsets.T / len(plane) + np.diag(steps[:2] ** 2 / 12)
    # Rounding keeps noise from choosing the axes of a circle.
    variances, directions = np.linalg.eigh((spread / spread.trace()).round(6) * spread.trace())
    radii2 = ((directions.T @ offsets) ** 2 / variances[:, None]).sum(axis=0)
    # For a filled ellipse this is 4; a ring's outline is closer than its spread suggests.
    reach2 = np.clip(np.quantile(radii2, 0.9) / 0.9, 1, 4)
    first, second = ([1, 1j] @ directions) * np.sqrt(reach2 * variances)
    return complex(plane.mean()), (complex(first), complex(second))


def _filling_level(heights: np.ndarray, volume: float, amount: float, power: float) -> float:
    """The μ with ∫ (μ − heights)₊^power = amount, for heights whose least is 0."""
    low, high = 1e-30, 1e30
    for _ in range(20):
        middle = np.sqrt(low * high)
        filled = volume * np.sum(np.maximum(middle - heights, 0) ** power)
        low, high = (middle, high) if filled < amount else (low, middle)
    return float(high)


def _distance(values: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """From each value to the nearest of the sorted anchors."""
    after = np.searchsorted(anchors, values)
    neighbours = anchors[np.clip([after - 1, after], 0, len(anchors) - 1)]
    return np.abs(neighbours - values).min(axis=0)
