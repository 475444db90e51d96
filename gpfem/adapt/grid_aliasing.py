"""What a collocation grid's points miss of V and of the terms' coefficients. Collective."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpfem.analysis.eigenmodes import Eigenmode
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_each, total
from gpfem.problem.equation import Equation
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

# So many shifted grids show a barrier that is a twentieth as wide as a cell.
_SHIFTS = 12
# Multiples of these fractions of a cell spread evenly, along each axis and in the cell as a whole.
_STEPS = np.sqrt([2, 3, 5]) % 1


def missed_by_grid(
    equation: Equation, grid: SineGrid, state: State, modes: Sequence[Eigenmode]
) -> float:
    """How far the fields between the grid's points may move the value of any of these modes.

    A sum over the points of a resolved field times a density stays as it is when they are shifted.
    """
    waves = [wave for mode in modes for wave in mode.waves.values()]
    vectors = [grid.receive(state), *(np.sqrt(w.weight) * grid.receive(w.state) for w in waves)]
    bounds, spacing = grid.mesh.bounds, grid.spacing
    sums = []
    for k in range(_SHIFTS):
        heartbeat.beat("error estimate")
        shift = k * _STEPS[: len(bounds)] % 1 * spacing
        box, cells = bounds + shift[:, None], grid.cells.tolist()
        with SineGrid(box, cells, grid.comm, grid.components, grid.mesh.periodic) as shifted:
            there = (shifted.from_grid(grid.axes, grid.as_array(v), grid.comm) for v in vectors)
            density = sum(np.sum(np.abs(shifted.values(v)) ** 2, axis=0) for v in there)
            fields = equation.fields.values()
            values = [on_each(grid.comm, partial(f.evaluate, shifted.points)) for f in fields]
        sums.append(total(grid.comm, np.array(values) @ density))
    return float(spacing.prod() * np.ptp(sums, axis=0).sum())
