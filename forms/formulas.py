"""A local density in UFL. Each value is a pair: its real and its imaginary part."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.classes import Variable as Symbol
from ufl.core.expr import Expr

from gpfem.problem.formulas.formula import Amplitude, Density, Formula, Variable
from gpfem.problem.formulas.operations import Operation
from gpfem.problem.terms.term import NEVER_ZERO

# Beyond this, tanh and sech are constant to round-off, while UFL's derivatives of them overflow.
_SATURATED = 40.0

_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "sin": ufl.sin,
    "cos": ufl.cos,
    "tan": ufl.tan,
    "exp": ufl.exp,
    "log": ufl.ln,
    "sqrt": ufl.sqrt,
    "sinh": ufl.sinh,
    "cosh": ufl.cosh,
    "tanh": lambda a: ufl.tanh(_clipped(a)),
    "sech": lambda a: 1 / ufl.cosh(_clipped(a)),
    "erf": ufl.erf,
    "sign": ufl.sign,
    "atan2": ufl.atan2,
    "min": lambda *values: reduce(ufl.min_value, values),
    "max": lambda *values: reduce(ufl.max_value, values),
}
_COMPARISONS = {"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne}


class _Pair(NamedTuple):
    real: Any
    imaginary: Any = 0
    """UFL drops products with the number 0, so a real value costs no more than it should."""
    literal: float | None = None
    """The value of a real number, which an exponent keeps in place of a constant."""


def density_in_ufl(
    formula: Formula,
    number: Callable[[float], Expr],
    field: Callable[[str], Expr],
    rho: Sequence[Expr],
    u: Sequence[Expr] = (),
) -> Expr:
    """The formula's real part, in the densities `rho` and the real and imaginary parts `u`."""

    def leaf(leaf: np.number | Variable) -> _Pair:
        if isinstance(leaf, Density):
            return _Pair(rho[leaf.component])
        if isinstance(leaf, Amplitude):
            return _Pair(u[2 * leaf.component], u[2 * leaf.component + 1])
        if isinstance(leaf, str):
            return _Pair(field(leaf))
        real, imaginary = float(leaf.real), float(leaf.imag)
        if imaginary:
            return _Pair(number(real), number(imaginary))
        return _Pair(number(real), literal=real)

    return formula.fold(leaf, _combine).real


def _combine(operation: Operation, operands: list[_Pair]) -> _Pair:
    match operation.name, operands:
        case "+", [a, b]:
            return _Pair(a.real + b.real, a.imaginary + b.imaginary)
        case "-", [a, b]:
            return _Pair(a.real - b.real, a.imaginary - b.imaginary)
        case "negation", [a]:
            return _Pair(-a.real, -a.imaginary)
        case "*", [a, b]:
            return _times(a, b)
        case "/", [a, b]:
            return _quotient(a, b)
        case "^", [a, b]:
            return _power(a, b)
        case "conj", [a]:
            return _Pair(a.real, -a.imaginary)
        case "real", [a]:
            return _Pair(a.real)
        case "imag", [a]:
            return _Pair(a.imaginary)
        case "abs", [a]:
            return _Pair(abs(a.real) if _is_real(a) else ufl.sqrt(_squared_size(a)))
        case "where", [condition, a, b]:
            holds = ufl.ne(condition.real, 0)
            return _Pair(*(ufl.conditional(holds, a[k], b[k]) for k in (0, 1)))
    reals = [operand.real for operand in operands]
    if operation.name in _FUNCTIONS:
        return _Pair(_FUNCTIONS[operation.name](*reals))
    # What is left is a chain of comparisons, whose name lists its signs.
    links = zip(operation.name.split(), reals, reals[1:], strict=False)
    holds = reduce(ufl.And, (_COMPARISONS[sign](left, right) for sign, left, right in links))
    return _Pair(ufl.conditional(holds, 1.0, 0.0))


def _is_real(a: _Pair) -> bool:
    return isinstance(ufl.as_ufl(a.imaginary), ufl.classes.Zero)


def _squared_size(a: _Pair) -> Expr:
    return a.real * a.real + a.imaginary * a.imaginary + NEVER_ZERO


def _times(a: _Pair, b: _Pair) -> _Pair:
    return _Pair(
        a.real * b.real - a.imaginary * b.imaginary, a.real * b.imaginary + a.imaginary * b.real
    )


def _quotient(a: _Pair, b: _Pair) -> _Pair:
    if _is_real(b):
        return _Pair(a.real / b.real, a.imaginary / b.real)
    return _quotient(_times(a, _Pair(b.real, -b.imaginary)), _Pair(_squared_size(b)))


def _power(base: _Pair, exponent: _Pair) -> _Pair:
    """A complex base has a whole exponent, since any other is refused as input."""
    if exponent.literal is None:
        return _Pair(base.real**exponent.real)
    if _is_real(base):
        # Where max(a, 0) is 0, a fractional power's derivatives would be 0 times infinity.
        may_vanish = not exponent.literal.is_integer() and not isinstance(base.real, Symbol)
        return _Pair((base.real + NEVER_ZERO if may_vanish else base.real) ** exponent.literal)
    power = reduce(_times, [base] * abs(int(exponent.literal)), _Pair(1.0))
    return power if exponent.literal >= 0 else _quotient(_Pair(1.0), power)


def _clipped(a: Expr) -> Expr:
    return ufl.max_value(-_SATURATED, ufl.min_value(a, _SATURATED))
