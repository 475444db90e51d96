"""Checks of V and the other fields at many more points and times than a run takes. Collective.

A thin barrier or a short pulse can fall between the points or the steps of the coarse and the fine
run alike, and their distance would then not show it.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gpfem.energy.energy import Energy
from gpfem.energy.invariance import nodes_by_mass
from gpfem.linalg.mpi import even_share, joined, on_each, total
from gpfem.meshing.grid import grid_points
from gpfem.problem.equation import Equation
from gpfem.problem.formulas.formula import Amplitude
from gpfem.spaces.tensor.products import AxisMatrix, along_all
from gpfem.spaces.tensor.sine_grid import SineGrid

# By dimension, the points of the check in space. More find a thinner feature, but V is evaluated
# at all of them at every comparison time.
_DENSE_POINTS = {1: 6000, 2: 200_000, 3: 1_000_000}
# A grid that has about so many itself is still checked at this many times its points on each axis.
_LEAST_DENSITY_RATIO = 1.5
# V(t) is followed at so many places in the cloud. More find a narrower beam, and cost more.
_PLACES = 48
# It is followed at so many times over the whole evolution. More find a briefer pulse.
_TIMES = 25_000
# V is smooth in an interval if a polynomial in t of this degree fits it, one above the higher order
# of the two schemes. A higher degree would also fit what their steps cannot follow.
_DEGREE = 7
# An interval has at least four times as many samples as the fit has coefficients, or any V fits.
_FEWEST_TIMES = 4 * (_DEGREE + 1)
# The fit may miss this part of V's change in the interval. Less would also cut a V that is smooth.
_MISFIT_OF_CHANGE = 1e-4
# It may also miss what turns the phase by this part of the accuracy. That ends halving at a jump.
_MISFIT_OF_ACCURACY = 3e-3
# Halving ends in any case at this part of the whole time, before the times run out of digits.
_SHORTEST_INTERVAL = 1e-12


def missed_potential(grid: SineGrid, equation: Equation, u: np.ndarray, time: float) -> float:
    """The error in u, per unit of time, because the grid's points misjudge ∫ V|u|² at that time.

    It is the difference from that integral by the midpoint rule on a much denser grid.
    """
    dimension = len(grid.axes)
    ratio = (_DENSE_POINTS[dimension] / grid.cells.prod()) ** (1 / dimension)
    counts = np.ceil(max(ratio, _LEAST_DENSITY_RATIO) * grid.cells)
    bounds = grid.mesh.bounds
    lines = [
        a + (b - a) * (np.arange(n) + 0.5) / n for (a, b), n in zip(bounds, counts, strict=True)
    ]
    matrices = [AxisMatrix(axis.at(line)) for axis, line in zip(grid.axes, lines, strict=True)]
    on_grid = grid.as_array(u)
    on_dense = along_all(grid.comm, matrices, on_grid)
    # The ranks share the dense grid along its first axis.
    own_lines = [lines[0][even_share(grid.comm, len(lines[0]))], *lines[1:]]
    dense_points = grid_points(own_lines, np.arange(np.prod([len(line) for line in own_lines])))

    now = equation.at(time)

    def sums(parts: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For each field, the sum over these points of its share of the energy: ½ V|u|² for V."""
        amplitudes = (parts[::2] + 1j * parts[1::2]).reshape(grid.components, len(points))
        field = cache(lambda name: now.factor(name, points))

        def values(variable: Amplitude | str) -> np.ndarray:
            return field(variable) if isinstance(variable, str) else amplitudes[variable.component]

        slopes = {
            name: sum(term.derivative(name, values) for term in now.terms) for name in now.fields
        }
        return np.array([np.sum(field(name) * slope) for name, slope in slopes.items()])

    def difference_of_means() -> np.ndarray:
        dense_mean = sums(on_dense, dense_points) / counts.prod()
        return dense_mean - sums(on_grid, grid.points) / grid.cells.prod()

    differences = total(grid.comm, on_each(grid.comm, difference_of_means))
    volume = np.ptp(bounds, axis=1).prod()
    return float(2 * equation.to_user * volume * np.abs(differences).sum())


def smooth_intervals(
    energy: Energy, u: np.ndarray, start: float, end: float, until: float, accuracy: float
) -> list[tuple[float, float]]:
    """The time from `start` to `end`, halved until no interval hides a pulse or a jump of V.

    V is looked at where u has its mass. `until` and `accuracy` are those of the whole evolution.
    """
    changing = [field.later for field in energy.equation.fields.values() if field.later]
    if not changing:
        return [(start, end)]
    comm = energy.space.comm
    places = joined(comm, energy.space.points[nodes_by_mass(energy, u, max(_PLACES, comm.size))])

    def is_smooth(start: float, end: float) -> bool:
        count = max(int(_TIMES * (end - start) / until), _FEWEST_TIMES)
        times = np.repeat(np.linspace(start, end, count), len(places))
        points = np.tile(places, (count, 1))
        # A row for each time, and a column for each potential and place.
        heights = np.hstack([v(times)(points).reshape(count, -1) for v in changing])
        polynomials, _ = np.linalg.qr(chebvander(np.linspace(-1, 1, count), _DEGREE))
        misfit = np.abs(heights - polynomials @ (polynomials.T @ heights)).max()
        change = np.ptp(heights, axis=0).max()
        return misfit <= _MISFIT_OF_CHANGE * change + _MISFIT_OF_ACCURACY * accuracy / (end - start)

    def intervals(start: float, end: float) -> Iterator[tuple[float, float]]:
        if is_smooth(start, end) or end - start < _SHORTEST_INTERVAL * until:
            yield start, end
        else:
            middle = (start + end) / 2
            yield from intervals(start, middle)
            yield from intervals(middle, end)

    return on_each(comm, lambda: list(intervals(start, end)))
