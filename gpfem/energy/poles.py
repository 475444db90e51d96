"""Whether the energy density falls to −∞ at a finite n, as log(1 − n) and −1/(1 − n) do.

At a pole some part of the formula vanishes or blows up, as a denominator or a tangent does. So the
parts are scanned for that, and the whole is looked at closely there. A scan of the whole would miss
a weak pole beside a strong repulsion.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpfem.problem.equation import Equation
from gpfem.problem.formulas.formula import Amplitude, Formula
from gpfem.problem.formulas.operations import Operation
from gpfem.problem.terms.term import value_of

# The densities at which the parts are scanned, 6% apart.
_SCANNED = np.geomspace(1e-8, 1e8, 640)
# The sample nearest to a zero has at most half the size of one of its neighbours. A little more is
# allowed, since the part may be curved.
_DIP = 0.6
# Only the first few dips of a part are followed, since sin(n) has hundreds.
_MOST_DIPS = 4
# The least of these samples and its two neighbours span a tenth of their interval.
_SAMPLES = 21
# So many such closings narrow a step of the scan to 1e-14.
_CLOSINGS = 13
# The relative distances from a zero at which the whole is looked at, four to a decade.
_DISTANCES = np.logspace(-1, -12, 45)
# Further out than this, a narrow but bounded well looks like a pole.
_NEAR = 1e-3
# A logarithm falls equally at each step closer. A bounded term's falls shrink by more than this.
_STEADY = 0.97
# A pole falls steadily for so many steps in a row, which the round-off of a 0/0 never does.
_STEPS = 10
# A value that overflows to −∞ passes this on its way. One whose part overflows need not.
_HUGE = 1e30

type _Parts = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From values of n and their points' indices, to a formula's parts along a new first axis."""


@np.errstate(all="ignore")
def has_pole(equation: Equation, points: np.ndarray) -> bool:
    """Whether a pole lies at any of these points, for one component alone or all together."""
    formulas = [term.local for term in equation.terms if term.local and not term.is_built_in]
    if not formulas:
        return False
    whole = reduce(add, formulas)
    fields = {name: equation.probed(name, points) for name in whole.names}
    for shares in *np.eye(equation.components), equation.fractions:
        parts = _parts_of(whole, shares, fields)
        densities, places = _singular_densities(parts, len(points))
        for side in -1, 1:
            wholes = parts(np.outer(1 + side * _DISTANCES, densities), places)[-1]
            if (_falls_steadily(wholes) | _overflows(wholes)).any():
                return True
    return False


def _falls_steadily(values: np.ndarray) -> np.ndarray:
    """Whether values at the `_DISTANCES` fall like a logarithm or faster, over any stretch.

    Far from a weak pole the other summands hide it, and very near to it round-off does.
    """
    falls = -np.diff(values[_DISTANCES <= _NEAR], axis=0)
    is_steady = (falls[:-1] > 0) & (falls[1:] > _STEADY * falls[:-1])
    return np.any(sliding_window_view(is_steady, _STEPS, axis=0).all(axis=-1), axis=0)


def _overflows(values: np.ndarray) -> np.ndarray:
    """Whether values at the `_DISTANCES` fall to −∞ too fast to be followed."""
    is_huge = np.isfinite(values) & (values < -_HUGE)
    return np.any(is_huge, axis=0) & np.isneginf(values[-1])


def _parts_of(formula: Formula, shares: np.ndarray, fields: dict[str, np.ndarray]) -> _Parts:
    """For gases with these shares of the components. The last part is the whole formula."""

    def parts(densities: np.ndarray, places: np.ndarray) -> np.ndarray:
        results: list[Any] = []

        def values(variable: Amplitude | str) -> np.ndarray:
            if isinstance(variable, str):
                return fields[variable][places]
            return np.sqrt(shares[variable.component] * densities)

        def leaf(step: Any) -> Any:
            return step if isinstance(step, np.number) else value_of(step, values)

        def apply_and_keep(operation: Operation, operands: list[Any]) -> Any:
            results.append(operation.apply(*operands))
            return results[-1]

        formula.fold(leaf, apply_and_keep)
        shape = np.broadcast_shapes(densities.shape, places.shape)
        return np.array([np.broadcast_to(np.real(result), shape) for result in results])

    return parts


def _singular_densities(parts: _Parts, point_count: int) -> tuple[np.ndarray, np.ndarray]:
    """The values of n at which a part seems to vanish or blow up, and their points' indices."""

    def sizes(densities: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Of the parts, and then of their inverses."""
        own = np.abs(parts(densities, places))
        return np.concatenate([own, 1 / own])

    scan = sizes(_SCANNED, np.arange(point_count)[:, None])
    before, here, after = scan[..., :-2], scan[..., 1:-1], scan[..., 2:]
    is_dip = (here <= np.minimum(before, after)) & (here < _DIP * np.maximum(before, after))
    which, places, steps = np.nonzero(is_dip & (is_dip.cumsum(axis=-1) <= _MOST_DIPS))

    low, high, dips = _SCANNED[steps], _SCANNED[steps + 2], np.arange(len(steps))
    for _ in range(_CLOSINGS):
        densities = np.linspace(low, high, _SAMPLES, axis=1)
        least = sizes(densities, places[:, None])[which, dips].argmin(axis=1).clip(1, _SAMPLES - 2)
        low, high = densities[dips, least - 1], densities[dips, least + 1]
    return (low + high) / 2, places
