"""Collocation grids that are just fine enough for a state. Everything is collective."""

from functools import partial
from math import ceil

import numpy as np

from gpfem.linalg import heartbeat
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

GROWTH = 1.25
"""A coarse axis gets so many times the cells, so that its shortest fifth of waves are all new."""
FEWEST_CELLS = 16
"""The fewest cells along an axis, so that the shortest fifth of its waves holds a few."""

# By dimension, an axis is too coarse if its shortest waves hold this part of the depth, as kinetic
# energy. In 3D a finer grid costs more, so more is borne.
_TAIL = {2: 1e-5, 3: 4e-5}


def is_coarse_along(grid: SineGrid, u: np.ndarray, depth: float) -> np.ndarray:
    """For each axis, whether the grid is too coarse for a state of norm 1 and that depth."""
    _, tail_energies = grid.shortest_waves(u)
    return tail_energies > _TAIL[grid.mesh.dimension] * depth


class Spectrum:
    """The waves that a state from a grid of cubes has in a box [axis, lower or upper]."""

    def __init__(self, state: State, box: np.ndarray, is_real: bool = False) -> None:
        mesh = state.mesh
        assert mesh.lines is not None
        self._make_grid = partial(
            SineGrid,
            box,
            comm=mesh.comm,
            components=len(state.values),
            periodic=mesh.periodic,
            is_real=is_real,
        )
        # A point for each node holds every wave that the state has.
        self._most_cells = [
            state.degree * np.ptp(np.interp(ends, line, np.arange(len(line))))
            for ends, line in zip(box, mesh.lines, strict=True)
        ]
        heartbeat.beat("mesh")
        finest = self._make_grid(list(map(ceil, self._most_cells)))
        masses = finest.masses_by_wave(finest.receive(state))
        self._energies = [m * a.waves**2 / 2 for m, a in zip(masses, finest.axes, strict=True)]

    def coarsest_cells(self, depth: float) -> list[int]:
        """About the fewest cells that resolve the state. A smaller `depth` gives more."""
        most_energy = _TAIL[len(self._energies)] * depth
        counts = []
        for cells, energies in zip(self._most_cells, self._energies, strict=True):
            # From fine to coarse, since an array of droplets has gaps in its spectrum.
            while cells > FEWEST_CELLS and _in_shortest_fifth(energies, cells) <= most_energy:
                cells /= GROWTH
            counts.append(ceil(GROWTH * cells))
        return counts

    def coarsest_grid(self, depth: float) -> SineGrid:
        """The grid with the `coarsest_cells`."""
        return self._make_grid(self.coarsest_cells(depth))


def _in_shortest_fifth(energies: np.ndarray, cells: float) -> float:
    """What a grid of so many cells sees in its shortest waves, those folded onto them included."""
    fifth = cells - cells / GROWTH
    return energies[int(cells - fifth) : int(cells + fifth)].sum()
