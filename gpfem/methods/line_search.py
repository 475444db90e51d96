"""The energy g(τ) along the retraction of τd, for a tangent direction d.

With the paper's terms it is a rational function (Henning and Yadav, appendix B). On one sphere

    g(τ) − g(0) = (c₁τ + c₂τ² + c₃τ³ + c₄τ⁴) / (1 + ητ²)²,    η = ‖d‖²,

with c₁ = ⟨residual, d⟩, which keeps its precision when the energy itself is flat to round-off. For
any other term or constraint the same form is right to second order, and the step is then checked.
"""

from functools import reduce

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from gpfem.energy.energy import Energy, NotFinite
from gpfem.energy.manifold import Point
from gpfem.errors import SolverError

# Updating Mu and a₀u along the line saves two products a step, but gathers round-off.
_MOST_UPDATES = 20
# In units of 1/‖d‖: from here on the state is d itself, to six digits.
_FARTHEST = 1e6
# Where a component grows along the line, the model has a pole. It is trusted this part of the way.
_BEFORE_POLE = 0.5
# A root counts as real if its imaginary part is below this share: a double root splits by 1e-8.
_REAL = 1e-6
# A step stands if it gains this part of what the model promised; less would stall the descent.
_KEPT_PROMISE = 0.9
# A correction may shorten the step twentyfold, so this many reach any length that matters.
_MOST_CORRECTIONS = 12
_SHORTENINGS = np.geomspace(0.05, 1, 100)
# Each secant step costs an evaluation, and changes τ by at most this factor.
_MOST_SECANT_STEPS = 4
_SECANT_REACH = 4
# Enough to take the farthest step down to the round-off of the state.
_MOST_HALVINGS = 75
# Relative to the energy, the round-off of a sum over millions of quadrature points.
_ENERGY_NOISE = 1e-11

NEARLY_FULL = 0.1
"""Within this of the optimal τ, a full step gains 99% of what that would."""


def full_step(energy: Energy, start: Point, direction: np.ndarray) -> Point | None:
    """The state at τ = 1 along a tangent direction, if its slope shows that τ to be nearly optimal.

    That spares the integrals of a `Line`. Collective.
    """
    try:
        end = energy.point(start.u + direction)
    except NotFinite:
        return None
    first_slope, last_slope = energy.space.dots([start.residual, end.residual], direction)
    is_level = abs(last_slope) < NEARLY_FULL * -first_slope
    return end if is_level and end.energy <= start.energy + _energy_noise(start) else None


def _energy_noise(point: Point) -> float:
    return _ENERGY_NOISE * (abs(point.energy) + point.depth)


class Line:
    """The states along a direction from a point, which is first made tangent. Collective."""

    def __init__(self, energy: Energy, point: Point, direction: np.ndarray) -> None:
        self._energy, self._start = energy, point
        manifold, groups = energy.manifold, energy.equation.constraints.groups
        self.direction = d = manifold.project(point, direction)
        self._images = _, mass, linear = d, manifold.mass(d), energy.a0(d)
        # The retraction divides each component's density by 1 + ητ², at least to second order.
        self._eta = eta = manifold.fitted(point.norms, manifold.dots(mass, d))
        self._length = float(np.sqrt(max(eta.max(), 0)))

        count = len(eta)
        integrals = np.sum([part.along(point.u, d, eta) for part in energy.nonlinear], axis=0)
        slopes = manifold.dots(point.residual, d)
        curvatures = manifold.dots(linear, d) - eta * manifold.dots(point.linear, point.u)
        curvatures += integrals[:count]
        gram = np.zeros((2 * count, 2 * count))
        gram[np.triu_indices_from(gram)] = integrals[count:]
        gram += np.triu(gram, 1).T

        # Polynomials in τ, over the denominator D² with D = Π (1 + ητ²), a factor for each group.
        norms = [np.array([1, 0, eta[group.argmax()]]) for group in groups]
        self._denominator = reduce(np.convolve, norms)
        cofactors = [
            reduce(np.convolve, norms[:k] + norms[k + 1 :], np.ones(1))
            for k in groups.argmax(axis=0)
        ]
        parabolas = np.c_[np.zeros(count), slopes, curvatures / 2]
        quadratic = np.sum(list(map(np.convolve, parabolas, cofactors)), axis=0)
        # The factors of p and of q in each component's change of density: see `forms.line`.
        changes = np.array([np.convolve(w, c) for w in ([0, 2, 0], [0, 0, 1]) for c in cofactors])
        self._numerator = np.convolve(quadratic, self._denominator)
        self._numerator += sum(map(np.convolve, changes, gram @ changes / 4))

    def change(self, step: np.ndarray | float) -> np.ndarray:
        """g(τ) − g(0), by the rational model."""
        return polyval(step, self._numerator) / polyval(step, self._denominator) ** 2

    def optimal_step(self, limit: float = np.inf) -> float:
        """The τ in (0, limit) of least `change`, or 0 if none lowers the energy."""
        if not self._length > 0:
            return 0.0
        steps = np.r_[0.0, self._end(limit), self._stationary_steps(limit)]
        return float(steps[self.change(steps).argmin()])

    def _stationary_steps(self, limit: float) -> np.ndarray:
        """The τ in (0, limit) at which the model's slope is 0."""
        top, bottom = self._numerator, self._denominator
        slope = np.convolve(polyder(top), bottom) - 2 * np.convolve(top, polyder(bottom))
        # Roots in 1/τ: the one that matters is then the largest, and the best conditioned.
        inverses = np.roots(slope[:-1])
        inverses = inverses.real[np.abs(inverses.imag) < _REAL * inverses.real]
        return 1 / inverses[inverses * self._end(limit) > 1]

    def point(self, step: float) -> Point:
        """The state at τ, with its energy evaluated."""
        energy = self._energy
        u, mass, linear = energy.manifold.retract(self._start, step, self._images)
        if self._start.age >= _MOST_UPDATES or energy.equation.couples_groups:
            return energy.point(u)
        return energy.point_from(u, mass, linear, self._start.age + 1)

    def minimum(self, limit: float = np.inf) -> tuple[Point, float]:
        """The point of least energy, and its τ. Its energy has been evaluated, and is no higher."""
        start, step = self._start, self.optimal_step(limit)
        promised, noise = self.change(step), _energy_noise(start)
        for _ in range(_MOST_CORRECTIONS):
            point, step = self._within_range(step)
            if (change := point.energy - start.energy) <= _KEPT_PROMISE * promised + noise:
                return self._by_slopes(point, step, limit, float(abs(promised)), noise)
            # The model may have promised a far minimum that is not there, and have a nearer one.
            nearest = self._stationary_steps(limit).min(initial=np.inf)
            if nearest < step and self.change(nearest) < 0:
                step, promised = float(nearest), self.change(nearest)
                continue
            # What the model lacks is of third order in the angle from the start.
            steps = np.tan(_SHORTENINGS * np.arctan(step * self._length)) / self._length
            corrected = self.change(steps) + (change - self.change(step)) * _SHORTENINGS**3
            step, promised = float(steps[corrected.argmin()]), np.minimum(corrected.min(), 0)
        # The model has failed, so ask only that the energy does not rise.
        for _ in range(_MOST_HALVINGS):
            point, step = self._within_range(step)
            if point.energy <= start.energy + noise:
                return point, step
            step /= 2
        raise SolverError(
            "the line search failed: every step along its direction raises the energy"
        )

    def _by_slopes(
        self, point: Point, step: float, limit: float, gain: float, noise: float
    ) -> tuple[Point, float]:
        """The point, or a better one by the secant method if the energy is still steep there.

        In a thin tail the model fails for a term such as n log n, in either direction, and by less
        than the energy can show. `gain` is what the step was to gain.
        """
        before, slope_before, slope = 0.0, self._slope(self._start, 0.0), self._slope(point, step)
        for _ in range(_MOST_SECANT_STEPS):
            # On a parabola this holds from half the best step to one and a half times it.
            if abs(slope) * step <= gain:
                break
            bend = (slope - slope_before) / (step - before)
            wanted = step - slope / bend if bend > 0 else np.inf
            wanted = min(
                np.clip(wanted, step / _SECANT_REACH, step * _SECANT_REACH), self._end(limit)
            )
            if wanted == step:
                break
            trial, wanted = self._within_range(wanted)
            if trial.energy > point.energy + noise or wanted == step:
                break
            gain = max(gain, self._start.energy - trial.energy)
            before, slope_before = step, slope
            point, step, slope = trial, wanted, self._slope(trial, wanted)
        return point, step

    def _slope(self, point: Point, step: float) -> float:
        """g′(τ), from the residual at the point that the step has led to."""
        along = self._energy.manifold.dots(point.residual, self.direction)
        return float(along @ (1 + self._eta * step**2) ** -0.5)

    def _end(self, limit: float) -> float:
        """The longest step that may be taken."""
        pole = (-self._eta.min()) ** -0.5 if self._eta.min() < 0 else np.inf
        return min(np.nextafter(limit, 0), _FARTHEST / self._length, _BEFORE_POLE * pole)

    def _within_range(self, step: float) -> tuple[Point, float]:
        """The point at τ, or at a shorter step if a term such as log(1 − n) has no value there."""
        for _ in range(_MOST_HALVINGS):
            try:
                return self.point(step), step
            except NotFinite:
                step /= 2
        return self.point(step), step
