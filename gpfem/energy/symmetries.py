"""The flat directions of the energy: those along which a symmetry moves a state.

A mesh keeps the phase of each sphere flat. It lifts every other symmetry by its own error, to a
tiny curvature of either sign. Newton's method, the verdict and the Bogoliubov modes all take their
list from `flat_directions`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg.mpi import anywhere, joined, largest, on_each
from gpfem.linalg.subspace import Subspace
from gpfem.meshing.location import contains
from gpfem.problem.spec import PointFunction
from gpfem.spaces.space import times

# No multiple of a small fraction of a turn, so that no polygonal symmetry passes for round.
_TEST_ANGLES = (0.7, 2.3)
# Below this squared speed a symmetry maps a state to itself, up to a phase and the mesh's noise.
_LEAST_SPEED = 0.02
_SAMPLES = 500
# Relative to its size, how much W may change in a turn.
_ROUND = 1e-8


class Symmetry(Protocol):
    def generator(self, energy: Energy, point: Point) -> np.ndarray:
        """The velocity of `act`, as a linear form."""

    def act(self, energy: Energy, point: Point, amount: float) -> Point: ...


@dataclass(frozen=True)
class Turn:
    """About an axis c that is parallel to z.

    With A = Ω(−y, x)/2, the energy holds |(∇ − iA)u|² + W|u|² for W = V − Ω²r²/4. Where W is round
    about c, the state exp(iA(c)·x) w(x − c) has the same energy for every turn of w.
    """

    axis: Sequence[float]

    def moved(self, points: np.ndarray, angle: float) -> np.ndarray:
        turned = points.copy()
        matrix = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        turned[:, :2] = (points[:, :2] - self.axis) @ matrix + self.axis
        return turned

    def generator(self, energy: Energy, point: Point) -> np.ndarray:
        return energy.turning(point.u, self.axis)[0]

    def act(self, energy: Energy, point: Point, amount: float) -> Point:
        space, source = energy.space, self.moved(energy.space.points, amount)
        drift = energy.equation.omega / 2 * np.array([-self.axis[1], self.axis[0]])
        phase = np.exp(1j * (space.points - source)[:, :2] @ drift)
        return energy.point(space.from_values(phase * space.state(point.u).at(source)))


@dataclass(frozen=True)
class LiftedDirection:
    """A symmetry's velocity across the other flat directions, as `speed` times a unit vector."""

    symmetry: Symmetry
    vector: np.ndarray
    form: np.ndarray
    speed: float


@dataclass(frozen=True)
class FlatDirections:
    horizontal: Subspace
    """The tangent space without the phases: T_u ∩ T_iu."""
    lifted: list[LiftedDirection]
    rest: Subspace
    """`horizontal` without `lifted`."""


def horizontal_space(energy: Energy, point: Point) -> Subspace:
    tangent = energy.manifold.tangent_space(point)
    return tangent.without(*([times(1j, v) for v in vs] for vs in (tangent.normals, tangent.forms)))


def flat_directions(energy: Energy, point: Point) -> FlatDirections:
    manifold, lifted = energy.manifold, []
    horizontal = rest = horizontal_space(energy, point)
    for symmetry in filter(None, [find_turn(energy, point)]):
        form = rest.restrict(symmetry.generator(energy, point))
        if manifold.dual_norm(form) ** 2 >= _LEAST_SPEED:
            vector = rest.project(manifold.rough_riesz_map(form))
            form = manifold.mass(vector)
            speed = float(np.sqrt(energy.space.dot(form, vector)))
            lifted.append(LiftedDirection(symmetry, vector / speed, form / speed, speed))
            rest = rest.without([vector / speed], [form / speed])
    return FlatDirections(horizontal, lifted, rest)


def find_turn(energy: Energy, point: Point) -> Turn | None:
    """The turn that takes the cloud neither to the wall nor to another W, if there is one."""
    space, equation, comm = energy.space, energy.equation, energy.space.comm
    if space.mesh.dimension == 1 or equation.potential.axes is not None:
        return next(map(Turn, equation.potential.axes or ()), None)
    # Draw nodes evenly by mass.
    densities = (np.abs(space.values(point.u)) ** 2).sum(axis=0)
    masses = np.cumsum(energy.manifold.lumped_mass[:: 2 * space.components] * densities)
    drawn = np.arange(0.5 / _SAMPLES, masses[-1:].sum(), 1 / _SAMPLES)
    points = space.points[np.searchsorted(masses, drawn)]
    before = on_each(comm, lambda: np.tile(equation.confining(points), len(_TEST_ANGLES)))
    allowed = _ROUND * (largest(comm, np.abs(before)) + point.depth)

    def is_symmetry(turn: Turn) -> bool:
        turned = np.concatenate([turn.moved(points, angle) for angle in _TEST_ANGLES])
        if anywhere(comm, ~contains(space.mesh, turned)):
            return False
        after = on_each(comm, lambda: equation.confining(turned))
        return not anywhere(comm, np.abs(after - before) > allowed)

    if is_symmetry(about_origin := Turn([0.0, 0.0])):
        return about_origin
    axes = (
        _where_slopes_point(equation.confining, joined(comm, points)),
        space.mesh.bounds[:2].mean(1),
    )
    return next(filter(is_symmetry, (Turn(axis.tolist()) for axis in axes)), None)


def _where_slopes_point(function: PointFunction, points: np.ndarray) -> np.ndarray:
    """The c with ∇f × (x − c) = 0 in the plane, by least squares."""
    steps = 1e-5 * (np.ptp(points) or 1) * np.eye(points.shape[1])[:2]
    fx, fy = (function(points + step) - function(points - step) for step in steps)
    x, y = points.T[:2]
    rows = np.stack([fy, -fx, x * fy - y * fx], axis=1)
    # A difference across a jump or a kink points anywhere, so fit again without the worst fifth.
    for _ in range(3):
        centre = np.linalg.lstsq(rows[:, :2], rows[:, 2])[0]
        size = np.linalg.norm(rows[:, :2], axis=1)
        misfit = np.abs(rows[:, :2] @ centre - rows[:, 2]) * (1 + size / (np.median(size) or 1))
        rows = rows[misfit <= np.quantile(misfit, 0.8)]
    return centre
