"""Finding out whether the mesh holds a self-bound cloud against the pull of a weak trap.

A cloud has less energy on fine cells than on coarse ones, and the cells are fine where it is. So it
may rest many radii from its place, at a true minimum of that space, which no short descent leaves.
Everything is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpfem.analysis.slide import gain_by_shift
from gpfem.energy.energy import Energy
from gpfem.energy.invariance import node_masses, nodes_by_mass
from gpfem.energy.manifold import Point
from gpfem.energy.traits import attracts
from gpfem.errors import InputError
from gpfem.linalg.mpi import joined, total
from gpfem.meshing.location import contains
from gpfem.problem.formulas.formula import Amplitude

# So many points, drawn by mass, place the cloud to a twentieth of its radius.
_SAMPLES = 500
# In radii. A shorter shift gains less than the cells' own error, which is estimated anyway.
_SHORTEST = 0.25
# Each distance is so many times the last, which finds all but a hundredth of a parabola's gain.
_GROWTH = 1.2
# In radii, the step of a central difference.
_STEP = 1e-4
# Over the depth, a fall that is only round-off.
_NOISE = 1e-12
# A wall costs less than so many times the depth, times the atoms that a shift takes beyond it. For
# an exponential tail and the shortest shift, that factor is 37.
_WALL = 100

type Sample = Callable[[np.ndarray], np.ndarray]
"""From an offset to the energy of an atom at each of some points of the cloud, once so shifted."""


@dataclass(frozen=True)
class Pull:
    """A shift of the whole cloud, and what the energy would fall by on a mesh that suits it."""

    offset: np.ndarray
    gain: float


def hidden_pull(energy: Energy, point: Point) -> Pull | None:
    """The shift that takes a cloud downhill as far as it goes, if there is one."""
    equation, space = energy.equation, energy.space
    # Without attraction the trap gives a cloud its shape, and so holds it far more firmly.
    if not attracts(equation) or equation.motions is not None:
        return None
    nodes = nodes_by_mass(energy, point.u, _SAMPLES)
    points = joined(space.comm, space.points[nodes])
    amplitudes = joined(space.comm, space.values(point.u)[:, nodes].T).T
    sample = _sample(energy, points, amplitudes, point.depth)
    radius = float(np.linalg.norm(points.std(axis=0)))

    def downhill(direction: np.ndarray) -> np.ndarray:
        first = _SHORTEST * np.std(points @ direction) * direction
        return _downhill(sample, first, point.depth) + _downhill(sample, -first, point.depth)

    axes = np.eye(equation.dimension)
    offsets = [sum(map(downhill, _principal_directions(sample, _STEP * radius * axes)))]
    if len(axes) > 1:
        # The walls of a box may leave only one axis open.
        offsets += map(downhill, axes)
    pulls = [_confirmed(energy, point, offset, radius) for offset in space.comm.bcast(offsets)]
    return max(filter(None, pulls), key=lambda pull: pull.gain, default=None)


def _confirmed(energy: Energy, point: Point, offset: np.ndarray, radius: float) -> Pull | None:
    """The offset, halved until it gains with the tails and the wall, which the sample lacks."""
    while offset.any():
        gain = gain_by_shift(energy, point, offset)
        gain -= _WALL * point.depth * _atoms_beyond_wall(energy, point, offset)
        if gain > 0:
            return Pull(offset, gain)
        offset = offset / 2
        if np.linalg.norm(offset) < _SHORTEST * radius:
            break
    return None


def _sample(energy: Energy, points: np.ndarray, amplitudes: np.ndarray, depth: float) -> Sample:
    """The sample at these points. It is nan where the cloud cannot go."""
    equation, mesh = energy.equation, energy.space.mesh
    low, high = mesh.bounds.T

    def per_atom(offset: np.ndarray) -> np.ndarray:
        moved, nowhere = mesh.wrapped(points + offset), np.full(len(points), np.nan)

        def values(variable: Amplitude | str) -> np.ndarray:
            if isinstance(variable, str):
                return equation.factor(variable, moved)
            # In place of a momentum stands that of a tail, which carries no current.
            return amplitudes[variable.component] * (
                1 if variable.axis is None else 1j * depth**0.5
            )

        if np.any((moved < low) | (moved > high)):
            return nowhere
        try:
            density = sum(term.density(values) for term in equation.terms)
        except InputError:
            return nowhere
        return density / np.sum(np.abs(amplitudes) ** 2, axis=0)

    return per_atom


def _principal_directions(sample: Sample, steps: np.ndarray) -> np.ndarray:
    """Those of the forces on the atoms, as rows. Along a channel, one is clear of its sides."""
    forces = np.nan_to_num([sample(-step) - sample(step) for step in steps])
    return np.linalg.eigh(forces @ forces.T)[1].T


def _downhill(sample: Sample, trial: np.ndarray, depth: float) -> np.ndarray:
    """The multiple of an offset at which the sample's energy stops falling; 0 if it never falls."""
    reached = np.zeros_like(trial)
    lowest = sample(reached).mean()
    while (mean := sample(trial).mean()) < lowest - _NOISE * depth:
        reached, lowest, trial = trial, mean, _GROWTH * trial
    return reached


def _atoms_beyond_wall(energy: Energy, point: Point, offset: np.ndarray) -> float:
    space = energy.space
    stays = contains(space.mesh, space.mesh.wrapped(space.points + offset))
    return float(total(space.comm, node_masses(energy, point.u)[~stays].sum()))
