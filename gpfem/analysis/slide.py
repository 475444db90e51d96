"""How far the energy may still fall along shifts that are symmetries only nearly.

An example is a soliton whose far tail meets a step. If that repels, its push fades within an L²
distance of about 1. If it attracts, the fall may be far greater. Everything is collective.
"""

from contextlib import suppress

import numpy as np

from gpfem.analysis.sensitivity import change_by_moving
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import FlatDirections
from gpfem.errors import InputError
from gpfem.spaces.quadrature import Quadrature, quadrature_degree

# At the speed that it sets out with, the cloud is moved by this L² distance. Less than a thousandth
# of a push is then left.
_DISTANCE = 2.0


def slide_at(energy: Energy, point: Point, flat: FlatDirections) -> float:
    """The residual's slope along the shifts, or if that is more, what a finite shift gains.

    The slope also feels a wall. But the mesh may pin the cloud, and so hide a push from it.
    """
    shifts = [direction for direction in flat.lifted if direction.symmetry.motion.is_shift]
    slopes = energy.space.dots([direction.vector for direction in shifts], point.residual)
    gains = 0.0
    for direction in shifts:
        motion = direction.symmetry.motion
        # With a change of gauge, other terms than the fields' would take part.
        if not motion.changes_gauge:
            offset = _DISTANCE / direction.speed * motion.shift[: energy.equation.dimension]
            gains += max(0, *(gain_by_shift(energy, point, sign * offset) for sign in (1, -1)))
    return max(float(np.linalg.norm(slopes)), gains)


def gain_by_shift(energy: Energy, point: Point, offset: np.ndarray) -> float:
    """What the energy falls by if the state is moved through the fields, such as the trap."""
    equation, mesh = energy.equation, energy.space.mesh
    # With stored `motions`, V is known at the quadrature points alone.
    if equation.motions is not None or all(field.is_uniform for field in equation.fields.values()):
        return 0.0
    state, (low, high) = energy.space.state(point.u), mesh.bounds.T
    rule = Quadrature(mesh, quadrature_degree(mesh, state.degree, factors=2))

    def move(x: np.ndarray) -> np.ndarray:
        moved = mesh.wrapped(x + offset)
        # A point that would leave the box stays. Stopped at the wall, it would leave its channel.
        return np.where(((low <= moved) & (moved <= high)).all(axis=1, keepdims=True), moved, x)

    # A field need have no value beyond a curved wall.
    with suppress(InputError):
        return -change_by_moving(equation, move, state, rule)
    return 0.0
