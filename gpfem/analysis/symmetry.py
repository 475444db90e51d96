"""The turning mode: in a round trap a pattern of vortices turns at no cost.

With A = Ω(−y, x)/2, the energy holds |(∇ − iA)u|² + W|u|² for W = V − Ω²r²/4. Where W is round
about an axis c, the state exp(iA(c)·x) w(x − c) has the same energy for every turn of w.
"""

from dataclasses import dataclass

import numpy as np

from gpfem.fem.constraints import horizontal_space
from gpfem.fem.functional import Functional, Point
from gpfem.fem.linear_solver import riesz_map
from gpfem.fem.parallel import on_root
from gpfem.problem.spec import Equation, PointFunction

# No multiple of a small fraction of a turn, so that no polygonal symmetry passes for round.
_ANGLES = (0.7, 2.3)
# Below this variance of L₃ a state is its own rotation, up to a phase and the mesh's noise.
_LEAST_VARIANCE = 0.02
_SAMPLES = 500
# Relative to its size, how much W may change in a turn.
_ROUND = 1e-8


@dataclass(frozen=True)
class TurningMode:
    """∂u/∂θ without its part along iu, as `length` times a unit vector."""

    vector: np.ndarray
    form: np.ndarray
    length: float
    axis: tuple[float, float]


def rotated(points: np.ndarray, axis: tuple[float, float], angle: float) -> np.ndarray:
    turned = points.copy()
    matrix = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    turned[:, :2] = (points[:, :2] - axis) @ matrix + axis
    return turned


def drift(equation: Equation, axis: tuple[float, float]) -> np.ndarray:
    """A(c): the wave vector with which the rotation carries a cloud at the axis c."""
    return equation.omega / 2 * np.array([-axis[1], axis[0]])


def turning_mode(functional: Functional, point: Point) -> TurningMode | None:
    """None unless trap and wall look the same to the turned cloud, and the state does not."""
    space = functional.space
    if space.cells.dimension == 1 or (axis := turning_axis(functional, point)) is None:
        return None
    horizontal = horizontal_space(space, point)
    form = horizontal.restrict(functional.turning(point.u, axis))
    if functional.dual_norm(form) ** 2 < _LEAST_VARIANCE:
        return None
    vector = horizontal.project(riesz_map(functional, 1e-4)(form))
    form = functional.mass(vector)
    length = np.sqrt(space.dot(form, vector))
    return TurningMode(vector / length, form / length, float(length), axis)


def turning_axis(functional: Functional, point: Point) -> tuple[float, float] | None:
    """The axis about which the cloud can be turned without meeting the wall or another W."""
    space, equation = functional.space, functional.equation
    if (stored := equation.potential.round) is not None:
        return (
            ((0.0, 0.0) if stored else None) if isinstance(stored, bool) else (stored[0], stored[1])
        )
    # Draw nodes evenly by mass.
    masses = np.cumsum(functional.lumped_mass[::2] * np.abs(point.u.view(complex)) ** 2)
    mass = masses[-1] if len(masses) else 0.0
    points = space.points[np.searchsorted(masses, np.arange(0.5 / _SAMPLES, mass, 1 / _SAMPLES))]
    points = np.concatenate(space.comm.allgather(points))

    def confining(x: np.ndarray) -> np.ndarray:
        return equation.potential.evaluate(x) - equation.centrifugal(x)

    def is_axis(axis: tuple[float, float]) -> bool:
        turned = np.concatenate([rotated(points, axis, angle) for angle in _ANGLES])
        if (space.cells.locate(turned)[0] < 0).any():
            return False
        before = np.tile(confining(points), len(_ANGLES))
        return bool(
            np.abs(confining(turned) - before).max()
            <= _ROUND * (np.abs(before).max() + functional.scale(point))
        )

    def find() -> tuple[float, float] | None:
        middle = space.cells.bounds[:2].mean(axis=1)
        candidates = [(0.0, 0.0), _where_slopes_point(confining, points), (middle[0], middle[1])]
        return next(filter(is_axis, candidates), None)

    return on_root(space.comm, find)


def _where_slopes_point(function: PointFunction, points: np.ndarray) -> tuple[float, float]:
    """The c with ∇f × (x − c) = 0 in the plane, by least squares."""
    steps = 1e-5 * (np.ptp(points) or 1) * np.eye(points.shape[1])[:2]
    fx, fy = (function(points + step) - function(points - step) for step in steps)
    x, y = points.T[:2]
    rows = np.stack([fy, -fx, x * fy - y * fx], axis=1)
    # A difference across a jump or a kink points anywhere, so fit again without the worst.
    for _ in range(3):
        centre = np.linalg.lstsq(rows[:, :2], rows[:, 2])[0]
        size = np.linalg.norm(rows[:, :2], axis=1)
        misfit = np.abs(rows[:, :2] @ centre - rows[:, 2]) * (1 + size / (np.median(size) or 1))
        rows = rows[misfit <= np.quantile(misfit, 0.8)]
    return float(centre[0]), float(centre[1])
