"""What the box that stands for free space does to the modes, and a box that does less.

Everything is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpfem.adapt.error_estimate import SAFETY
from gpfem.analysis.eigenmodes import Eigenmode, Wave
from gpfem.analysis.wall import Wall, wall_for_wave
from gpfem.energy.clouds.thomas_fermi import midpoints
from gpfem.errors import InputError
from gpfem.linalg.mpi import smallest, total
from gpfem.problem.equation import Equation

# The next box aims at this part of the error that is allowed.
_AIM = 0.03
# A side moves by at most this part of the box's width. A wave that leans on it cannot say how far.
_MOST_WIDENING = 0.4
# Other wells are looked for in boxes so many times as large.
_WIDER_LOOKS = (2, 6, 18)
# Over the depth, how far a well must lie below the lowest place on the wall. A waveguide does not.
_SEPARATE = 0.1


@dataclass(frozen=True)
class BoxErrors:
    """By mode, the error that a box causes."""

    errors: np.ndarray
    are_free: np.ndarray
    """Whether the mode lies above the potential at the wall, and leans on that."""
    box: np.ndarray
    """One that should hold the modes as closely as is allowed, as [axis, lower or upper]."""


def box_errors(
    equation: Equation, modes: Sequence[Eigenmode], allowed: np.ndarray, depth: float
) -> BoxErrors:
    """The errors of these modes on their mesh's box, of which each may have so much."""
    mesh = next(iter(modes[0].waves.values())).state.mesh
    comm, bounds = mesh.comm, mesh.bounds
    errors, are_free = np.zeros(len(modes)), np.zeros(len(modes), dtype=bool)
    moves = np.zeros_like(bounds)
    # A wave that no barrier holds is taken to reach as far again as the box is wide.
    no_barrier = 1 / np.ptp(bounds, axis=1).max() ** 2
    for k, mode in enumerate(modes):
        for wave in mode.waves.values():
            walls = wall_for_wave(equation, wave.state, wave.levels, no_barrier)
            by_side = _errors_by_side(wave, walls, bounds)
            errors[k] += by_side.sum()
            are_free[k] |= any(wall.binding < 0 for wall in walls)
            barriers = np.array([wall.confining for wall in walls]) - wave.levels[:, None]
            decay = np.sqrt(equation.masses.min() * max(smallest(comm, barriers), no_barrier))
            excess = np.maximum(by_side / (_AIM * allowed[k]), 1)
            # The tail's cost falls like exp(−2 × decay × distance).
            moves = np.maximum(moves, np.log(excess) / (2 * decay))
    box = bounds + np.minimum(moves, _MOST_WIDENING * np.diff(bounds)) * [-1, 1]

    lowest_on_wall = smallest(comm, [wall.confining for wall in walls])
    points, heights = _wells_beyond(equation, bounds, lowest_on_wall - _SEPARATE * depth)
    for k, mode in enumerate(modes):
        wave = max(mode.waves.values(), key=lambda wave: wave.levels.max())
        room = wave.levels[:, None] - heights
        if room.max(initial=0) > 0:
            # A mode out there, which the box has missed, may lie so much lower than this one.
            errors[k] += wave.weight * room.max()
            reached = points[room.max(axis=0) > 0]
            box = np.c_[
                np.minimum(box[:, 0], reached.min(0)), np.maximum(box[:, 1], reached.max(0))
            ]
    return BoxErrors(errors, are_free, box)


def _errors_by_side(wave: Wave, walls: list[Wall], bounds: np.ndarray) -> np.ndarray:
    """What each side of the box adds to the eigenvalue, as [axis, lower or upper]."""
    sides = np.abs(walls[0].points[:, :, None] - bounds).reshape(-1, bounds.size).argmin(axis=1)
    costs = np.bincount(sides, np.sum([wall.costs for wall in walls], axis=0), bounds.size)
    by_side = total(wave.state.mesh.comm, costs.astype(float)).reshape(bounds.shape)
    # The energy has a factor ½ that an eigenvalue has not.
    return SAFETY * 2 * wave.weight * by_side


def _wells_beyond(
    equation: Equation, bounds: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points outside the box where W is below the level, and W as [component, point]."""
    found = [(np.empty((0, len(bounds))), np.empty((equation.components, 0)))]
    for factor in _WIDER_LOOKS:
        points = midpoints(bounds + (factor - 1) / 2 * np.diff(bounds) * [-1, 1])
        points = points[np.any((points < bounds[:, 0]) | (points > bounds[:, 1]), axis=1)]
        try:
            heights = equation.single_particle(points).confining
        except InputError:
            # V overflows out there, or is not defined.
            break
        is_deep = (heights.min(axis=0) < level) & np.isfinite(heights).all(axis=0)
        found.append((points[is_deep], heights[:, is_deep]))
    return np.vstack([points for points, _ in found]), np.hstack([heights for _, heights in found])
