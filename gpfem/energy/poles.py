"""Whether the energy density falls to −∞ at a finite n, as log(1 − n) and −1/(1 − n) do.

A formula has a pole only where some part of it, such as a denominator, passes through 0. So the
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
# So many halvings take a step of the scan down to round-off.
_HALVINGS = 46
# The relative distances from a zero at which the whole is looked at. Nearer, 0/0 would be noise.
_DISTANCES = np.array([1e-5, 1e-7, 1e-9])
# Over those two stretches a logarithm falls alike, and a bounded density less than this as much.
_STEADY = 0.9
# A fall that is well above round-off, even if summands of 1e6 cancel.
_NOISE = 1e-8

type _Parts = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From densities, and the numbers of the points, to a formula's parts along a new first axis."""


@np.errstate(all="ignore")
def has_pole(equation: Equation, points: np.ndarray) -> bool:
    """Whether it does so at any of these points, for one component alone or for all together."""
    formulas = [term.local for term in equation.terms if term.local and not term.is_built_in]
    if not formulas:
        return False
    whole = reduce(add, formulas)
    fields = {name: equation.probed(name, points) for name in whole.names}
    for shares in *np.eye(equation.components), equation.fractions:
        parts = _parts_of(whole, shares, fields)
        zeros, places = _first_zeros(parts, len(points))
        for side in -1, 1:
            far, near, nearest = parts(np.outer(1 + side * _DISTANCES, zeros), places)[-1]
            falls = near < far - _NOISE * (1 + np.abs(far))
            keeps_falling = nearest - near < _STEADY * (near - far)
            if np.any(falls & keeps_falling):
                return True
    return False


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


def _first_zeros(parts: _Parts, point_count: int) -> tuple[np.ndarray, np.ndarray]:
    """The least density at which each part changes sign at each point, and that point's number."""
    signs = np.sign(parts(_SCANNED, np.arange(point_count)[:, None]))
    changes = signs[..., :-1] * signs[..., 1:] < 0
    which, places = np.nonzero(changes.any(axis=-1))
    steps = changes[which, places].argmax(axis=-1)
    low, high, sign_at_low = _SCANNED[steps], _SCANNED[steps + 1], signs[which, places, steps]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_below = np.sign(parts(middle, places)[which, np.arange(len(which))]) == sign_at_low
        low, high = np.where(is_below, [middle, high], [low, middle])
    return low, places
