"""The cloud of one component that its trap holds.

A lattice of vortices turns like a solid body, so the cloud feels W = V − Ω²r²/4. It fills W up to
a level μ, and decays beyond like exp(−S), with the tunnelling action S = ∫ √(W − μ).
"""

from collections.abc import Iterable
from itertools import product
from math import gamma

import numpy as np

from gpfem.energy.clouds.cloud import Cloud, Mask
from gpfem.errors import InputError
from gpfem.forms.terms import LOCAL_TERMS
from gpfem.problem.spec import Component, Equation

_SAMPLES = {1: 4000, 2: 160, 3: 44}
WIDEST = 1e4
_STEP = 1e-5
# So many times the inverse width of the rim is the wavenumber that resolves it.
_RIM = 3.0
# Beyond this action the density is below round-off.
_NEGLIGIBLE = 18.0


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


def free_cloud(equation: Equation, dimension: int, action: float) -> Cloud | None:
    """Widen a box until the cloud has decayed by `action` on every side, if it ever has."""
    bounds = np.tile([-1.0, 1.0], (dimension, 1))
    while np.abs(bounds).max() < WIDEST:
        cloud = _sample(equation, bounds, None)
        short = np.array([[actions[0], actions[-1]] for actions in cloud.actions]) < action
        if not short.any():
            short = _deep_beyond(equation.components[0], bounds, cloud.level)
            if not short.any():
                return cloud_within(equation, bounds)
        bounds = np.where(short, 1.5 * bounds, bounds)
    return None


def _deep_beyond(component: Component, bounds: np.ndarray, level: float) -> np.ndarray:
    """On which sides a wider look shows a second well, or a trap that turns over."""
    for factor in (2, 6, 18):
        points = midpoints(factor * bounds)[2]
        try:
            deep = points[component.confining(points) < level]
        except InputError:
            # V overflows out there, or is not defined.
            break
        beyond = np.stack([(deep < bounds[:, 0]).any(axis=0), (deep > bounds[:, 1]).any(axis=0)], 1)
        if beyond.any():
            return beyond
    return np.zeros(bounds.shape, dtype=bool)


def midpoints(bounds: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The steps, the coordinates along each axis, and the points of a grid of midpoints."""
    count = _SAMPLES[len(bounds)]
    steps = np.diff(bounds)[:, 0] / count
    axes = list(bounds[:, :1] + steps[:, None] * (np.arange(count) + 0.5))
    return steps, axes, np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(bounds))


def _sample(equation: Equation, bounds: np.ndarray, inside: Mask | None) -> Cloud:
    dimension, count = len(bounds), _SAMPLES[len(bounds)]
    [component], (steps, axes, points) = equation.components, midpoints(bounds)
    kept = np.ones(len(points), dtype=bool) if inside is None else inside(points)
    if not kept.any():
        # The domain is too thin for the samples to meet: treat it as one that the cloud fills.
        wavenumber = 1 / steps.max()
        actions = [np.zeros(count)] * dimension
        sizes = wavenumber**2, wavenumber, np.full(dimension, wavenumber)
        return Cloud(np.inf, *sizes, *_ellipse(points, steps), axes, actions)
    heights = np.full(len(points), np.inf)
    heights[kept] = component.confining(points[kept])
    _refuse_poles_on_axes(component, points[kept], bounds, inside)
    floor, volume = heights.min(), steps.prod()
    # Interaction fills the trap (Thomas–Fermi), or else the first level does (Weyl's law).
    weyl = (4 * np.pi / component.mass) ** (dimension / 2) * gamma(dimension / 2 + 1)
    fillings = [(weyl, dimension / 2)]
    for key in equation.couplings:
        # A mean field gρ^a is filled to the density ((μ − W)/g)^(1/a).
        power = 1 / (LOCAL_TERMS[key].factors / 2 - 1)
        fillings.append((max(mean_field(equation, 1.0, [key]), 0) ** power, power))
    depth = max(_filling_level(heights[kept] - floor, volume, *filling) for filling in fillings)
    level = floor + depth
    filled = points[heights <= level]
    rim = np.linalg.norm(filled[:, :2], axis=1).max()
    core = np.sqrt(component.mass * depth)
    wavenumber = float(np.hypot(core, component.mass * component.omega * rim / 2))

    barrier = np.sqrt(component.mass * np.maximum(heights - level, 0)).reshape([count] * dimension)
    actions = []
    for axis, step in enumerate(steps):
        least = np.moveaxis(barrier, axis, 0).reshape(count, -1).min(axis=1)
        # No decay is assumed across a gap in the domain, which may have cloud on both sides.
        crossed = np.cumsum(np.where(np.isfinite(least), least, 0)) * step
        actions.append(_distance(crossed, crossed[least == 0]))
    # Along z no phase winds, and at rest only the rim is steep, over (R/depth)^⅓.
    widths = [np.ptp(x[some <= 1]) + 2 * h for x, some, h in zip(axes, actions, steps, strict=True)]
    wavenumbers = np.minimum(_RIM * np.cbrt(core**2 / np.array(widths)), core)
    if component.omega:
        wavenumbers[:2] = wavenumber
    return Cloud(
        float(level), float(depth), wavenumber, wavenumbers, *_ellipse(filled, steps), axes, actions
    )


def _refuse_poles_on_axes(
    component: Component, points: np.ndarray, bounds: np.ndarray, inside: Mask | None
) -> None:
    """Evaluating V raises if it is not finite, as 1/x and 1/r are not where no mesh may look."""
    some = points[:: max(1, len(points) // 50)]
    probes = (np.array(list(product((0, 1), repeat=len(bounds))))[:, None] * some).reshape(
        -1, len(bounds)
    )
    probes = probes[np.all((bounds[:, 0] < probes) & (probes < bounds[:, 1]), axis=1)]
    component.potential.evaluate(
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
    variances = np.maximum(variances, steps[:2].min() ** 2 / 12)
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
