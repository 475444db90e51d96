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

from gpfem.problem.equation import Equation
from gpfem.problem.formulas.formula import Amplitude, Formula
from gpfem.problem.formulas.operations import Operation
from gpfem.problem.terms.term import value_of

# The densities at which the parts are scanned, 6% apart.
_SCANNED = np.geomspace(1e-8, 1e8, 640)
# The sample nearest to a zero has at most half the size of one of its neighbours. This leaves room.
_DIP = 0.6
# Only the first few dips of a part are followed, since sin(n) has hundreds.
_MOST_DIPS = 4
# Each closing in shrinks an interval of so many samples tenfold, and so many reach 1e-9.
_SAMPLES = 21
_CLOSINGS = 8
# The relative distances from a zero at which the whole is looked at. Nearer, 0/0 would be noise.
_DISTANCES = np.array([1e-1, 1e-3, 1e-4, 1e-5, 1e-6])
# A logarithm falls equally over each tenfold approach. With a bounded density each fall is less
# than this part of the one before.
_STEADY = 0.9
# Relative to the density, a fall that is above the round-off of a 0/0 such as (1 − cos s)/s².
_NOISE = 1e-5

type _Parts = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From densities, and the numbers of the points, to a formula's parts along a new first axis."""


@np.errstate(all="ignore")
def has_pole(equation: Equation, points: np.ndarray) -> bool:
    """Whether there is one at any of these points, for one component alone or all together."""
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
            if _falls_without_end(wholes[0], wholes[1:]).any():
                return True
    return False


def _falls_without_end(outside: np.ndarray, approach: np.ndarray) -> np.ndarray:
    """From the values at the first of the `_DISTANCES`, and those at the others."""
    first, second, third = np.diff(approach, axis=0)
    falls = second < -_NOISE * (1 + np.abs(approach[0]))
    is_steady = (second < _STEADY * first) & (third < _STEADY * second)
    overflows = np.isfinite(outside) & np.isneginf(approach[-1])
    return (falls & is_steady) | overflows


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
    """The densities at which a part seems to vanish or blow up, and the number of each's point."""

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
