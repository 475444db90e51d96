"""A grid that is fitted to states which a search has found. Everything is collective.

No plan foresees droplets or sharp interfaces. But a mesh's error in the energy is about half of
what its polynomials miss of ∫ |∇u|², and along each axis that is a problem in one variable.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from gpfem.adapt.grid_lines import spaced_lines
from gpfem.adapt.layouts import GridLayout, convergence_order
from gpfem.linalg.mpi import total
from gpfem.spaces.state import State
from gpfem.spaces.tensor.axes import LagrangeAxis, lagrange_axes
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace
from gpfem.spaces.tensor.products import whole_lines

# A cell has so many times the Gauss points of its degree, to show the waves that it misses.
_OVERSAMPLING = 3
# So often the lines are spread anew for one number of cells. They hardly move after that.
_SPREADINGS = 4
# Each trial has at least so many times the cells of the last.
_GROWTH = 1.05
# An axis gets at most so many times the states' own nodes, which can show nothing finer.
_MOST_NODES = 1.5
# The lines are at least this part as dense as the plan's, for wells that the states leave empty.
_OF_PLANNED = 0.6


@dataclass(frozen=True)
class _Profile:
    """Some functions of one variable, whose squares sum to a state's integral over the others."""

    axis: LagrangeAxis
    values: np.ndarray
    """As [node, function]."""

    def missed(self, line: np.ndarray, degree: int) -> np.ndarray:
        """For each cell of a line, the ½ ∫ |u′|² that polynomials of that degree cannot hold."""
        nodes, weights = leggauss(_OVERSAMPLING * max(degree, self.axis.degree))
        widths = np.diff(line)
        points = line[:-1, None] + widths[:, None] * (nodes + 1) / 2
        slopes = (self.axis.at(points.ravel(), derivative=1) @ self.values).reshape(
            *points.shape, -1
        )
        # With these factors, Legendre's polynomials are orthonormal columns.
        slopes *= np.sqrt(weights)[:, None]
        held = np.sqrt(np.outer(weights, np.arange(degree) + 0.5)) * legvander(nodes, degree - 1)
        return widths / 4 * ((slopes - held @ (held.T @ slopes)) ** 2).sum(axis=(1, 2))


def fitted_to_states(planned: GridLayout, states: Sequence[State], error: float) -> GridLayout:
    """The layout with enough lines to hold each of the states, within that error in its energy.

    The states are on grids of cubes, from degree 2. The layout keeps its walls, and loses no cells.
    """
    by_axis = zip(*map(_profiles, states), strict=True)
    share = error / len(planned.lines)
    lines = [
        _fitted_line(line, fixed, profiles, planned.degree, share)
        for line, fixed, profiles in zip(planned.lines, planned.fixed, by_axis, strict=True)
    ]
    # Round-off must not give the ranks different meshes.
    return replace(planned, lines=planned.comm.bcast(lines))


def _profiles(state: State) -> list[_Profile]:
    """The state's profile along each axis."""
    mesh = state.mesh
    space = TensorLagrangeSpace(mesh, state.degree, len(state.values))
    array = space.as_array(space.receive(state)) * np.sqrt(space.laplacian.mass_diagonal)
    profiles = []
    for k, axis in enumerate(lagrange_axes(mesh, state.degree)):
        count = len(axis.nodes)
        lines = whole_lines(mesh.comm, array, count) if k == 0 else np.moveaxis(array, k + 1, 1)
        rows = lines.swapaxes(0, 1).reshape(count, -1)
        squares, functions = np.linalg.eigh(total(mesh.comm, rows @ rows.T))
        # Take this axis's own weights out again. The others' are only in proportion to the true.
        mass = axis.rule(2 * state.degree).matrix(0, 0)
        values = functions * np.sqrt(squares.clip(min=0) / mass.diagonal()[:, None])
        profiles.append(_Profile(axis, values / np.sqrt(np.vdot(values, mass @ values))))
    return profiles


def _fitted_line(
    planned: np.ndarray, fixed: np.ndarray, profiles: Sequence[_Profile], degree: int, error: float
) -> np.ndarray:
    """The lines along one axis, with about the fewest cells that miss no more than the `error`."""

    def missed(line: np.ndarray) -> np.ndarray:
        return np.max([profile.missed(line, degree) for profile in profiles], axis=0)

    # A state is no truer than its own mesh, whose error is less than that of one degree lower.
    own = [profile.missed(profile.axis.line, profile.axis.degree - 1) for profile in profiles]
    error = max(error, *map(np.sum, own))
    most_cells = _MOST_NODES * max(len(profile.axis.nodes) for profile in profiles) / degree
    line, cells = planned, len(planned) - 1
    while missed(line).sum() > error and cells < most_cells:
        cells = int(np.ceil(_GROWTH * cells))
        trials = []
        for _ in range(_SPREADINGS):
            line = _spread(line, missed(line), degree, cells, planned, fixed)
            trials.append(line)
        line = min(trials, key=lambda trial: missed(trial).sum())
    return line


def _spread(
    line: np.ndarray,
    errors: np.ndarray,
    degree: int,
    cells: int,
    planned: np.ndarray,
    fixed: np.ndarray,
) -> np.ndarray:
    """So many cells that should have equal errors, from the `errors` in the cells of a line."""
    parts = errors ** (1 / (convergence_order(degree) + 1))
    least = _OF_PLANNED * np.diff(np.interp(line, planned, np.arange(len(planned))))
    parts = np.maximum(parts * cells / parts.sum(), least)
    return spaced_lines(fixed, line, np.append(0, np.cumsum(parts)) * cells / parts.sum())
