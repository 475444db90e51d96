"""The energy g(τ) along the retraction of τd, for a tangent direction d.

With the contact term alone it is a rational function (Henning and Yadav, appendix B). On one sphere

    g(τ) − g(0) = (c₁τ + c₂τ² + c₃τ³ + c₄τ⁴) / (1 + ητ²)²,    η = ‖d‖²,

with c₁ = ⟨residual, d⟩, which keeps its precision when the energy itself is flat to round-off. A
term of higher order in ρ enters by its expansion to second order, and the step is then checked.
"""

from functools import reduce

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.errors import SolverError

# Updating Mu and a₀u along the line saves two products a step, but gathers round-off.
_MOST_UPDATES = 20
# In units of 1/‖d‖: from here on the state is d itself, to six digits.
_FARTHEST = 1e6
# A step stands if it gains this part of what the expansion promised.
_KEPT_PROMISE = 0.9
_MOST_CORRECTIONS = 12
# Enough to take the farthest step down to the round-off of the state.
_MOST_HALVINGS = 75
_ENERGY_NOISE = 1e-11


class Line:
    def __init__(self, energy: Energy, point: Point, direction: np.ndarray) -> None:
        self._energy, self._start, manifold = energy, point, energy.manifold
        self.direction = d = manifold.project(point, direction)
        self._images = _, mass, linear = d, manifold.mass(d), energy.a0(d)
        eta = manifold.dots(mass, d) / manifold.masses
        self._length = float(np.sqrt(eta.max()))
        slopes = manifold.dots(point.residual, d)
        curvatures = manifold.dots(linear, d) - eta * manifold.dots(point.linear, point.u)
        spheres = manifold.sphere_of
        integrals = np.sum([term.along(point.u, d, eta[spheres]) for term in energy.terms], axis=0)
        curvatures += np.bincount(spheres, integrals[: len(spheres)])
        gram = np.zeros((2 * len(spheres),) * 2)
        gram[np.triu_indices_from(gram)] = integrals[len(spheres) :]

        # Polynomials in τ, over the common denominator D² with D = Π (1 + ητ²).
        norms = [np.array([1, 0, e]) for e in eta]
        self._denominator = reduce(np.convolve, norms)
        others = [
            reduce(np.convolve, norms[:k] + norms[k + 1 :], np.ones(1)) for k in range(len(eta))
        ]
        quadratic = np.sum(
            list(map(np.convolve, np.c_[0 * eta, slopes, curvatures / 2], others)), 0
        )
        changes = np.array(
            [np.convolve(w, others[k]) for w in ([0, 2, 0], [0, 0, 1]) for k in spheres]
        )
        weighted = (gram + np.triu(gram, 1).T) @ changes / 4
        self._numerator = np.convolve(quadratic, self._denominator)
        self._numerator += sum(map(np.convolve, changes, weighted))

    def change(self, step: np.ndarray | float) -> np.ndarray:
        """g(τ) − g(0)."""
        return polyval(step, self._numerator) / polyval(step, self._denominator) ** 2

    def optimal_step(self, limit: float = np.inf) -> float:
        """The τ in (0, limit) of least `change`, or 0 if none lowers the energy."""
        if not self._length > 0:
            return 0.0
        top, bottom = self._numerator, self._denominator
        slope = np.convolve(polyder(top), bottom) - 2 * np.convolve(top, polyder(bottom))
        # Roots in 1/τ: the one that matters is then the largest, and the best conditioned.
        inverses = np.roots(slope[:-1])
        inverses = inverses.real[np.abs(inverses.imag) < 1e-6 * inverses.real]
        end = min(np.nextafter(limit, 0), _FARTHEST / self._length)
        steps = np.r_[0.0, end, 1 / inverses[inverses * end > 1]]
        return float(steps[self.change(steps).argmin()])

    def point(self, step: float) -> Point:
        u, mass, linear = self._energy.manifold.retract(self._start, step, self._images)
        if self._start.age >= _MOST_UPDATES:
            return self._energy.point(u)
        return self._energy.point_from(u, mass, linear, self._start.age + 1)

    def minimum(self, limit: float = np.inf) -> tuple[Point, float]:
        """The point of least energy, and its τ. Its energy has been evaluated, and is no higher."""
        start, step = self._start, self.optimal_step(limit)
        promised, noise = self.change(step), _ENERGY_NOISE * (abs(start.energy) + start.depth)
        for _ in range(_MOST_CORRECTIONS):
            point = self.point(step)
            if (change := point.energy - start.energy) <= _KEPT_PROMISE * promised + noise:
                return point, step
            # What the expansion lacks is of third order in the angle from the start.
            angles = np.geomspace(0.05, 1, 100) * np.arctan(step * self._length)
            steps = np.tan(angles) / self._length
            corrected = (
                self.change(steps) + (change - self.change(step)) * (angles / angles[-1]) ** 3
            )
            step, promised = float(steps[corrected.argmin()]), np.minimum(corrected.min(), 0)
        # The expansion has failed, so ask only that the energy does not rise.
        for _ in range(_MOST_HALVINGS):
            if (point := self.point(step)).energy <= start.energy + noise:
                return point, step
            step /= 2
        raise SolverError(
            "the line search failed: every step along its direction raises the energy"
        )
