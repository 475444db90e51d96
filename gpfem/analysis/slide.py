"""How far the energy may still fall along shifts that are symmetries only nearly.

An example is a soliton whose far tail meets a step. If that repels, its push fades within an L²
distance of about 1. If it attracts, the fall may be far greater. Everything is collective.
"""

from contextlib import suppress

import numpy as np

from gpfem.analysis.sensitivity import total_variation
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
            gains += max(0, *(_gain(energy, point, sign * offset) for sign in (1, -1)))
    return max(float(np.linalg.norm(slopes)), gains)


def _gain(energy: Energy, point: Point, offset: np.ndarray) -> float:
    """What the energy falls by if the state is moved through the fields, such as the trap."""
    equation, mesh = energy.equation, energy.space.mesh
    varying = [name for name, field in equation.fields.items() if not field.is_uniform]
    # With stored `motions`, V is known at the quadrature points alone.
    if not varying or equation.motions is not None:
        return 0.0
    # The first variation holds for so large a change only if the energy is linear in the fields.
    if not all(equation.fields[name].is_factor for name in varying):
        return 0.0
    state, (low, high) = energy.space.state(point.u), mesh.bounds.T
    rule = Quadrature(mesh, quadrature_degree(mesh, state.degree, factors=2))

    def change(name: str, x: np.ndarray) -> np.ndarray:
        moved = mesh.wrapped(x + offset)
        # A point that would leave the box stays. Stopped at the wall, it would leave its channel.
        moved = np.where(((low <= moved) & (moved <= high)).all(axis=1, keepdims=True), moved, x)
        return equation.factor(name, moved) - equation.factor(name, x)

    # A field need have no value beyond a curved wall.
    with suppress(InputError):
        return -total_variation(equation, change, state, rule)
    return 0.0
