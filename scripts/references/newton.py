"""Follow an eigenfunction of the linear problem to a stationary state, by raising β from 0."""

from copy import copy
from dataclasses import replace

import numpy as np
from fourier import FourierGrid
from hessian import Hessian


def newton(grid: FourierGrid, u: np.ndarray, tolerance: float) -> np.ndarray:
    for _ in range(20):
        u = grid.normalise(u)
        _, _, residual = grid.evaluate(u)
        if grid.dot(residual, residual) < tolerance**2:
            return u
        u = u - Hessian(grid, u).solve(residual)
    raise RuntimeError("Newton's method did not converge")


def continued_in_beta(grid: FourierGrid, u: np.ndarray, steps: int = 12) -> np.ndarray:
    weaker = copy(grid)
    # The steps are shortest near β = 0, where the state changes fastest.
    for share in (np.arange(1, steps) / steps) ** 2:
        weaker.model = replace(grid.model, beta=share * grid.model.beta)
        u = newton(weaker, u, 1e-4)
    return newton(grid, u, 1e-10)
