"""The first Dirichlet eigenvalue of three unit squares, by the method of particular solutions.

Each J_ν(√λ r) sin νθ with ν = 2k/3 solves −Δu = λu and vanishes on both sides of the re-entrant
corner. At an eigenvalue, a combination vanishes on the other sides too, but not inside.
"""

import numpy as np
from scipy.linalg import qr, svdvals
from scipy.optimize import minimize_scalar
from scipy.special import jv


def first_eigenvalue(terms: int) -> float:
    # The mode is even about the diagonal, so odd k and half of the domain suffice.
    orders = 2 * (2 * np.arange(terms) + 1) / 3
    angles = np.linspace(0, 3 * np.pi / 4, 4 * terms + 1)[1:, None]
    wall = 1 / np.maximum(abs(np.cos(angles)), abs(np.sin(angles)))

    def share_on_wall(eigenvalue: float) -> float:
        on_wall, inside = (
            jv(orders, np.sqrt(eigenvalue) * r) * np.sin(orders * angles) for r in (wall, wall / 2)
        )
        orthonormal, _ = qr(np.vstack([on_wall, inside]), mode="economic")
        return svdvals(orthonormal[: len(angles)])[-1]

    return minimize_scalar(share_on_wall, bracket=(9, 9.6, 10), method="golden", tol=1e-14).x
