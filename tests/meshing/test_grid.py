import math

import numpy as np
import pytest
from meshing.measures import CELLS, volume, wall_points

from gpfem.meshing.grid import grid

LINES = [np.array([-2, -0.5, 0.5, 2]), np.array([-1, 0, 0.1, 1.0]), np.array([-3, -1, 3.0])]


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("cell", CELLS)
def test_grid_tiles_its_box(cell, mirrored):
    lines = LINES[: CELLS[cell]]
    cells = grid(cell, lines, mirrored=mirrored)
    assert volume(cells) == pytest.approx(math.prod(np.ptp(axis) for axis in lines))
    half_widths = [axis[-1] for axis in lines]
    assert (np.abs(wall_points(cells)) == half_widths).any(axis=1).all()
    assert cells.affine


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_only_mirrored_simplices_keep_off_the_diagonals(cell):
    def crossings(mirrored):
        cells = grid(cell, [np.arange(-2.0, 3)] * CELLS[cell], mirrored=mirrored)
        corners = np.abs(cells.points[cells.nodes])
        side = corners[..., 0] - corners[..., -1]
        return np.sum((side.min(axis=1) < 0) & (side.max(axis=1) > 0))

    assert crossings(mirrored=True) == 0 < crossings(mirrored=False)
