"""The limited-memory BFGS method, in single precision for as long as that shows the way down.

It takes about as many steps as conjugate gradients, but each needs only one evaluation of the
energy and one of the preconditioner. Everything is collective.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from gpfem.energy.energy import Energy, NotFinite
from gpfem.energy.manifold import Point
from gpfem.linalg.mpi import total
from gpfem.linalg.precision import ABOVE_NOISE, SINGLE_OVER_DOUBLE, to_single
from gpfem.linalg.vectors import Map, Vectors
from gpfem.methods.stopping import Steps

# The steps that are remembered. On vortex lattices 2 take a third more steps, and 5 a tenth more.
_REMEMBERED = 8
# The longest step in L², of a state's 1. A longer one could leap the barrier before a collapse.
_LONGEST_STEP = 0.3
# A step is too short if the slope keeps more than this part of its size, which is Wolfe's rule.
_STILL_STEEP = 0.9
# The factor by which a step that was too short grows, and the most by which a long one shrinks.
_STRETCH = 4
# So many trials span nine decades of lengths. Then the direction is given up.
_MOST_TRIALS = 15
# An energy is a long sum, and errs by up to so many round-offs of its own size and the depth's.
_ENERGY_ROUND_OFFS = 100


def lbfgs_steps(energy: Energy, point: Point, precondition: Map) -> Steps:
    """The iterates from `point`, which end only if no step along a direction lowers the energy.

    An iterate may be in single precision. `Energy.in_full` makes it fit for any other use.
    """
    rounded, noise = _rounded(energy, point)
    if rounded is not None and point.residual_norm > ABOVE_NOISE * noise:
        for point, step in _steps(energy, rounded, precondition):
            yield point, step
            if point.residual_norm < ABOVE_NOISE * noise:
                break
        point = energy.in_full(point)
    yield from _steps(energy, point, precondition)


def _rounded(energy: Energy, point: Point) -> tuple[Point | None, float]:
    """The point in single precision if it has a value there, and the error of its residual."""
    if not energy.single_will_do(point, point.residual_norm):
        return None, np.inf
    try:
        with np.errstate(all="ignore"):
            u, mass, linear = map(to_single, (point.u, point.mass, point.linear))
            rounded = energy.point_from(u, mass, linear, age=1)
    except NotFinite:
        return None, np.inf
    # The first part is large if a term's formula cancels, and the second on a fine mesh.
    noise = energy.manifold.dual_norm(rounded.residual - point.residual)
    noise += SINGLE_OVER_DOUBLE * energy.round_off(point)
    return replace(rounded, energy=point.energy), noise


def _steps(energy: Energy, point: Point, precondition: Map) -> Generator[tuple[Point, float]]:
    """The iterates in the precision of `point`."""
    inverse = _InverseHessian(energy.space, point.residual, precondition)
    while (move := _search(energy, point, inverse.direction())) is not None:
        inverse.learn(move.step, move.end.residual)
        point = move.end
        yield point, move.length


class _InverseHessian:
    """The preconditioner P, scaled and corrected so that it takes each of the last y to its s.

    There s is a step, and y the change of the residual over it. This is the compact form of Byrd,
    Nocedal and Schnabel (1994), which passes over the remembered vectors only twice in a step.
    """

    def __init__(self, vectors: Vectors, residual: np.ndarray, precondition: Map) -> None:
        self._vectors = vectors
        self._precondition = precondition
        self._residual = residual
        self._gradient = self._preconditioned(residual)
        self._rows = np.empty((2 * _REMEMBERED, len(residual)), residual.dtype)
        """The s and the Py of each place in turn. The newest pair takes the place of the oldest."""
        self._pairs = 0
        """How many it has learnt, which may be more than it remembers."""
        self._overlaps = np.zeros((_REMEMBERED, 2))
        """The rows' products with the residual."""
        self._s_y = np.zeros(_REMEMBERED)
        """sᵢ·yᵢ for each place."""
        self._r_inverse = np.zeros((_REMEMBERED, _REMEMBERED))
        """The inverse of R, which has sᵢ·yⱼ where pair i is no newer than pair j, and else 0."""
        self._y_py = np.zeros((_REMEMBERED, _REMEMBERED))
        self._scale = 1.0

    @property
    def _filled_rows(self) -> np.ndarray:
        """Those that hold a pair. The others are never touched, and so take no memory."""
        return self._rows[: 2 * min(self._pairs, _REMEMBERED)]

    def _preconditioned(self, form: np.ndarray) -> np.ndarray:
        return self._precondition(form).astype(form.dtype, copy=False)

    def direction(self) -> np.ndarray:
        """Its product with the negative of the residual."""
        s_r, py_r = self._overlaps.T
        first = self._r_inverse @ s_r
        second = (self._s_y * first + self._scale * (self._y_py @ first - py_r)) @ self._r_inverse
        factors = np.empty(2 * _REMEMBERED, self._rows.dtype)
        factors[::2], factors[1::2] = -second, self._scale * first
        rows = self._filled_rows
        direction = factors[: len(rows)] @ rows
        direction -= self._scale * self._gradient
        return direction

    def learn(self, step: np.ndarray, residual: np.ndarray) -> None:
        """Move on by a step, which has led to that residual."""
        vectors, place = self._vectors, self._pairs % _REMEMBERED
        self._pairs += 1
        gradient = self._preconditioned(residual)
        y = residual - self._residual
        s, py = self._rows[2 * place : 2 * place + 2]
        s[:] = step
        np.subtract(gradient, self._gradient, out=py)
        overlaps = np.zeros((_REMEMBERED, 2))
        products = total(vectors.comm, self._filled_rows @ residual).reshape(-1, 2)
        overlaps[: len(products)] = products
        with_y = overlaps - self._overlaps
        with_y[place] = s_y, y_py = vectors.dots([s, py], y)
        self._residual, self._gradient, self._overlaps = residual, gradient, overlaps
        if s_y <= 0 or y_py <= 0:
            self._forget()
            return
        # R is triangular in the order of age, so the oldest pair drops out of its inverse too.
        # The new one borders it: [R b; 0 d]⁻¹ = [R⁻¹, −R⁻¹b/d; 0, 1/d].
        self._r_inverse[place] = 0
        self._r_inverse[:, place] = -self._r_inverse @ with_y[:, 0] / s_y
        self._r_inverse[place, place] = 1 / s_y
        self._s_y[place] = s_y
        self._y_py[place] = self._y_py[:, place] = with_y[:, 1]
        self._scale = float(s_y / y_py)

    def _forget(self) -> None:
        """Fall back on the preconditioner, since no definite form fits a negative curvature."""
        self._pairs = 0
        # Whatever else is left of the pairs is only ever multiplied by this.
        self._r_inverse[:] = 0


@dataclass(frozen=True)
class _Move:
    """A step along a direction, and where it ends."""

    end: Point
    step: np.ndarray
    length: float
    """Its τ, the multiple of the direction."""
    distance: float
    """Its L² norm."""
    first_slope: float
    """The residual at its start, times the step."""
    last_slope: float


def _search(energy: Energy, start: Point, direction: np.ndarray) -> _Move | None:
    """A move that lowers the energy, nearly always that with τ = 1; None if there is none."""
    best, length, was_too_long = None, 1.0, False
    for _ in range(_MOST_TRIALS):
        move = _move(energy, start, direction, length)
        lowest = start.energy if best is None else best.end.energy
        if move and move.first_slope < 0 and move.end.energy <= lowest:
            is_steep = move.last_slope < _STILL_STEEP * move.first_slope
            if was_too_long or not is_steep:
                return move
            best = move
            length *= _STRETCH
        elif best is not None:
            break
        else:
            was_too_long = True
            length *= _shrinking(start, move)
    return best


def _shrinking(start: Point, move: _Move | None) -> float:
    """The factor for a move that was too long: to the lowest point of a parabola, within limits."""
    if move is None or move.first_slope >= 0:
        return 1 / _STRETCH
    rise = move.end.energy - start.energy
    return max(move.first_slope / (2 * (move.first_slope - rise)), 1 / _STRETCH)


def _move(energy: Energy, start: Point, direction: np.ndarray, length: float) -> _Move | None:
    """The move by that multiple of the direction; None if it is too long, or E has no value."""
    space, manifold = energy.space, energy.manifold
    u = start.u + (direction if length == 1 else length * direction)
    u, mass = manifold.normalise(u, manifold.mass(u))
    step = u - start.u
    distance = abs(space.dot(mass - start.mass, step)) ** 0.5
    if distance > _LONGEST_STEP:
        return None
    # Applied to the step alone, a₀ adds only the round-off of that step.
    linear = start.linear + energy.a0(step)
    try:
        end = energy.point_from(u, mass, linear, start.age + 1)
    except NotFinite:
        return None
    first_slope, last_slope = space.dots([start.residual, end.residual], step).tolist()
    # Round-off hides a small gain in the energy. The slopes give it, but for its cube's share.
    gain = -(first_slope + last_slope) / 2
    round_off = float(np.finfo(u.dtype).eps) * (abs(end.energy) + end.depth)
    is_small = abs(gain) * distance < round_off
    if is_small and abs(start.energy - gain - end.energy) < _ENERGY_ROUND_OFFS * round_off:
        end = replace(end, energy=start.energy - gain)
    return _Move(end, step, length, distance, first_slope, last_slope)
