"""The energy along the retraction (u + τd)/‖u + τd‖ of a tangent direction d.

It is a rational function of τ (Henning and Yadav, appendix B). Written as a difference,

    g(τ) − g(0) = (c₁τ + c₂τ² + c₃τ³ + c₄τ⁴) / (1 + ητ²)²,    η = ‖d‖²,

with c₁ = ⟨residual, d⟩, it keeps its precision when the energy itself is flat to round-off.
"""

import numpy as np
from numpy.polynomial import polynomial

from gpfem.fem.functional import Functional, Point

# Updating Mu and a₀u along the line saves two products a step, but gathers round-off.
_MOST_UPDATES = 20
# In units of 1/‖d‖: from here on the state is d itself, to six digits.
_FARTHEST = 1e6


class Line:
    def __init__(self, functional: Functional, point: Point, direction: np.ndarray) -> None:
        space = functional.space
        self._functional, self._point = functional, point
        self.direction = d = direction - space.dot(point.mass, direction) * point.u
        self._mass, self._linear = functional.mass(d), functional.a0(d)
        eta, zeta1, zeta2, slope = space.dots(
            [self._mass, point.linear, self._linear, point.residual], d
        )
        xi2, xi3, xi4 = functional.quartic_coefficients(point.u, d)
        xi0, zeta0 = point.quartic, point.eigenvalue - point.quartic
        self._eta = eta
        self._coefficients = np.array(
            [
                0,
                slope,
                (zeta2 + xi2 - eta * point.eigenvalue) / 2,
                eta * zeta1 + xi3,
                eta * (zeta2 - eta * zeta0) / 2 + (xi4 - eta**2 * xi0) / 4,
            ]
        )

    def change(self, step: float) -> float:
        """g(τ) − g(0)."""
        return polynomial.polyval(step, self._coefficients) / (1 + self._eta * step**2) ** 2

    def optimal_step(self, limit: float = np.inf) -> float:
        """The τ in (0, limit) of least energy, or 0 if none lowers it."""
        if not self._eta > 0:
            return 0.0
        _, c1, c2, c3, c4 = self._coefficients
        eta = self._eta
        slope = [c1, 2 * c2, 3 * (c3 - eta * c1), 4 * c4 - 2 * eta * c2, -eta * c3]
        # Roots in 1/τ: the one that matters is then the largest, and the best conditioned.
        inverses = np.roots(slope)
        inverses = inverses.real[np.abs(inverses.imag) < 1e-6 * inverses.real]
        end = min(np.nextafter(limit, 0), _FARTHEST / np.sqrt(eta))
        return float(min([0.0, end, *(1 / inverses[inverses * end > 1])], key=self.change))

    def point(self, step: float) -> Point:
        start, scale = self._point, 1 / np.sqrt(1 + self._eta * step**2)
        u = scale * (start.u + step * self.direction)
        if start.age >= _MOST_UPDATES:
            return self._functional.point(u)
        mass, linear = start.mass + step * self._mass, start.linear + step * self._linear
        return self._functional.point_from(u, scale * mass, scale * linear, start.age + 1)
