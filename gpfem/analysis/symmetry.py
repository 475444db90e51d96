"""The turning mode: in a round trap a pattern of vortices turns about the z axis at no cost."""

from dataclasses import dataclass

import numpy as np

from gpfem.fem.constraints import horizontal_space
from gpfem.fem.functional import Functional, Point
from gpfem.fem.linear_solver import riesz_map
from gpfem.fem.parallel import on_each
from gpfem.fem.space import times_i

# No multiple of a small fraction of a turn, so that no polygonal symmetry passes for round.
_ANGLES = (0.7, 2.3)
# Below this variance of L₃ a state is its own rotation, up to a phase and the mesh's noise.
_LEAST_VARIANCE = 0.02
_SAMPLES = 1500


@dataclass(frozen=True)
class TurningMode:
    """∂u/∂θ without its part along iu, as `length` times a unit vector."""

    vector: np.ndarray
    form: np.ndarray
    length: float


def rotated(points: np.ndarray, angle: float) -> np.ndarray:
    turned = points.copy()
    turned[:, :2] = points[:, :2] @ [
        [np.cos(angle), np.sin(angle)],
        [-np.sin(angle), np.cos(angle)],
    ]
    return turned


def turning_mode(functional: Functional, point: Point) -> TurningMode | None:
    """None unless trap and wall look the same to the turned cloud, and the state does not."""
    space = functional.space
    if space.cells.dimension == 1:
        return None
    horizontal = horizontal_space(space, point)
    form = horizontal.restrict(times_i(functional.angular_momentum(point.u)))
    if functional.dual_norm(form) ** 2 < _LEAST_VARIANCE or not is_round(functional, point):
        return None
    vector = horizontal.project(riesz_map(functional, 1e-4)(form))
    form = functional.mass(vector)
    length = np.sqrt(space.dot(form, vector))
    return TurningMode(vector / length, form / length, float(length))


def is_round(functional: Functional, point: Point) -> bool:
    """Whether the cloud can be turned without meeting the wall or another potential."""
    space, potential = functional.space, functional.equation.potential
    if potential.round is not None:
        return potential.round
    # Draw nodes evenly by mass.
    masses = np.cumsum(functional.lumped_mass[::2] * np.abs(point.u.view(complex)) ** 2)
    mass = masses[-1] if len(masses) else 0.0
    points = space.points[np.searchsorted(masses, np.arange(0.5 / _SAMPLES, mass, 1 / _SAMPLES))]

    def count_misfits() -> int:
        misfits = 0
        for angle in _ANGLES if len(points) else ():
            turned = rotated(points, angle)
            inside = space.cells.locate(turned)[0] >= 0
            misfits += int(np.count_nonzero(~inside))
            before, after = potential.evaluate(points[inside]), potential.evaluate(turned[inside])
            misfits += int(np.count_nonzero(np.abs(after - before) > 1e-10 * (1 + np.abs(before))))
        return misfits

    return not space.comm.allreduce(on_each(space.comm, count_misfits))
