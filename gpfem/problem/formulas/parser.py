"""Formulas, parsed into steps for a stack of arrays. No text ever reaches Python's compiler.

comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum        = product {("+" | "-") product}
product    = factor {("*" | "/") factor}
factor     = ("+" | "-") factor | atom [("^" | "**") factor]
atom       = number | name | name "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.formulas.operations import (
    COMPARISONS,
    FUNCTIONS,
    NEGATION,
    POWER,
    PRODUCTS,
    SUMS,
    Operation,
    comparison_chain,
)
from gpfem.problem.text.typography import plain_mathematics
from gpfem.problem.text.wording import choices, shown, suggestion

MAX_LENGTH = 4000
MAX_NESTING = 50
VARIABLES = ("x", "y", "z", "r")
BUILT_IN_NAMES = (*VARIABLES, "pi", "i", *FUNCTIONS)

NAME = re.compile(r"[^\W\d]\w*")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")

type _Step = np.number | str | tuple[Operation, int]
"""Push a constant, push a variable, or apply an operation to so many values from the stack."""


@dataclass(frozen=True)
class Formula:
    """A function of position. Its constant parts are already worked out."""

    steps: tuple[_Step, ...]
    is_complex: bool = False

    @property
    def variables(self) -> set[str]:
        return {step for step in self.steps if isinstance(step, str)}

    @property
    def smooth(self) -> bool:
        return all(step[0].smooth for step in self.steps if isinstance(step, tuple))

    def __call__(self, points: np.ndarray, time: float | np.ndarray = 0.0) -> np.ndarray:
        """The values at points of shape (n, dimension), with nan or inf where there is none."""
        coordinates = dict(zip("xyz", points.T, strict=False), t=np.array(time))
        if "r" in self.variables:
            coordinates["r"] = np.linalg.norm(points, axis=1)
        return np.full(len(points), _run(self.steps, coordinates))


def parse_formula(
    key: str,
    text: str,
    parameters: Mapping[str, float],
    *,
    allow_complex: bool = False,
    allow_time: bool = False,
) -> Formula:
    """Parses the value of a key. Errors start with `key`."""
    text = plain_mathematics(text)
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key}: a formula may have at most {MAX_LENGTH} characters.")
    return _Parser(key, text, parameters, allow_complex, allow_time).formula()


def names_in(text: str) -> set[str]:
    """The names in a formula, whether or not it is valid."""
    return {token for token in _TOKEN.findall(plain_mathematics(text)) if NAME.match(token)}


def _run(steps: tuple[_Step, ...], coordinates: Mapping[str, np.ndarray]) -> Any:
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for step in steps:
            if isinstance(step, tuple):
                operation, count = step
                stack[-count:] = [operation.apply(*stack[-count:])]
            else:
                stack.append(coordinates[step] if isinstance(step, str) else step)
    return stack.pop()


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(
        self,
        key: str,
        text: str,
        parameters: Mapping[str, float],
        allow_complex: bool,
        allow_time: bool,
    ) -> None:
        self.key = key
        self.text = text
        self.parameters = parameters
        self.allow_complex = allow_complex
        self.allow_time = allow_time
        self.tokens = list(_TOKEN.finditer(text))
        self.position = 0
        self.nesting = 0

    def formula(self) -> Formula:
        formula = self.comparison()
        self.expect("")
        return formula

    def comparison(self) -> Formula:
        operands, signs = [self.sum()], []
        while self.upcoming in COMPARISONS:
            signs.append(self.take())
            operands.append(self.sum())
        return self.apply(signs[0], comparison_chain(signs), *operands) if signs else operands[0]

    def sum(self) -> Formula:
        return self.chain(SUMS, self.product)

    def product(self) -> Formula:
        return self.chain(PRODUCTS, self.factor)

    def chain(self, operations: Mapping[str, Operation], operand: Callable[[], Formula]) -> Formula:
        left = operand()
        while self.upcoming in operations:
            sign = self.take()
            left = self.apply(sign, operations[sign], left, operand())
        return left

    def factor(self) -> Formula:
        # Every recursion of the grammar passes through here.
        if self.nesting > MAX_NESTING:
            raise self.error(f"a formula may be nested at most {MAX_NESTING} levels deep.")
        self.nesting += 1
        if self.upcoming in SUMS:
            sign, factor = self.take(), self.factor()
            if sign == "-":
                factor = self.apply(sign, NEGATION, factor)
        else:
            factor = self.atom()
            if self.upcoming in ("^", "**"):
                factor = self.apply(self.take(), POWER, factor, self.factor())
        self.nesting -= 1
        return factor

    def atom(self) -> Formula:
        if NUMBER.match(self.upcoming):
            return Formula((np.float64(self.take()),))
        if NAME.match(self.upcoming):
            name = self.take()
            is_call = self.upcoming == "(" and name not in (*VARIABLES, "pi", *self.parameters)
            return self.call(name) if is_call else self.named_value(name)
        if self.upcoming != "(":
            raise self.unexpected("a number, a name or '('")
        self.take()
        inside = self.comparison()
        self.expect(")")
        return inside

    def call(self, name: str) -> Formula:
        function = FUNCTIONS.get(name.lower())
        if function is None:
            raise self.error(f"unknown function {shown(name)}.{choices(name, FUNCTIONS)}")
        self.take()
        arguments = [self.comparison()]
        while self.upcoming == ",":
            self.take()
            arguments.append(self.comparison())
        self.expect(")")
        if len(arguments) != (function.arguments or max(2, len(arguments))):
            wanted = {1: "1 argument", None: "2 or more arguments"}.get(
                function.arguments, f"{function.arguments} arguments"
            )
            raise self.error(f"{name} takes {wanted}, not {len(arguments)}.")
        return self.apply(name, function, *arguments)

    def named_value(self, name: str) -> Formula:
        if name in VARIABLES:
            return Formula((name,))
        if name in self.parameters:
            return Formula((np.float64(self.parameters[name]),))
        if name == "t" and self.allow_time:
            return Formula((name,))
        if name.lower() == "pi":
            return Formula((np.float64(np.pi),))
        if name == "i":
            if not self.allow_complex:
                raise self.error("must be real. Only solver.initial and an imprint may use i.")
            return Formula((np.complex128(1j),), is_complex=True)
        if name.lower() in FUNCTIONS:
            raise self.error(f"{name} is a function: write {name}(...).")
        hint = suggestion(name, (*VARIABLES, "pi", *self.parameters))
        hint = " Only the potential of `gpfem evolve` has a time." if name == "t" else hint
        raise self.error(f"unknown name {shown(name)}.{hint} Constants go under [parameters].")

    def apply(self, name: str, operation: Operation, *operands: Formula) -> Formula:
        is_complex = any(operand.is_complex for operand in operands)
        if is_complex and not operation.takes_complex:
            raise self.error(f"'{name}' needs real values, but gets a complex one.")
        steps = (*sum((operand.steps for operand in operands), ()), (operation, len(operands)))
        if all(isinstance(operand.steps[-1], np.number) for operand in operands):
            steps = (np.ravel(_run(steps, {}))[0],)
        return Formula(steps, is_complex and operation is not FUNCTIONS["abs"])

    @property
    def upcoming(self) -> str:
        """The next token, or nothing at the end."""
        return self.tokens[self.position][0] if self.position < len(self.tokens) else ""

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][0]

    def expect(self, token: str) -> None:
        if self.upcoming == "(" or NAME.match(self.upcoming) or NUMBER.match(self.upcoming):
            raise self.unexpected("an operator such as '*'")
        if self.upcoming != token:
            raise self.unexpected(f"'{token}'" if token else "an operator")
        self.position += 1

    def unexpected(self, wanted: str) -> InputError:
        if not self.upcoming:
            return self.error(f"the formula {shown(self.text)} ends where {wanted} should follow.")
        column = self.tokens[self.position].start() + 1
        hint = " Write numbers with a decimal point." if self.upcoming == "," else ""
        return self.error(
            f"expected {wanted}, not {shown(self.upcoming)}, "
            f"at character {column} of {shown(self.text)}.{hint}"
        )

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.key}: {cause}")
