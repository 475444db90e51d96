"""What a user's density must be, tried on random states at many points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.formulas.formula import Amplitude, Formula, coordinate
from gpfem.problem.terms.term import value_of

ANY_TIME = 0.7
"""A time at which a drive is unlikely to pass through 0."""

# So many random states at each point give the size of the density there.
_STATES = 3
# Relative to that size, a change that is more than round-off, even if a formula cancels 6 digits.
_CHANGED = 1e-9
# The round-off of numbers near 1 that cancel to 0, with room for their coefficients.
_ROUND_OFF = 1e-13
# Two densities that stand for the limit 0. Both are far above `NEVER_ZERO`.
_TINY = 1e-40
_TINIER = 1e-80
# Between those, a logarithm doubles. Anything that has a limit grows by less than this.
_GROWTH = 1.5
# An amplitude low enough to lie within the range of a function such as log(1 − n).
_LOW = 1e-3
# Beyond this radius a formula may pass by being 0 at u = 0, since exp(x²) would outweigh `_TINY`.
_NEAR = 8.0
# Relative to the size at n = 1, a value at u = 0 that no box in use would add up to an error.
_ZERO = 1e-11
# The scan for jumps visits these densities, 6% apart.
_SCANNED = np.geomspace(1e-9, 1e6, 600)
# It goes along so many rays, each at another place and through other compositions.
_RAYS = 12
# So many halvings take a step of the scan down to round-off.
_HALVINGS = 36

type _Density = Callable[[np.ndarray], np.ndarray]
"""From the amplitudes, as [component, state, point], to complex values as [state, point]."""


def require_density(key: str, formula: Formula, components: int, points: np.ndarray) -> None:
    """Refuse a formula that is not real, depends on the global phase, or is not 0 where u = 0."""
    rng = np.random.default_rng(0)
    shape = components, _STATES, len(points)
    u = random_amplitudes(rng, shape)
    momenta = random_amplitudes(rng, (points.shape[1], *shape))
    times = rng.uniform(0, 10, len(points))

    def density(amplitudes: np.ndarray) -> np.ndarray:
        """The momenta are scaled and turned as the amplitudes are."""

        def values(variable: Amplitude | str) -> Any:
            if isinstance(variable, str):
                return coordinate(variable, points, times)
            own = amplitudes[variable.component]
            return (
                own if variable.axis is None else own * momenta[variable.axis, variable.component]
            )

        return np.broadcast_to(formula.evaluate(lambda v: value_of(v, values)), shape[1:])

    with np.errstate(all="ignore"):
        values = density(u)
        size = np.nan_to_num(np.abs(values), posinf=0).max(axis=0)
        radii = np.linalg.norm(points, axis=1)
        # Summands that cancel leave round-off, which grows with them as a trap would.
        noise = _CHANGED * size + _ROUND_OFF * (1 + radii**4)
        if np.any(np.abs(values.imag) > noise):
            raise InputError(f"{key}: is not real. Take its real part with real(...).")
        turned = density(u * np.exp(2j * np.pi * rng.random(shape[1:])))
        # A function of the densities alone has no phase, however many digits it cancels.
        if formula.amplitudes and np.any(np.abs(turned - values) > noise):
            raise InputError(
                f"{key}: depends on the global phase of u, so it would not keep the number of "
                "atoms. Each u needs a conj(u) beside it."
            )
        # A point where it has no value for any state may lie outside the domain.
        is_defined = np.isfinite(values).any(axis=0) | np.isfinite(density(_LOW * u)).any(axis=0)
        if not is_defined.any():
            raise InputError(f"{key}: is not finite at any point, for any u.")
        is_near = radii <= max(_NEAR, np.median(radii[is_defined]))
        is_plainly_zero = _at_zero(formula, points, times) == 0
        is_tried = is_defined & (is_near | ~is_plainly_zero)
        _require_limit(key, lambda v: density(v)[:, is_tried], u, size[is_tried])


def _at_zero(formula: Formula, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The value at each point for u = 0 exactly, which is nan for n² log n."""
    values = formula.evaluate(
        lambda v: coordinate(v, points, times) if isinstance(v, str) else np.zeros(())
    )
    return np.broadcast_to(values, len(points))


def _require_limit(key: str, density: _Density, u: np.ndarray, size: np.ndarray) -> None:
    """Every cloud ends in u = 0, where the density must vanish at least as fast as n does."""
    zero, tiny, tinier = (density(np.sqrt(n) * u) for n in (0, _TINY, _TINIER))
    if _diverges(zero, tiny, tinier):
        raise InputError(f"{key}: is not finite where u = 0.")
    slope, nearer_slope = np.abs(tiny - zero) / _TINY, np.abs(tinier - zero) / _TINIER
    if np.any(nearer_slope > _GROWTH * slope + size + _ROUND_OFF):
        raise InputError(
            f"{key}: its derivative by n is not finite where u = 0. In a logarithm or a root, "
            "add a little to n, as in n*log(n + 1e-20)."
        )
    if np.any(np.abs(zero) > _ZERO * size + _TINY):
        raise InputError(
            f"{key}: is not 0 where u = 0, so empty space would add to the energy. A potential "
            "needs a factor n; from anything else, subtract its value at n = 0."
        )
    for j in range(len(u)):
        is_emptied = (np.arange(len(u)) == j)[:, None, None]
        zero, tiny, tinier = (
            density(np.where(is_emptied, np.sqrt(n), _LOW) * u) for n in (0, _TINY, _TINIER)
        )
        if _diverges(zero, tiny, tinier):
            raise InputError(f"{key}: is not finite where u{j + 1} = 0.")


def _diverges(zero: np.ndarray, tiny: np.ndarray, tinier: np.ndarray) -> bool:
    """Whether values at n = `_TINY`, `_TINIER` and `NEVER_ZERO` fail to settle.

    A logarithm's last change is half its first, and a negative power's is far larger.
    """
    noise = _CHANGED * np.abs(tiny) + _ROUND_OFF
    goes_on = np.abs(zero - tinier) > np.abs(tinier - tiny) / 4 + noise
    return bool(np.any(goes_on | ~np.isfinite(zero)))


def require_no_jump(key: str, formula: Formula, components: int, points: np.ndarray) -> None:
    """Refuse a local density that jumps as u changes: no derivative would see the jump."""
    rng = np.random.default_rng(0)
    ends = random_amplitudes(rng, (2, components, _RAYS, 1))
    places = rng.choice(points, (_RAYS, 1))

    def density(n: np.ndarray) -> np.ndarray:
        """Along rays that wind from one direction to another as n rises."""
        u = np.sqrt(n) * (np.cos(np.log(n)) * ends[0] + np.sin(np.log(n)) * ends[1])

        def values(variable: Amplitude | str) -> Any:
            if isinstance(variable, str):
                return coordinate(variable, places, ANY_TIME)
            return u[variable.component]

        return np.real(formula.evaluate(lambda v: value_of(v, values)))

    low, high = np.tile(_SCANNED[:-1], (_RAYS, 1)), np.tile(_SCANNED[1:], (_RAYS, 1))
    with np.errstate(all="ignore"):
        at_first = np.abs(density(high) - density(low))
        # Follow the half with the larger change: only at a jump does that not shrink.
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            lower, upper = np.abs(np.diff([density(low), density(middle), density(high)], axis=0))
            low, high = np.where(lower > upper, [low, middle], [middle, high])
        noise = _CHANGED * np.abs(density(low)) + _ROUND_OFF
        jumps = np.abs(density(high) - density(low)) > 0.1 * at_first + noise
    if jumps.any():
        raise InputError(
            f"{key}: jumps as u changes, which neither a derivative nor a quadrature can follow. "
            "Make it continuous, as with tanh."
        )


def random_amplitudes(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Complex numbers of any phase, whose squares are 1 on average."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
