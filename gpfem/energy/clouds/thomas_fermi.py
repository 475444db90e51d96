"""The cloud of one component that its trap holds.

A lattice of vortices turns like a solid body, so the cloud feels W = V − |A|²/m. It fills W up to
a level μ, and decays beyond like exp(−S), with the tunnelling action S = ∫ √(m(W − μ)).
"""

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from math import gamma

import numpy as np

from gpfem.energy.clouds.cloud import Cloud, Mask
from gpfem.energy.clouds.outline import outline_ellipse
from gpfem.energy.uniform_gas import fields_at, uniform_gas
from gpfem.errors import Collapses, InputError
from gpfem.problem.equation import Equation

WIDEST = 1e4
"""No cloud is looked for further from the origin than this."""

# By dimension, the samples along an axis: some 1e4 to 1e5 points, which take milliseconds.
_SAMPLES = {1: 4000, 2: 160, 3: 44}
# So many times the inverse width of the rim is the wavenumber that resolves it.
_RIM = 3.0
# Beyond this action the density is below round-off.
_NEGLIGIBLE = 18.0
# Sampling again pays while it shrinks some side of the box below this part.
_WORTH_CLOSING_IN = 0.7
# Each time can shrink it to a few samples, so this many reach any scale.
_MOST_CLOSINGS = 8
# A box that is too small grows by this factor. A larger one would leave the cloud fewer samples.
_GROWTH = 1.5
# A box that holds the cloud is checked for further wells in boxes so many times as large.
_WIDER_LOOKS = (2, 6, 18)
# The range of densities and depths that is searched, which leaves room for any units.
_LEAST = 1e-30
_GREATEST = 1e30
# So many steps in equal ratios divide that range into depths 1e-5 apart.
_DEPTH_STEPS = 14_000_000
# Sorted heights are averaged over so many runs of growing length, which moves μ by about 1e-4.
_RUNS = 400


@dataclass(frozen=True)
class Filling:
    """One component, as it is taken to fill its trap."""

    equation: Equation
    component: int
    meets_all: bool = True
    """Whether it has all atoms and meets the most repulsion that it can, or is by itself."""

    @property
    def mass(self) -> float:
        return float(self.equation.masses[self.component])

    def confining(self, points: np.ndarray) -> np.ndarray:
        return self.equation.single_particle(points).confining[self.component]

    def repulsion(self, densities: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The greatest mean field at any of the points for each density, without any attraction."""
        equation, partners = self.equation, np.eye(self.equation.components)
        if not self.meets_all:
            partners = partners[:, [self.component]] * equation.fractions[self.component]
        amplitudes = np.sqrt(partners[:, :, None, None] * densities[:, None])
        by_term = uniform_gas(equation).mean_fields_by_term(amplitudes, fields_at(equation, points))
        # No gas gets as dense as a term has no value for.
        own = np.nan_to_num(by_term[:, self.component], nan=np.inf, posinf=np.inf)
        local = np.maximum(own, 0).sum(axis=0).max(axis=(0, 2))
        return local + sum(kernel.typical for kernel in equation.kernels) * densities


def cloud_within(filling: Filling, bounds: np.ndarray, inside: Mask | None = None) -> Cloud:
    """Sample the domain, and close in on a cloud that is small beside it."""
    for _ in range(_MOST_CLOSINGS):
        cloud = _sampled_cloud(filling, bounds, inside)
        near = np.clip(cloud.box(_NEGLIGIBLE), bounds[:, :1], bounds[:, 1:])
        if np.all(np.diff(near) > _WORTH_CLOSING_IN * np.diff(bounds)):
            break
        bounds = near
    return cloud


def free_cloud(filling: Filling, action: float) -> Cloud | None:
    """Widen a box until the cloud has decayed by `action` on every side; None if it never has."""
    bounds = np.tile([-1.0, 1.0], (filling.equation.dimension, 1))
    if _is_flat(filling):
        return None
    while np.abs(bounds).max() < WIDEST:
        cloud = _sampled_cloud(filling, bounds, None)
        is_short = np.array([[actions[0], actions[-1]] for actions in cloud.actions]) < action
        if not is_short.any():
            is_short = _deep_beyond(filling, bounds, cloud.level)
            if not is_short.any():
                return cloud_within(filling, bounds)
        bounds = np.where(is_short, _GROWTH * bounds, bounds)
    return None


def _is_flat(filling: Filling) -> bool:
    """Whether no quadratic term depends on position, so that no box is worth trying."""
    fields = filling.equation.fields
    factors = {product.factor for product in filling.equation.products if product.factor}
    return all(name in fields and fields[name].is_uniform for name in factors)


def _deep_beyond(filling: Filling, bounds: np.ndarray, level: float) -> np.ndarray:
    """On which sides a wider look shows a second well, or a trap that turns over."""
    for factor in _WIDER_LOOKS:
        points = midpoints(factor * bounds)
        try:
            heights = filling.confining(points)
        except InputError:
            # V overflows out there, or is not defined.
            break
        # Where the kinetic energy is negative that far out, its formula has left its range.
        deep = points[(heights < level) & np.isfinite(heights)]
        beyond = np.stack([(deep < bounds[:, 0]).any(axis=0), (deep > bounds[:, 1]).any(axis=0)], 1)
        if beyond.any():
            return beyond
    return np.zeros(bounds.shape, dtype=bool)


def midpoints(bounds: np.ndarray) -> np.ndarray:
    """The middles of the cells of an even grid in a box, as [point, axis]."""
    grid = np.meshgrid(*_midlines(bounds), indexing="ij")
    return np.stack(grid, -1).reshape(-1, len(bounds))


def _midlines(bounds: np.ndarray) -> list[np.ndarray]:
    """The coordinates of `midpoints` along each axis."""
    count = _SAMPLES[len(bounds)]
    return list(bounds[:, :1] + np.diff(bounds) / count * (np.arange(count) + 0.5))


def _sampled_cloud(filling: Filling, bounds: np.ndarray, inside: Mask | None) -> Cloud:
    """The cloud as the midpoints of one box show it."""
    dimension, count = len(bounds), _SAMPLES[len(bounds)]
    steps, axes, points = np.diff(bounds)[:, 0] / count, _midlines(bounds), midpoints(bounds)
    is_inside = np.ones(len(points), dtype=bool) if inside is None else inside(points)
    if not is_inside.any():
        # The domain is too thin for the samples to meet: treat it as one that the cloud fills.
        wavenumber = float(1 / steps.max())
        sizes = wavenumber**2, wavenumber, np.full(dimension, wavenumber)
        actions = [np.zeros(count)] * dimension
        return Cloud(np.inf, *sizes, *outline_ellipse(points, steps), axes, actions)

    heights = np.full(len(points), np.inf)
    heights[is_inside] = filling.confining(points[is_inside])
    if (floor := heights.min()) == -np.inf:
        raise Collapses("model.terms: the kinetic energy is not positive, so short waves gain")
    _refuse_poles_on_axes(filling, points[is_inside], bounds, inside)
    depth = _depth(filling, points[is_inside], heights[is_inside] - floor, steps.prod())
    level = floor + depth
    barrier = np.sqrt(filling.mass * np.maximum(heights - level, 0)).reshape([count] * dimension)
    actions = [_actions(barrier, axis, step) for axis, step in enumerate(steps)]

    filled = points[heights <= level]
    inverse_healing = np.sqrt(filling.mass * depth)
    wavenumber = float(np.hypot(inverse_healing, _fastest_phase(filling, filled)))
    # Along an axis without a current only the rim is steep, over (width/depth)^⅓.
    widths = [np.ptp(x[some <= 1]) + 2 * h for x, some, h in zip(axes, actions, steps, strict=True)]
    wavenumbers = np.minimum(_RIM * np.cbrt(inverse_healing**2 / np.array(widths)), inverse_healing)
    wavenumbers[_axes_with_currents(filling)] = wavenumber
    outline = outline_ellipse(filled, steps)
    cloud = Cloud(float(level), depth, wavenumber, wavenumbers, *outline, axes, actions)
    rooms = (level - heights).reshape([count] * dimension)
    return replace(cloud, wave_profiles=_wave_profiles(filling, filled, rooms))


def _wave_profiles(
    filling: Filling, filled: np.ndarray, rooms: np.ndarray
) -> dict[int, np.ndarray]:
    """A cloud's `wave_profiles`, from μ − W on a grid and the points where that is not negative.

    Towards the rim the cores are wider, and the current crosses a plane more slowly.
    """
    if not (axes := _axes_with_currents(filling)):
        return {}
    gauge = filling.equation.kinetic_part(filled).vector_potential[filling.component]
    profiles = {}
    for axis in axes:
        of_current = np.zeros(rooms.shape)
        of_current[rooms >= 0] = np.abs(gauge[axis])
        others = tuple(k for k in range(rooms.ndim) if k != axis)
        of_cores = np.sqrt(filling.mass * rooms.max(others, initial=0))
        wavenumbers = np.hypot(of_cores, of_current.max(others))
        profiles[axis] = wavenumbers / wavenumbers.max()
    return profiles


def _fastest_phase(filling: Filling, points: np.ndarray) -> float:
    """The greatest |A| at the points: the wavenumber of the phase where the gas moves with A."""
    if not filling.equation.has_gauge_field:
        return 0.0
    centrifugal = -filling.equation.kinetic_part(points).confining[filling.component]
    return float(np.sqrt(filling.mass * max(centrifugal.max(), 0)))


def _axes_with_currents(filling: Filling) -> list[int]:
    """Those along which the component's energy is linear in the momentum; x and y for any curl."""
    axes = {
        product.right.axis
        for product in filling.equation.products
        if product.momenta == 1
        and filling.component in (product.left.component, product.right.component)
    }
    # A vortex core is round, whichever way the gauge makes the phase wind.
    if axes and filling.equation.rotates:
        axes |= {0, 1}
    return sorted(axis for axis in axes if axis is not None)


def _actions(barrier: np.ndarray, axis: int, step: float) -> np.ndarray:
    """A lower bound of S for each coordinate along an axis, from √(m(W − μ)) on the grid."""
    least = np.moveaxis(barrier, axis, 0).reshape(len(barrier), -1).min(axis=1)
    # No decay is assumed across a gap in the domain, which may have cloud on both sides.
    crossed = np.cumsum(np.where(np.isfinite(least), least, 0)) * step
    in_cloud = crossed[least == 0]
    after = np.searchsorted(in_cloud, crossed)
    neighbours = in_cloud[np.clip([after - 1, after], 0, len(in_cloud) - 1)]
    return np.abs(neighbours - crossed).min(axis=0)


def _depth(filling: Filling, points: np.ndarray, heights: np.ndarray, volume: float) -> float:
    """μ − min W, from W − min W at points that each stand for that volume.

    Either the first level fills the trap (Weyl's law), or the interaction does (Thomas–Fermi).
    """
    half = points.shape[1] / 2
    phase_space = (4 * np.pi / filling.mass) ** half * gamma(half + 1)
    first_level = _filling_depth(heights, volume, lambda room: room**half / phase_space)

    densities = np.geomspace(_LEAST, _GREATEST, 241)
    middle = filling.equation.telling_among(points[heights <= first_level])
    fields = np.maximum.accumulate(filling.repulsion(densities, middle))
    densities, fields = densities[np.isfinite(fields)], fields[np.isfinite(fields)]
    rises = np.diff(fields, prepend=0) > 0
    if not rises.any():
        return first_level

    def density(room: np.ndarray) -> np.ndarray:
        """At which the mean field fills that room. Any power law is exact in logarithms."""
        table = np.log(fields[rises]), np.log(densities[rises])
        return np.exp(np.interp(np.log(room), *table, right=np.log(densities[-1])))

    return max(first_level, _filling_depth(heights, volume, density))


def _filling_depth(
    heights: np.ndarray, volume: float, density: Callable[[np.ndarray], np.ndarray]
) -> float:
    """The μ with ∫ density(μ − heights) = 1 over where that is positive. The least height is 0."""
    firsts = np.unique(np.geomspace(1, len(heights), _RUNS).astype(int)) - 1
    counts = np.diff(firsts, append=len(heights))
    means = np.add.reduceat(np.sort(heights), firsts) / counts

    def depth(step: int) -> float:
        return _LEAST * (_GREATEST / _LEAST) ** (step / _DEPTH_STEPS)

    def atoms(step: int) -> float:
        rooms = depth(step) - means
        return volume * counts[rooms > 0] @ density(rooms[rooms > 0])

    # Importing a root finder of SciPy's would add a tenth of a second to every solve.
    return depth(bisect(range(_DEPTH_STEPS), 1.0, key=atoms))


def _refuse_poles_on_axes(
    filling: Filling, points: np.ndarray, bounds: np.ndarray, inside: Mask | None
) -> None:
    """Evaluate W on the coordinate planes and axes, which raises if it is not finite there.

    That is where 1/x and 1/r have their poles, and where a mesh may never look.
    """
    some = points[:: max(1, len(points) // 50)]
    masks = np.array(list(product((0, 1), repeat=len(bounds))))
    probes = (masks[:, None] * some).reshape(-1, len(bounds))
    probes = probes[np.all((bounds[:, 0] < probes) & (probes < bounds[:, 1]), axis=1)]
    if inside is not None and len(probes):
        probes = probes[inside(probes)]
    filling.confining(probes)
