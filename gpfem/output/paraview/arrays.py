"""The arrays that a state has at the points of a file for ParaView. Not collective."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.equation import Equation
from gpfem.problem.field import Field, PointFunction
from gpfem.problem.spin import spin_density

# Points among which V has no value are halved so often, which leaves a small patch without it.
_MOST_HALVINGS = 8


def point_arrays(
    components: Sequence[tuple[np.ndarray, np.ndarray]],
    potentials: Sequence[np.ndarray],
    density_scale: float,
    is_spinor: bool,
) -> dict[str, np.ndarray]:
    """By their names, from each component's values and current, and from its V if that is given."""
    arrays = {"density": np.zeros(1)}
    for j, (values, current) in enumerate(components):
        own = {
            "density": density_scale * np.abs(values) ** 2,
            "phase": np.angle(values),
            "real": values.real,
            "imag": values.imag,
            "current": current,
        }
        if potentials:
            own["potential"] = potentials[j]
        suffix = f"_{j + 1}" if len(components) > 1 else ""
        arrays["density"] = arrays["density"] + own["density"]
        arrays |= {name + suffix: array for name, array in own.items()}
    if is_spinor:
        spins = density_scale * spin_density(np.array([values for values, _ in components]))
        arrays["spin"] = np.ascontiguousarray(spins.T)
    return arrays


def users_potentials(equation: Equation) -> list[PointFunction]:
    return [
        partial(_users_potential, potential, equation.to_user) for potential in equation.potentials
    ]


def _users_potential(
    potential: Field, to_user: float, points: np.ndarray, halvings: int = 0
) -> np.ndarray:
    """V in the user's convention, and NaN near where it has no value, as at a singular point."""
    try:
        return to_user * potential.evaluate(points)
    except InputError:
        if len(points) == 1 or halvings == _MOST_HALVINGS:
            return np.full(len(points), math.nan)
        halves = np.array_split(points, 2)
        return np.concatenate(
            [_users_potential(potential, to_user, half, halvings + 1) for half in halves]
        )
