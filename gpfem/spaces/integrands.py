"""Evaluating UFL integrands on NumPy arrays of quadrature points.

An integrand is linear in its arguments, so its value is an expansion: a sum of

    factor(x) × (a slot of the test function) × (a slot of the trial function),

where a slot is one real component's value or one of its derivatives.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from gpfem.problem.formulas.operations import FUNCTIONS

# Powers up to this are taken as products. Each further factor costs one more pass over the array.
_HIGHEST_MULTIPLIED_POWER = 4


class Slot(NamedTuple):
    """One real component of the test or the trial function: its value, or one derivative."""

    argument: int
    """0 for the test function, 1 for the trial function."""
    component: int
    derivative: int
    """0 for the value, k + 1 for the derivative along axis k."""


type Expansion = dict[tuple[Slot, ...], Any]
"""Each factor is a number, or an array that broadcasts over the points."""


class Leaf(NamedTuple):
    """One entry of a terminal, counted flat, or its derivative along a physical axis."""

    terminal: Expr
    component: int
    axis: int | None


class Integrands:
    """Integrands flattened into one list of steps that shares their common parts."""

    def __init__(self, integrands: Sequence[Expr]) -> None:
        self._steps: list[tuple[Leaf | Callable[..., Expansion], list[int]]] = []
        self._places: dict[Expr, int] = {}
        self._outputs = list(map(self._record, integrands))
        last_use = {place: k for k, (_, places) in enumerate(self._steps) for place in places}
        # For each step, the values that no later one needs. Dropping them keeps arrays in cache.
        self._spent = [
            [place for place in set(places) if last_use[place] == k and place not in self._outputs]
            for k, (_, places) in enumerate(self._steps)
        ]

    # The caller notices a result that is not finite. Such a value in an unused branch is no fault.
    @np.errstate(all="ignore")
    def evaluate(self, leaf: Callable[[Leaf], Expansion]) -> list[Expansion]:
        """The value of each integrand, from those of the leaves."""
        values: dict[int, Expansion] = {}
        for k, ((action, places), spent) in enumerate(zip(self._steps, self._spent, strict=True)):
            operands = [values[place] for place in places]
            values[k] = leaf(action) if isinstance(action, Leaf) else action(*operands)
            for place in spent:
                del values[place]
        return [values[place] for place in self._outputs]

    def _record(self, node: Expr) -> int:
        """Add the steps for a node that are not there yet, and return the place of its value."""
        if isinstance(node, classes.Variable):
            return self._record(node.expression())
        if node not in self._places:
            if _needs_expanding(node):
                expanded = expand_indices(remove_complex_nodes(expand_derivatives(node)))
                self._places[node] = self._record(expanded)
            else:
                self._places[node] = self._add_step(node)
        return self._places[node]

    def _add_step(self, node: Expr) -> int:
        action = _action(node)
        places = [] if isinstance(action, Leaf) else list(map(self._record, node.ufl_operands))
        self._steps.append((action, places))
        return len(self._steps) - 1


def by_rule(forms: Sequence[classes.Form]) -> list[tuple[int, list[int], Integrands]]:
    """For each quadrature degree, which forms use it, and their integrands."""
    by_degree: dict[int, dict[int, Expr]] = {}
    for index, form in enumerate(forms):
        for integral in form.integrals():
            integrands = by_degree.setdefault(integral.metadata()["quadrature_degree"], {})
            integrands[index] = integrands.get(index, 0) + integral.integrand()
    return [(n, list(some), Integrands(list(some.values()))) for n, some in by_degree.items()]


def _add(left: Expansion, right: Expansion) -> Expansion:
    shared = {slots: left[slots] + right[slots] for slots in left if slots in right}
    return left | right | shared


def _multiply(left: Expansion, right: Expansion) -> Expansion:
    """The product of two expansions, multiplied out."""
    # Linearity puts each argument on one side only, so no two products have the same slots.
    return {
        tuple(sorted(slots + others)): _times(a, b)
        for slots, a in left.items()
        for others, b in right.items()
    }


def _times(a: Any, b: Any) -> Any:
    """a × b, with no pass over an array if the other factor is the number 1."""
    if isinstance(a, float) and a == 1:
        return b
    if isinstance(b, float) and b == 1:
        return a
    return a * b


def _divide(numerator: Expansion, denominator: Expansion) -> Expansion:
    divisor = denominator.get((), 0.0)
    return {slots: _plain(np.divide(factor, divisor)) for slots, factor in numerator.items()}


def _choose(condition: Expansion, then: Expansion, otherwise: Expansion) -> Expansion:
    """UFL's conditional. A slot that one branch lacks has the factor 0 there."""
    return {
        slots: np.where(condition[()], then.get(slots, 0.0), otherwise.get(slots, 0.0))
        for slots in then | otherwise
    }


def _power(base: Any, exponent: Any) -> Any:
    """base^exponent. Small whole and half powers are products, which take a tenth of the time."""
    small_halves = range(1, 2 * _HIGHEST_MULTIPLIED_POWER + 1)
    if not isinstance(exponent, float) or 2 * abs(exponent) not in small_halves:
        return np.power(base, exponent)
    factors = [base] * int(abs(exponent))
    if not exponent.is_integer():
        factors.append(np.sqrt(base))
    product = reduce(np.multiply, factors)
    return product if exponent > 0 else np.divide(1, product)


def _pointwise(function: Callable[..., Any], *operands: Expansion) -> Expansion:
    """A NumPy function of operands that hold no test or trial function."""
    return {(): _plain(function(*(operand.get((), 0.0) for operand in operands)))}


def _plain(value: Any) -> Any:
    """A number of NumPy's as one of Python's, which leaves an array's precision as it is."""
    return value.item() if isinstance(value, np.generic) else value


_LINEAR: dict[type, Callable[..., Expansion]] = {
    classes.Sum: _add,
    classes.Product: _multiply,
    classes.Division: _divide,
    classes.Conditional: _choose,
}
_UNEXPANDED = (
    classes.Derivative,
    classes.IndexSum,
    classes.CompoundTensorOperator,
    classes.Conj,
    classes.Real,
    classes.Imag,
)
# Of UFL's other functions, NumPy has one of the same name.
_POINTWISE: dict[type, Callable[..., Any]] = {
    classes.Power: _power,
    classes.Ln: np.log,
    classes.Erf: FUNCTIONS["erf"].apply,
    classes.Atan2: np.arctan2,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def _needs_expanding(node: Expr) -> bool:
    """Whether UFL must first write a scalar node out. That is slow, so it gets only such nodes."""
    if isinstance(node, classes.Indexed):
        tensor = node.ufl_operands[0]
        if isinstance(tensor, classes.Grad):
            return not isinstance(tensor.ufl_operands[0], classes.FormArgument)
        return not isinstance(tensor, classes.Terminal)
    return isinstance(node, _UNEXPANDED)


def _action(node: Expr) -> Leaf | Callable[..., Expansion]:
    """How a node gets its value: as a leaf, or by a function of its operands' values."""
    kind = type(node)
    if isinstance(node, classes.Zero):
        # An expansion with no summand.
        return dict
    if isinstance(node, classes.RealValue):
        return partial(dict, {(): float(node)})
    if isinstance(node, classes.Terminal):
        return Leaf(node, 0, None)
    if isinstance(node, classes.Indexed):
        terminal = node.ufl_operands[0]
        axis = None
        indices = [int(k) for k in node.ufl_operands[1]]
        if isinstance(terminal, classes.Grad):
            terminal = terminal.ufl_operands[0]
            axis = indices.pop()
        return Leaf(terminal, int(np.ravel_multi_index(indices, terminal.ufl_shape)), axis)
    if kind in _LINEAR:
        return _LINEAR[kind]
    # Most of UFL's functions have NumPy's names: Sin is np.sin.
    function = _POINTWISE.get(kind) or getattr(np, kind.__name__.lower(), None)
    if function:
        return partial(_pointwise, function)
    raise NotImplementedError(f"UFL's {kind.__name__} has no counterpart in NumPy")
