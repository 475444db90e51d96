"""The bounds for a mixture in 2D, where one component collapses below β = −K, K = 5.85 (Townes)."""

import numpy as np
import pytest

from gpfem.energy.collapse import Shrinking, shrinking
from gpfem.problem.build import build_problem


@pytest.mark.parametrize(
    ("beta", "fractions", "expected"),
    [
        # Each component's own kinetic bound holds down to β₁₂ = −K/√(f₁f₂) = −19.5.
        ([[0, -19], [-19, 0]], [0.9, 0.1], Shrinking.RISES),
        # Components of one shape collapse only below −K/(2f₁f₂) = −32.5.
        ([[0, -20], [-20, 0]], [0.9, 0.1], Shrinking.MAY_FALL),
        # Here only the bound for the total density holds.
        (np.full((2, 2), -5.8).tolist(), "free", Shrinking.RISES),
    ],
)
def test_either_bound_of_the_kinetic_energy_rules_out_a_collapse(beta, fractions, expected):
    model = {"convention": "bao", "potential": "r^2/2", "beta": beta, "fractions": fractions}
    assert shrinking(build_problem({"model": model}, mesh_dimension=None).equation) is expected
