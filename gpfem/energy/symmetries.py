"""The flat directions of the energy: those along which a symmetry moves a state.

A mesh keeps the free phases flat, and any mixing of the components. It lifts every other symmetry
by its own error, to a tiny curvature of either sign. Newton's method, the verdict and the
Bogoliubov modes all take their list from `flat_directions`. All is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.invariance import CloudSample
from gpfem.energy.manifold import Point
from gpfem.energy.motions import Jet, Motion
from gpfem.forms import observables
from gpfem.linalg.subspace import Subspace

# Below this squared speed a shift or a turn maps a state to itself, up to a phase and the mesh's
# noise.
_LEAST_SPEED = 0.02
# A mixing has no such noise, and is slow only if a component is all but empty.
_LEAST_MIXING_SPEED = 1e-6
# Over the depth, a multiplier that gives a tilt no more curvature than a verdict counts as 0.
_NO_PULL = 1e-6
# A tilt that changes the magnetisation more slowly has a curvature of the square of this, or less.
_LEAST_SLOPE = 1e-3
# In its radii, how far a cloud may move or grow before the wall may rule out other motions.
_SAME_CLOUD = 0.05


@dataclass(frozen=True)
class Symmetry:
    """A motion that leaves the energy on one space alone."""

    motion: Motion
    _rigid_rate: Callable[..., list[np.ndarray]]
    """From u, a shift and a spin, the linear form (ξ·∇u, ·)."""

    def generator(self, energy: Energy, point: Point) -> np.ndarray:
        """The velocity of `act`, as a linear form."""
        space, motion = energy.space, self.motion
        form = np.zeros(space.size)
        if motion.mixing.any() or motion.changes_gauge:
            local = motion.local_rate(space.points, space.values(point.u))
            form += energy.manifold.mass(space.from_values(local))
        if motion.is_spatial:
            form += self._rigid_rate(point.u, motion.shift, motion.spin)[0]
        return form

    def act(self, energy: Energy, point: Point, amount: float) -> Point:
        """The state after so much of the motion, interpolated into the space."""
        space, values = energy.space, energy.space.values(point.u)
        if self.motion.is_spatial:
            values = space.state(point.u).at(self.motion.moved(space.points, amount))
        jet = Jet(values, np.zeros((*values.shape, space.mesh.dimension)))
        carried = self.motion.carried(space.points, jet, amount)
        return energy.point(space.from_values(carried.amplitudes))


@dataclass(frozen=True)
class LiftedDirection:
    """A symmetry's velocity across the other flat directions, as `speed` times a unit vector."""

    symmetry: Symmetry
    vector: np.ndarray
    form: np.ndarray
    """M times the vector."""
    speed: float


@dataclass(frozen=True)
class FlatDirections:
    horizontal: Subspace
    """The tangent space without the free phases: T_u ∩ T_iu."""
    lifted: list[LiftedDirection]
    """The directions of all other symmetries that move the state."""
    rest: Subspace
    """`horizontal` without `lifted`."""


@dataclass(frozen=True)
class _Found:
    """The symmetries of a cloud with that centre and radius."""

    centre: np.ndarray
    radius: float
    symmetries: list[Symmetry]
    rigid_rate: Callable[..., list[np.ndarray]]
    tilts: list[Motion]
    bias: np.ndarray


# Every Newton step asks, and nearly always about the same cloud.
_LAST_FOUND = WeakKeyDictionary[Energy, _Found]()


def symmetries_of(energy: Energy, point: Point) -> list[Symmetry]:
    """Those that take this state neither to the wall, to another energy, nor off the manifold."""
    found = _of_cloud(energy, point)
    tilts = _flat_tilts(energy, point, found)
    return found.symmetries + [Symmetry(motion, found.rigid_rate) for motion in tilts]


def _of_cloud(energy: Energy, point: Point) -> _Found:
    cloud, last = CloudSample(energy, point.u, point.depth), _LAST_FOUND.get(energy)
    if last is not None:
        moved = np.linalg.norm(cloud.centre - last.centre) + abs(cloud.radius - last.radius)
        if moved < _SAME_CLOUD * last.radius:
            return last
    rigid_rate = last.rigid_rate if last else _rigid_rate(energy)
    symmetries = [Symmetry(motion, rigid_rate) for motion in cloud.symmetries()]
    found = _Found(cloud.centre, cloud.radius, symmetries, rigid_rate, cloud.tilts(), cloud.bias)
    _LAST_FOUND[energy] = found
    return found


def _flat_tilts(energy: Energy, point: Point, found: _Found) -> list[Motion]:
    """The combinations of the tilts that keep this state's magnetisation.

    None is flat if the constraint pulls on the state, with a multiplier that is not the bias.
    """
    space, tilts, row = energy.space, found.tilts, energy.equation.constraints.imbalance
    pull = np.ptp(point.multipliers - found.bias)
    if row is None or not tilts or pull > _NO_PULL * point.depth + point.residual_norm:
        return []
    velocities = [space.from_values(tilt.mixing @ space.values(point.u)) for tilt in tilts]
    slopes = space.dots(velocities, energy.manifold.scaled(row, point.mass))
    if np.linalg.norm(slopes) < _LEAST_SLOPE:
        return tilts
    _, *across = np.linalg.svd(slopes[None])[2]
    return [Motion.at_rest(space.components).plus(factors, tilts) for factors in across]


def _rigid_rate(energy: Energy) -> Callable[..., list[np.ndarray]]:
    """The assembler of (ξ·∇u, ·). It is prepared at its first use, since most traps need none."""
    space, setting, u = energy.space, energy.setting, energy.u

    @cache
    def assembler() -> Callable[..., list[np.ndarray]]:
        shift, spin = space.constant(np.zeros(3)), space.constant(np.zeros(3))
        form = observables.moving(setting, shift, spin, u, space.test)
        return space.assembler([form], u, shift, spin)

    return lambda *inputs: assembler()(*inputs)


def flat_directions(energy: Energy, point: Point) -> FlatDirections:
    manifold, lifted = energy.manifold, []
    horizontal = rest = manifold.horizontal_space(point)
    for symmetry in symmetries_of(energy, point):
        form = rest.restrict(symmetry.generator(energy, point))
        least = _LEAST_SPEED if symmetry.motion.is_spatial else _LEAST_MIXING_SPEED
        if manifold.dual_norm(form) ** 2 >= least:
            vector = rest.project(manifold.rough_riesz_map(form))
            form = manifold.mass(vector)
            speed = float(np.sqrt(energy.space.dot(form, vector)))
            lifted.append(LiftedDirection(symmetry, vector / speed, form / speed, speed))
            rest = rest.without([vector / speed], [form / speed])
    return FlatDirections(horizontal, lifted, rest)
