"""Multiplying out a formula that is quadratic in u, into products of two amplitudes or momenta."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from gpfem.problem.formulas.formula import Amplitude, Density, Formula, Variable, applied
from gpfem.problem.formulas.operations import FUNCTIONS, Operation, comparison_chain
from gpfem.problem.terms.term import AXES, Product

# Beyond this many monomials a formula is left as it is: nested products multiply their number.
_MOST_MONOMIALS = 2000


class _Monomial(NamedTuple):
    """factor × conj(left) × right, where None stands for 1."""

    factor: Formula | None = None
    """A real function of position and time."""
    left: Amplitude | None = None
    right: Amplitude | None = None


type _Polynomial = dict[_Monomial, complex]


@dataclass(frozen=True)
class _Modulus:
    """The absolute value of a polynomial, which becomes one again when it is squared."""

    of: _Polynomial


type _Value = Formula | _Polynomial | _Modulus
"""A part of a formula. It stays a `Formula` while it does not depend on u."""


class _NotQuadratic(Exception):
    pass


def as_products(
    formula: Formula, dimension: int, name_of: Callable[[Formula], str]
) -> tuple[Product, ...] | None:
    """The real part of a formula as a sum of products, or None if it is not such a sum.

    `name_of` makes a field of a function of position and time, and returns its name.
    """
    try:
        polynomial = _as_polynomial(formula.fold(_leaf, _combine))
    except _NotQuadratic:
        return None
    weights: dict[tuple[Formula | None, Amplitude, Amplitude], complex] = {}
    for (factor, left, right), weight in polynomial.items():
        if not weight:
            continue
        if left is None or right is None:
            return None
        # The real part is the same for a monomial and for its conjugate, so keep one of the two.
        if _order(left) > _order(right):
            left, right, weight = right, left, weight.conjugate()
        if left == right:
            weight = weight.real
        weights[factor, left, right] = weights.get((factor, left, right), 0) + weight
    return tuple(
        Product(complex(weight * scale), name, left, right)
        for (factor, left, right), weight in weights.items()
        if weight
        for name, scale in _named(factor, right.axis is not None, dimension, name_of).items()
        if scale
    )


def _order(amplitude: Amplitude) -> tuple[int, int]:
    """Sorts the amplitudes before the momenta."""
    return -1 if amplitude.axis is None else amplitude.axis, amplitude.component


def _named(
    factor: Formula | None, has_momentum: bool, dimension: int, name_of: Callable[[Formula], str]
) -> dict[str | None, float]:
    """A factor as a sum of multiples of 1, of coordinates, or of a field.

    Beside a momentum, the quadrature of the kinetic energy is exact for a coordinate too. So a
    uniform rotation, in any gauge, needs no field.
    """
    if factor is None:
        return {None: 1.0}
    if not has_momentum or not _is_affine(factor):
        return {name_of(factor): 1.0}
    at_origin, *at_units = factor(np.vstack([np.zeros(dimension), np.eye(dimension)])).tolist()
    slopes = zip(AXES, np.subtract(at_units, at_origin).tolist(), strict=False)
    return {None: at_origin, **dict(slopes)}


def _is_affine(factor: Formula) -> bool:
    """Whether it is a polynomial of degree 1 in x, y and z."""

    def of_leaf(leaf: np.number | str) -> float:
        if isinstance(leaf, np.number):
            return 0
        return 1 if leaf in AXES else np.inf

    def of_operation(operation: Operation, degrees: list[float]) -> float:
        if operation.name in ("+", "-", "negation", "conj", "real", "imag"):
            return max(degrees)
        if operation.name == "*" or (operation.name == "/" and degrees[1] == 0):
            return sum(degrees)
        return np.inf

    return factor.fold(of_leaf, of_operation) <= 1


def _leaf(leaf: np.number | Variable) -> _Value:
    if isinstance(leaf, Amplitude):
        return {_Monomial(right=leaf): 1}
    if isinstance(leaf, Density):
        return {_Monomial(None, Amplitude(leaf.component), Amplitude(leaf.component)): 1}
    return Formula.of(leaf)


def _combine(operation: Operation, operands: list[_Value]) -> _Value:
    formulas = [operand for operand in operands if isinstance(operand, Formula)]
    if len(formulas) == len(operands):
        return applied(operation, *formulas)
    match operation.name, operands:
        case "+", [a, b]:
            return _sum(a, b)
        case "-", [a, b]:
            return _sum(a, _product(Formula.of(-1), b))
        case "negation", [a]:
            return _product(Formula.of(-1), a)
        case "*", [a, b]:
            return _product(a, b)
        case "/", [a, Formula() as divisor]:
            return _product(a, Formula.of(1) / divisor)
        case "conj", [a]:
            return _conjugate(a)
        case "real", [a]:
            return _product(Formula.of(0.5), _sum(a, _conjugate(a)))
        case "imag", [a]:
            return _combine(FUNCTIONS["real"], [_product(Formula.of(-1j), a)])
        case "abs", [a]:
            return _Modulus(_as_polynomial(a))
        case "^", [a, Formula(number=1)]:
            return a
        case "^", [a, Formula(number=2)]:
            return _product(a, a)
        case "where", [Formula() as condition, a, b]:
            holds, fails = indicators(condition)
            return _sum(_product(holds, a), _product(fails, b))
    raise _NotQuadratic


def indicators(condition: Formula) -> tuple[Formula, Formula]:
    """The functions that are 1 where a condition holds, and 1 where it fails; else 0."""
    holds = applied(comparison_chain(["!="]), condition, Formula.of(0))
    return holds, Formula.of(1) - holds


def _as_polynomial(value: _Value) -> _Polynomial:
    if isinstance(value, _Modulus):
        raise _NotQuadratic
    if not isinstance(value, Formula):
        return value
    if value.number is not None:
        return {_Monomial(): complex(value.number)} if value.number else {}
    if not value.is_complex:
        return {_Monomial(value): 1}
    real, imaginary = (applied(FUNCTIONS[part], value) for part in ("real", "imag"))
    return {_Monomial(real): 1, _Monomial(imaginary): 1j}


def _sum(first: _Value, second: _Value) -> _Polynomial:
    total = dict(_as_polynomial(first))
    for monomial, weight in _as_polynomial(second).items():
        total[monomial] = total.get(monomial, 0) + weight
    return total


def _conjugate(value: _Value) -> _Polynomial:
    return {
        _Monomial(factor, right, left): weight.conjugate()
        for (factor, left, right), weight in _as_polynomial(value).items()
    }


def _product(first: _Value, second: _Value) -> _Polynomial:
    if isinstance(first, _Modulus) and first == second:
        return _product(_conjugate(first.of), first.of)
    left, right = _as_polynomial(first), _as_polynomial(second)
    if len(left) * len(right) > _MOST_MONOMIALS:
        raise _NotQuadratic
    total: _Polynomial = {}
    for a, b in product(left, right):
        if (a.left and b.left) or (a.right and b.right):
            raise _NotQuadratic
        factor = a.factor * b.factor if a.factor and b.factor else a.factor or b.factor
        monomial = _Monomial(factor, a.left or b.left, a.right or b.right)
        total[monomial] = total.get(monomial, 0) + left[a] * right[b]
    return total
