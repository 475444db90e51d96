"""A close look at V, for what would fall between the points or the steps of both lanes alike."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gpfem.energy.energy import Energy
from gpfem.energy.motions import nodes_by_mass
from gpfem.linalg.mpi import even_share, joined, on_each, total
from gpfem.meshing.grid import grid_points
from gpfem.problem.spec import Equation
from gpfem.spaces.tensor.products import AxisMatrix, along_all
from gpfem.spaces.tensor.sine_grid import SineGrid

# By dimension, the points of the look between a grid's; and the least of them for each of those.
_DENSE_POINTS, _LEAST_DENSER = {1: 6000, 2: 200_000, 3: 1_000_000}, 1.5
# V(t) is followed at so many places in the cloud, at so many times in all, and at least in a piece.
_PLACES, _TIMES, _FEWEST_TIMES = 48, 25_000, 32
# In a calm piece a polynomial of this degree leaves this part of V's change, or of the accuracy.
_DEGREE, _OF_CHANGE, _OF_ACCURACY = 7, 1e-4, 3e-3
_SHORTEST_PIECE = 1e-12


def missed_potential(grid: SineGrid, equation: Equation, u: np.ndarray, time: float) -> float:
    """How fast u goes wrong because the grid's points misjudge ∫ V|u|²."""
    denser = (_DENSE_POINTS[len(grid.axes)] / grid.cells.prod()) ** (1 / len(grid.axes))
    counts, bounds = np.ceil(max(denser, _LEAST_DENSER) * grid.cells), grid.mesh.bounds
    lines = [
        a + (b - a) * (np.arange(n) + 0.5) / n for (a, b), n in zip(bounds, counts, strict=True)
    ]
    matrices = [AxisMatrix(axis.at(line)) for axis, line in zip(grid.axes, lines, strict=True)]
    lines[0] = lines[0][even_share(grid.comm, len(lines[0]))]
    points = grid_points(lines, np.arange(np.prod(list(map(len, lines)))))

    def means(array: np.ndarray, points: np.ndarray) -> np.ndarray:
        densities = (array**2).reshape(grid.components, 2, len(points)).sum(axis=1)
        heights = [part.at(time).potential.evaluate(points) for part in equation.components]
        return np.vecdot(densities, heights)

    dense = along_all(grid.comm, matrices, array := grid.as_array(u))
    missed = on_each(
        grid.comm,
        lambda: (
            means(dense, points) / counts.prod() - means(array, grid.points) / grid.cells.prod()
        ),
    )
    volume = np.ptp(bounds, axis=1).prod()
    return float(equation.to_user * volume * np.abs(total(grid.comm, missed)).sum())


def calm_pieces(
    energy: Energy, u: np.ndarray, start: float, end: float, until: float, accuracy: float
) -> list[tuple[float, float]]:
    """The time from `start` to `end`, halved until no piece hides a pulse or a jump of V."""
    laters = [potential.later for potential in energy.equation.potentials if potential.later]
    if not laters:
        return [(start, end)]
    comm = energy.space.comm
    places = joined(comm, nodes_by_mass(energy, u, max(_PLACES, comm.size)))

    def pieces(start: float, end: float) -> Iterator[tuple[float, float]]:
        times = np.linspace(start, end, max(int(_TIMES * (end - start) / until), _FEWEST_TIMES))
        pairs = np.repeat(times, len(places)), np.tile(places, (len(times), 1))
        heights = np.hstack([v(pairs[0])(pairs[1]).reshape(len(times), -1) for v in laters])
        basis = np.linalg.qr(chebvander(np.linspace(-1, 1, len(times)), _DEGREE))[0]
        misfit = np.abs(heights - basis @ (basis.T @ heights)).max()
        allowed = _OF_CHANGE * np.ptp(heights, axis=0).max() + _OF_ACCURACY * accuracy / (
            end - start
        )
        if misfit <= allowed or end - start < _SHORTEST_PIECE * until:
            yield start, end
        else:
            yield from pieces(start, (start + end) / 2)
            yield from pieces((start + end) / 2, end)

    return on_each(comm, partial(list, pieces(start, end)))
