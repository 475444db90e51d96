"""A function's values on an even grid round it, whole on every rank. Making them is collective."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import on_each, total
from gpfem.meshing.elements import CUBE
from gpfem.meshing.grid import grid, grid_points
from gpfem.meshing.subdivision import cuts_for_points, subdivide
from gpfem.problem.field import PointFunction
from gpfem.spaces.sampling import grids
from gpfem.spaces.state import State

NEGLIGIBLE = 1e-5
"""Over its peak, the amplitude beyond which a function is not followed."""

# By dimension, the points along an axis: 4000 to 260,000 in all.
_POINTS = {1: 4096, 2: 256, 3: 64}
# Where points are not located, so many for each of them are scattered over the mesh.
_SCATTERED = 2
# The window is fitted again while that shrinks some side below this part.
_WORTH_CLOSING_IN = 0.7
# Each fit can shrink it to a few points, so this many reach any scale.
_MOST_FITS = 4
# In free space a window is doubled at most so often. What has not decayed by then never will.
_MOST_DOUBLINGS = 3


@dataclass(frozen=True, eq=False)
class EvenSamples:
    """Values at the middles of the cells of an even grid, and so off a symmetry's axes."""

    window: np.ndarray
    """As [axis, lower or upper]."""
    values: np.ndarray
    """As [component, x, y, z]. Beyond the wall they are 0."""
    periodic: tuple[int, ...]

    @property
    def spacings(self) -> np.ndarray:
        return np.ptp(self.window, axis=1) / self.values.shape[1:]

    def support(self, least: float) -> np.ndarray:
        """The box beyond which each component is below that part of its peak. Not collective."""
        amplitudes = np.abs(self.values)
        peaks = amplitudes.max(axis=tuple(range(1, amplitudes.ndim)), keepdims=True)
        bright = np.argwhere((amplitudes > least * peaks).any(axis=0))
        if not len(bright):
            return self.window
        ends = np.c_[bright.min(axis=0) - 1, bright.max(axis=0) + 2]
        box = self.window[:, :1] + self.spacings[:, None] * ends
        box[list(self.periodic)] = self.window[list(self.periodic)]
        return np.clip(box, self.window[:, :1], self.window[:, 1:])

    def centre_and_radii(self) -> tuple[np.ndarray, np.ndarray]:
        """By axis, the mean and the rms deviation in the total density. Not collective."""
        density = (np.abs(self.values / np.abs(self.values).max()) ** 2).sum(axis=0)
        moments = []
        for axis, x in enumerate(_middles(self.window)):
            weights = np.moveaxis(density, axis, 0).reshape(len(x), -1).sum(axis=1)
            mean = np.average(x, weights=weights)
            moments.append([mean, np.sqrt(np.average((x - mean) ** 2, weights=weights))])
        centre, radii = np.transpose(moments)
        return centre, radii

    def as_state(self) -> State:
        """The samples as linear elements on this rank alone."""
        lines, values = _middles(self.window), self.values
        for axis in self.periodic:
            lines[axis] = np.append(lines[axis], lines[axis][-1] + self.spacings[axis])
            values = values.take(range(len(lines[axis])), axis + 1, mode="wrap")
        mesh = grid(CUBE[len(lines)], lines, periodic=self.periodic)
        return State(mesh, 1, mesh.nodes, values.reshape(len(values), -1))


def samples_of_state(state: State) -> EvenSamples:
    """Those of a state, as far as it is not negligible."""

    def sample(window: np.ndarray) -> EvenSamples:
        if state.mesh.dimension == 3 and state.mesh.lines is None:
            return EvenSamples(window, _nearby_values(state, window), ())
        values = grids.values(state, None, _middles(window))
        return EvenSamples(window, values, state.mesh.periodic)

    return _closed_in(sample, sample(state.mesh.bounds))


def _nearby_values(state: State, window: np.ndarray) -> np.ndarray:
    """For each cell of the grid, the state at some point within it; 0 if none falls there.

    To locate so many points in a curved mesh would take a minute.
    """
    shown, count = state.within(window), _POINTS[len(window)]
    fine = subdivide(shown.mesh, cuts_for_points(shown.mesh, _SCATTERED * count ** len(window)))
    places = np.floor((fine.points - window[:, 0]) / np.ptp(window, axis=1) * count).astype(int)
    is_inside = np.all((places >= 0) & (places < count), axis=1)
    values = np.zeros((len(state.values), *[count] * len(window)), dtype=complex)
    hits = np.zeros(values.shape[1:])
    for own, component in zip(values, map(shown.component, range(len(values))), strict=True):
        own[*places[is_inside].T] = fine.values(component.on_cells)[is_inside]
    hits[*places[is_inside].T] = 1
    comm = state.mesh.comm
    return total(comm, values) / np.maximum(total(comm, hits), 1)


def samples_of_function(
    function: PointFunction,
    bounds: np.ndarray,
    inside: Callable[[np.ndarray], np.ndarray] | None,
    periodic: tuple[int, ...],
    has_wall: bool,
    comm: MPI.Comm,
) -> EvenSamples:
    """Those of a function within the `bounds`, and with no wall beyond them if it decays there."""

    def sample(window: np.ndarray) -> EvenSamples:
        lines = _middles(window)
        shape = [len(line) for line in lines]
        points = grid_points(lines, np.arange(np.prod(shape)))
        is_inside = np.ones(len(points), dtype=bool) if inside is None else inside(points)
        rows = np.atleast_2d(on_each(comm, lambda: function(points[is_inside])))
        values = np.zeros((len(rows), len(points)), dtype=complex)
        values[:, is_inside] = rows
        return EvenSamples(window, values.reshape(-1, *shape), periodic)

    first = wider = sample(bounds)
    for _ in range(0 if has_wall else _MOST_DOUBLINGS + 1):
        is_cut = wider.support(NEGLIGIBLE) == wider.window
        if not is_cut.any() and wider.values.any():
            return _closed_in(sample, wider)
        wider = sample(wider.window + is_cut * np.diff(wider.window) * [-0.5, 0.5])
    return _closed_in(sample, first)


def _closed_in(sample: Callable[[np.ndarray], EvenSamples], samples: EvenSamples) -> EvenSamples:
    """Sample anew while the function fills only a small part of the window."""
    for _ in range(_MOST_FITS):
        near = samples.support(NEGLIGIBLE)
        if np.all(np.diff(near) > _WORTH_CLOSING_IN * np.diff(samples.window)):
            break
        samples = sample(near)
    return samples


def _middles(window: np.ndarray) -> list[np.ndarray]:
    count = _POINTS[len(window)]
    return list(window[:, :1] + np.diff(window) / count * (np.arange(count) + 0.5))
