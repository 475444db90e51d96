"""A parsed formula: steps for a stack machine, which can run on arrays or on any other algebra."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpfem.problem.formulas.operations import POWER, PRODUCTS, SUMS, Operation


@dataclass(frozen=True)
class Amplitude:
    """The variable uⱼ, or with an `axis` its momentum −i ∂uⱼ/∂x along that axis."""

    component: int
    axis: int | None = None


@dataclass(frozen=True)
class Density:
    """The variable |uⱼ|²."""

    component: int


type Variable = str | Amplitude | Density
"""A name stands for a real function of position and time, such as a coordinate."""


@dataclass(frozen=True)
class Call:
    """An operation on so many values from the top of the stack."""

    operation: Operation
    count: int


type Step = np.number | Variable | Call
"""A number or a variable is pushed on the stack."""


@dataclass(frozen=True)
class Formula:
    """Its constant parts are already worked out."""

    steps: tuple[Step, ...]
    is_complex: bool = False

    @staticmethod
    def of(value: complex | np.number | Variable) -> "Formula":
        """The formula that is one number or one variable."""
        if isinstance(value, str | Amplitude | Density):
            return Formula((value,), is_complex=isinstance(value, Amplitude))
        if np.iscomplexobj(value):
            return Formula((np.complex128(value),), is_complex=True)
        return Formula((np.float64(np.real(value)),))

    @property
    def variables(self) -> set[Variable]:
        return {step for step in self.steps if isinstance(step, str | Amplitude | Density)}

    @property
    def names(self) -> set[str]:
        """The variables that are functions of position and time."""
        return {step for step in self.steps if isinstance(step, str)}

    @property
    def amplitudes(self) -> set[Amplitude]:
        return {step for step in self.steps if isinstance(step, Amplitude)}

    @property
    def depends_on_state(self) -> bool:
        return self.variables != self.names

    @property
    def number(self) -> np.number | None:
        """Its value, if it is a constant."""
        last = self.steps[-1]
        return last if isinstance(last, np.number) else None

    @property
    def smooth(self) -> bool:
        """Whether it is free of the operations that make jumps or kinks, except in t alone."""

        def of_leaf(leaf: np.number | Variable) -> tuple[bool, bool]:
            """Whether it is smooth, and whether it varies with more than t."""
            return True, not isinstance(leaf, np.number) and leaf != "t"

        def combine(operation: Operation, parts: list[tuple[bool, bool]]) -> tuple[bool, bool]:
            are_smooth, vary = zip(*parts, strict=True)
            # Only its condition makes a `where` jump.
            deciding = vary[:1] if operation.name == "where" else vary
            return all(are_smooth) and (operation.smooth or not any(deciding)), any(vary)

        return self.fold(of_leaf, combine)[0]

    def fold[Value](
        self,
        leaf: Callable[[Any], Value],
        combine: Callable[[Operation, list[Value]], Value],
    ) -> Value:
        """Run the steps: `leaf` gives a number or variable its value, and `combine` the rest."""
        stack: list[Value] = []
        for step in self.steps:
            if isinstance(step, Call):
                stack[-step.count :] = [combine(step.operation, stack[-step.count :])]
            else:
                stack.append(leaf(step))
        return stack.pop()

    def evaluate(self, value_of: Callable[[Any], Any]) -> Any:
        """Its value from those of its variables, with nan or inf where there is none."""
        with np.errstate(all="ignore"):
            return self.fold(
                lambda leaf: leaf if isinstance(leaf, np.number) else value_of(leaf),
                lambda operation, operands: operation.apply(*operands),
            )

    def __call__(self, points: np.ndarray, time: float | np.ndarray = 0.0) -> np.ndarray:
        """The values of a function of position at points of shape (n, dimension)."""
        values = self.evaluate(lambda name: coordinate(name, points, time))
        return np.full(len(points), values)

    def substituted(self, replacements: Mapping[Any, "Formula"]) -> "Formula":
        """With a formula in place of each of these variables."""
        return self.fold(
            lambda leaf: replacements.get(leaf, Formula.of(leaf)),
            lambda operation, operands: applied(operation, *operands),
        )

    def __add__(self, other: "Formula | float") -> "Formula":
        return applied(SUMS["+"], self, as_formula(other))

    def __radd__(self, other: float) -> "Formula":
        return applied(SUMS["+"], as_formula(other), self)

    def __sub__(self, other: "Formula | float") -> "Formula":
        return applied(SUMS["-"], self, as_formula(other))

    def __rsub__(self, other: float) -> "Formula":
        return applied(SUMS["-"], as_formula(other), self)

    def __mul__(self, other: "Formula | float") -> "Formula":
        return applied(PRODUCTS["*"], self, as_formula(other))

    def __rmul__(self, other: float) -> "Formula":
        return applied(PRODUCTS["*"], as_formula(other), self)

    def __truediv__(self, other: "Formula | float") -> "Formula":
        return applied(PRODUCTS["/"], self, as_formula(other))

    def __rtruediv__(self, other: float) -> "Formula":
        return applied(PRODUCTS["/"], as_formula(other), self)

    def __pow__(self, exponent: float) -> "Formula":
        return applied(POWER, self, as_formula(exponent))


def as_formula(value: Formula | float) -> Formula:
    return value if isinstance(value, Formula) else Formula.of(value)


def applied(operation: Operation, *operands: Formula) -> Formula:
    """The formula of an operation on others, worked out if they are all constants."""
    steps = [step for operand in operands for step in operand.steps]
    is_complex = any(operand.is_complex for operand in operands) and not operation.gives_real
    formula = Formula((*steps, Call(operation, len(operands))), is_complex)
    if all(operand.number is not None for operand in operands):
        return Formula((np.ravel(formula.evaluate(np.asarray))[0],), is_complex)
    return formula


def coordinate(name: str, points: np.ndarray, time: float | np.ndarray = 0.0) -> np.ndarray:
    """The values of x, y, z, r or t at points whose last axis runs over the coordinates."""
    if name == "t":
        return np.array(time)
    if name == "r":
        # NumPy's own norm is slow along so short an axis.
        return np.sqrt(sum(x * x for x in np.moveaxis(points, -1, 0)))
    return points[..., "xyz".index(name)]
