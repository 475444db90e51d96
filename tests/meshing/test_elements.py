import numpy as np
import pytest

from gpfem.meshing.elements import CUBE, SIMPLEX, centre, tabulate


@pytest.mark.parametrize("cell", sorted({*SIMPLEX.values(), *CUBE.values()}))
@pytest.mark.parametrize("derivatives", [0, 1])
def test_no_points_give_an_empty_table(cell, derivatives):
    """A Basix with its assertions on ends the process if it is asked for that."""
    one = centre(cell)[None]
    expected = tabulate(cell, 3, one, derivatives)[:, :0]
    np.testing.assert_array_equal(tabulate(cell, 3, one[:0], derivatives), expected, strict=True)
