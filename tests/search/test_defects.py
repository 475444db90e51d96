"""The nodes and windings of formulas, whose zeros are known."""

from mpi4py import MPI

import numpy as np
import pytest

from gpfem.problem.formulas.parser import parse_formula
from gpfem.search.stationary.defects import defects_of_formula, describe
from gpfem.spaces.even_samples import samples_of_function


@pytest.mark.parametrize(
    ("dimension", "factor", "description"),
    [
        (1, "1", "no node and no winding"),
        (1, "x * (x - 3.5)", "2 nodes"),
        (1, "x * exp(3*i*x)", "1 node"),
        # A barrier is no node.
        (1, "x^8", "no node and no winding"),
        (2, "x * y", "3 nodes"),
        (2, "(x + i*y) * (2 - r^2)", "1 node and 1 vortex"),
        (2, "(x - 3 + i*y) * (x + 3 - i*y)", "1 vortex and 1 antivortex"),
        (2, "(x - i*y)^3", "vortices of total charge -3"),
        (3, "x^2 + y^2 - 6 + i*z", "1 vortex ring"),
        (3, "y + i*z", "1 level vortex line"),
    ],
)
def test_the_defects_of_a_formula(dimension, factor, description):
    formula = parse_formula("start", f"({factor}) * exp(-r^2/2)", {}, allow_complex=True)
    bounds = np.tile([-4.0, 4.0], (dimension, 1))
    samples = samples_of_function(formula, bounds, None, (), False, MPI.COMM_SELF)
    assert describe(defects_of_formula(samples)) == description
