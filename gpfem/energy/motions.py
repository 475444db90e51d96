"""The turns and shifts that leave the energy of a cloud alone.

With A = mΩ(−y, x)/2, the energy holds |(∇ − iA)u|²/m + W|u|² for W = V − mΩ²r²/4. A motion that
keeps W, the axis of rotation and that of the dipoles is a symmetry: it takes u(x) to
u(Rx + d) exp(−iA(d)·Rx).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg.mpi import anywhere, joined, largest, on_each
from gpfem.meshing.location import contains
from gpfem.problem.attraction import attracts, is_convex

# No multiple of a small fraction of a turn, so that no polygonal symmetry passes for round.
_TEST_ANGLES = (0.7, 2.3)
# In radii of the cloud.
_TEST_SHIFTS = (0.3, -0.37)
_SAMPLES = 500
# Relative to its size, how much W may change in a motion.
_UNCHANGED = 1e-8


@dataclass(frozen=True)
class Motion:
    """The flow of shift + spin × x in 3D: a shift, or a turn about a unit `spin`."""

    shift: Sequence[float]
    spin: Sequence[float] = (0.0, 0.0, 0.0)

    @staticmethod
    def turn(direction: np.ndarray, through: np.ndarray) -> "Motion":
        return Motion(np.cross(_in_3d(through), direction).tolist(), direction.tolist())

    def _map(self, amount: float) -> tuple[np.ndarray, np.ndarray]:
        """R and d."""
        cross = np.cross(np.eye(3), self.spin)
        rotation = np.eye(3) + np.sin(amount) * cross + (1 - np.cos(amount)) * cross @ cross
        if not any(self.spin):
            return rotation, amount * np.array(self.shift)
        centre = np.cross(self.spin, self.shift)
        return rotation, centre - rotation @ centre

    def moved(self, points: np.ndarray, amount: float) -> np.ndarray:
        rotation, offset = self._map(amount)
        return (_in_3d(points) @ rotation.T + offset)[:, : points.shape[1]]

    def generator(self, energy: Energy, point: Point) -> np.ndarray:
        return energy.moving(point.u, self.shift, self.spin)[0]

    def act(self, energy: Energy, point: Point, amount: float) -> Point:
        space, source = energy.space, self.moved(energy.space.points, amount)
        swept = np.cross(self._map(amount)[1], _in_3d(source))[:, 2] / 2
        rates = [component.mass * component.omega for component in energy.equation.components]
        phases = np.exp(-1j * np.outer(rates, swept))
        return energy.point(space.from_values(phases * space.state(point.u).at(source)))


def find_motions(energy: Energy, point: Point) -> list[Motion]:
    """Those that take the cloud neither to the wall nor to another W."""
    space, equation = energy.space, energy.equation
    if equation.motions is not None:
        return [Motion(motion[:3], motion[3:]) for motion in equation.motions]
    dimension, repeats = space.mesh.dimension, bool(space.mesh.periodic)
    binds = attracts(equation) or (repeats and not is_convex(equation))
    if dimension == 1 and not binds:
        return []
    cloud = _Cloud(energy, point)
    motions = (
        [shift for shift in cloud.shifts() if cloud.allows(shift, _TEST_SHIFTS)] if binds else []
    )
    for direction in _turning_directions(energy):
        turns = (turn for turn in cloud.turns(direction) if cloud.allows(turn, _TEST_ANGLES))
        motions += filter(None, [next(turns, None)])
    return motions


def _turning_directions(energy: Energy) -> np.ndarray:
    equation, dimension = energy.equation, energy.space.mesh.dimension
    only_z = dimension == 2 or equation.rotates or is_convex(equation)
    directions = np.eye(3)[2 * only_z :] if dimension > 1 else np.empty((0, 3))
    if equation.dipoles is None:
        return directions
    axis = np.array([equation.dipoles.axis])
    return axis if not equation.rotates or abs(axis[0, 2]) == 1 else axis[:0]


def nodes_by_mass(energy: Energy, u: np.ndarray, count: int) -> np.ndarray:
    """This rank's share of about so many nodes, drawn evenly by mass."""
    space = energy.space
    densities = (np.abs(space.values(u)) ** 2).sum(axis=0)
    masses = np.cumsum(energy.manifold.lumped_mass[:: 2 * space.components] * densities)
    drawn = np.arange(0.5 / count, masses[-1:].sum(), 1 / count)
    return space.points[np.searchsorted(masses, drawn)]


class _Cloud:
    """Some of its nodes, and what W is there."""

    def __init__(self, energy: Energy, point: Point) -> None:
        self._energy, self._comm = energy, energy.space.comm
        self._own = nodes_by_mass(energy, point.u, _SAMPLES)
        self._all = joined(self._comm, self._own)
        self._before = self._confining(self._own)
        self._allowed = _UNCHANGED * (largest(self._comm, np.abs(self._before)) + point.depth)

    def _confining(self, points: np.ndarray) -> np.ndarray:
        """W as [component, point]. Collective."""
        # Beyond a periodic end V is its image, whatever its formula says there.
        images, parts = self._energy.space.mesh.wrapped(points), self._energy.equation.components
        return on_each(self._comm, lambda: np.array([part.confining(images) for part in parts]))

    def allows(self, motion: Motion, amounts: Sequence[float]) -> bool:
        moved = np.concatenate([motion.moved(self._own, amount) for amount in amounts])
        if anywhere(self._comm, ~contains(self._energy.space.mesh, moved)):
            return False
        change = self._confining(moved) - np.tile(self._before, len(amounts))
        return not anywhere(self._comm, np.abs(change) > self._allowed)

    def shifts(self) -> list[Motion]:
        """By a radius of the cloud, along the directions in which W changes most and least."""
        slopes = self._slopes()
        directions = np.linalg.eigh(slopes.T @ slopes)[1].T
        radii = np.std(self._all @ directions.T, axis=0)
        return [Motion(shift.tolist()) for shift in _in_3d(radii[:, None] * directions)]

    def turns(self, direction: np.ndarray) -> Iterator[Motion]:
        """About the likely axes, the cheapest to find first."""
        yield Motion.turn(direction, np.zeros(3))
        yield Motion.turn(direction, self._where_slopes_point(direction))
        yield Motion.turn(direction, self._energy.space.mesh.bounds.mean(axis=1))
        yield Motion.turn(direction, self._all.mean(axis=0))

    def _slopes(self) -> np.ndarray:
        """∇W as [component and point, axis], up to a factor."""
        points = self._all
        steps = 1e-5 * (np.ptp(points) or 1) * np.eye(points.shape[1])
        return np.stack(
            [(self._confining(points + h) - self._confining(points - h)).ravel() for h in steps], 1
        )

    def _where_slopes_point(self, direction: np.ndarray) -> np.ndarray:
        """The c with direction · ∇W × (x − c) = 0, by least squares."""
        across = np.cross(direction, _in_3d(self._slopes()))
        points = np.tile(_in_3d(self._all), (len(self._before), 1))
        rows = np.c_[across, np.vecdot(across, points)]
        # A difference across a jump or a kink points anywhere, so drop the worst fifth and refit.
        for _ in range(3):
            centre = np.linalg.lstsq(rows[:, :3], rows[:, 3])[0]
            size = np.linalg.norm(rows[:, :3], axis=1)
            misfit = np.abs(rows[:, :3] @ centre - rows[:, 3]) * (1 + size / (np.median(size) or 1))
            rows = rows[misfit <= np.quantile(misfit, 0.8)]
        return centre


def _in_3d(points: np.ndarray) -> np.ndarray:
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])
