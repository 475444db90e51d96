"""The least value of a form on a cone, against a minimiser that knows nothing of multipliers."""

import numpy as np
import pytest
from scipy.optimize import minimize

from gpfem.analysis.apex import _least_balanced

IMBALANCE = np.diag([1.0, 1, -1, -1, -2, -2])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_coupled", [True, False])
def test_the_least_balanced_direction(seed, is_coupled):
    rng = np.random.default_rng(seed)
    # Without a coupling, each eigenvalue is double, and the multiplier lies at a crossing.
    entries = rng.normal(size=(6, 6)) if is_coupled else np.diag(rng.normal(size=3).repeat(2))
    turn = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    form, imbalance = (turn @ matrix @ turn.T for matrix in (entries + entries.T, IMBALANCE))
    on_cone = {"type": "eq", "fun": lambda v: [v @ v - 1, v @ imbalance @ v]}
    runs = [
        minimize(lambda v: v @ form @ v, start, constraints=on_cone, tol=1e-12)
        for start in rng.normal(size=(8, 6))
    ]
    multiplier, value, vector = _least_balanced(form, imbalance)
    assert value == pytest.approx(min(run.fun for run in runs if run.success), abs=1e-7)
    assert on_cone["fun"](vector) == pytest.approx([0, 0], abs=1e-12)
    assert np.linalg.eigvalsh(form - multiplier * imbalance)[0] == pytest.approx(value, abs=1e-12)
