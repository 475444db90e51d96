"""Evaluating a UFL integrand on NumPy arrays of quadrature points, many cells at once.

An integrand is linear in its arguments, so its value is a sum of terms

    factor(x) × (a slot of the test function) × (a slot of the trial function),

where a slot is one component's value or one of its derivatives on the reference cell.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Indexed, Product, RealValue, Sum, Zero
from ufl.core.expr import Expr


class Slot(NamedTuple):
    argument: int
    """0 for the test function, 1 for the trial function."""
    component: int
    derivative: int
    """0 for the value, k + 1 for the derivative along reference axis k."""


type Terms = dict[tuple[Slot, ...], Any]
"""Each term's factor: a number, or an array that broadcasts to [cell, point]."""


class Leaf(NamedTuple):
    """One component of a terminal, or its derivative along a physical axis."""

    terminal: Expr
    component: int
    axis: int | None


class Integrands:
    """Polynomial integrands, flattened into one list of steps that shares their common parts."""

    def __init__(self, integrands: Sequence[Expr]) -> None:
        self._steps: list[tuple[str, Any]] = []
        self._places: dict[Expr, int] = {}
        self._outputs = [
            self._record(expand_indices(remove_complex_nodes(expand_derivatives(integrand))))
            for integrand in integrands
        ]

    def _record(self, node: Expr) -> int:
        if node not in self._places:
            self._steps.append(self._step(node))
            self._places[node] = len(self._steps) - 1
        return self._places[node]

    def _step(self, node: Expr) -> tuple[str, Any]:
        if isinstance(node, Sum | Product):
            kind = "sum" if isinstance(node, Sum) else "product"
            return kind, [self._record(operand) for operand in node.ufl_operands]
        if isinstance(node, RealValue | Zero):
            return "number", float(node)
        if node._ufl_is_terminal_:
            return "leaf", Leaf(node, 0, None)
        if isinstance(node, Indexed):
            tensor, indices = node.ufl_operands[0], [int(k) for k in node.ufl_operands[1]]
            if isinstance(tensor, ufl.classes.Grad):
                return "leaf", Leaf(tensor.ufl_operands[0], indices[0], indices[1])
            return "leaf", Leaf(tensor, indices[0], None)
        raise NotImplementedError(f"{type(node).__name__} in a tabulated form")

    def evaluate(self, leaf: Callable[[Leaf], Terms]) -> list[Terms]:
        values: list[Terms] = []
        for kind, operands in self._steps:
            if kind == "leaf":
                values.append(leaf(operands))
            elif kind == "number":
                values.append({(): operands})
            else:
                combine = _add if kind == "sum" else _multiply
                values.append(combine(values[operands[0]], values[operands[1]]))
        return [values[place] for place in self._outputs]


def _add(left: Terms, right: Terms) -> Terms:
    shared = {slots: left[slots] + right[slots] for slots in left if slots in right}
    return left | right | shared


def _multiply(left: Terms, right: Terms) -> Terms:
    # Linearity puts each argument on one side only, so no two products have the same slots.
    return {
        tuple(sorted(slots + others)): _times(a, b)
        for slots, a in left.items()
        for others, b in right.items()
    }


def _times(a: Any, b: Any) -> Any:
    if isinstance(a, float) and a == 1:
        return b
    return a if isinstance(b, float) and b == 1 else a * b
