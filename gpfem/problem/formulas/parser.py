"""Formulas, parsed into steps for a stack of arrays. No text ever reaches Python's compiler.

comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum        = product {("+" | "-") product}
product    = factor {("*" | "/") factor}
factor     = ("+" | "-") factor | atom [("^" | "**") factor]
atom       = number | name | name "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from gpfem.errors import InputError
from gpfem.problem.formulas.coefficient import Coefficient
from gpfem.problem.formulas.formula import Amplitude, Density, Formula, applied, as_formula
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
from gpfem.problem.spin import SPIN_DENSITIES
from gpfem.problem.text.typography import plain_mathematics
from gpfem.problem.text.wording import choices, shown, suggestion

MAX_LENGTH = 4000
MAX_NESTING = 50
VARIABLES = ("x", "y", "z", "r")
MOMENTA = ("px", "py", "pz")
RESERVED_NAMES = (
    *VARIABLES,
    *("pi", "i", "sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs", "atan2"),
    *("min", "max", "floor", "where"),
)
"""No parameter may have these names. It may have any other, and then hides the built-in one.

So this list never grows: a problem file that once worked would stop working.
"""

NAME = re.compile(r"[^\W\d]\w*")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_OF_A_COMPONENT = re.compile(r"([nu])([0-9]{0,6})")
_TOKEN = re.compile(rf"{NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")


def parse_formula(
    key: str,
    text: str,
    parameters: Mapping[str, Coefficient],
    *,
    allow_complex: bool = False,
    allow_time: bool = False,
    components: int = 0,
) -> Formula:
    """Parses the value of a key. Errors start with `key`.

    With `components`, the formula is a density, and may use the state of so many components.
    """
    text = plain_mathematics(text)
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key}: a formula may have at most {MAX_LENGTH} characters.")
    return _Parser(key, text, parameters, allow_complex, allow_time, components).formula()


def names_in(text: str) -> set[str]:
    """The names in a formula, whether or not it is valid."""
    return {token for token in _TOKEN.findall(plain_mathematics(text)) if NAME.match(token)}


@dataclass
class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    key: str
    text: str
    parameters: Mapping[str, Coefficient]
    allow_complex: bool
    allow_time: bool
    components: int

    def __post_init__(self) -> None:
        self.tokens = list(_TOKEN.finditer(self.text))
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
            return Formula.of(float(self.take()))
        if NAME.match(self.upcoming):
            name = self.take()
            if self.upcoming != "(":
                return self.named_value(name)
            if self.components and name in MOMENTA:
                return self.momentum(name)
            if name not in FUNCTIONS and self.is_value(name):
                raise self.unexpected("an operator such as '*'")
            return self.call(name)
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

    def momentum(self, name: str) -> Formula:
        self.take()
        argument = self.comparison()
        self.expect(")")
        amplitude = argument.steps[-1]
        if not isinstance(amplitude, Amplitude) or amplitude.axis is not None:
            example = "u" if self.components == 1 else "u1"
            raise self.error(f"{name} takes an amplitude alone, as in {name}({example}).")
        return Formula.of(Amplitude(amplitude.component, MOMENTA.index(name)))

    def is_value(self, name: str) -> bool:
        return name in (*VARIABLES, "pi", *self.parameters) or self.is_of_the_state(name)

    def is_of_the_state(self, name: str) -> bool:
        return self.components > 0 and _OF_A_COMPONENT.fullmatch(name) is not None

    def named_value(self, name: str) -> Formula:
        if name in VARIABLES:
            return Formula.of(name)
        if name in self.parameters:
            return as_formula(self.parameters[name])
        if name == "t" and self.allow_time:
            return Formula.of(name)
        if name.lower() == "pi":
            return Formula.of(math.pi)
        if self.is_of_the_state(name):
            return self.of_the_state(name)
        if name == "i":
            if not self.allow_complex:
                raise self.error("must be real. Only a start, an imprint and a term may use i.")
            return Formula.of(1j)
        if name.lower() in FUNCTIONS or (self.components and name in MOMENTA):
            raise self.error(f"{name} is a function: write {name}(...).")
        if name == "t":
            hint = " Only `gpfem evolve` has a time, in its equation."
        elif name in SPIN_DENSITIES:
            hint = " Only a spinor's [model.terms] and --observe have the spin densities."
        else:
            of_state = ("n", "u", "n1", "u1") if self.components else ()
            hint = suggestion(name, (*VARIABLES, "pi", *of_state, *self.parameters))
        raise self.error(f"unknown name {shown(name)}.{hint} Constants go under [parameters].")

    def of_the_state(self, name: str) -> Formula:
        """n, u, or one component's: n1, u1, n2 and so on."""
        count, letter, number = self.components, name[0], name[1:]
        if name == "n":
            densities = [Formula.of(Density(j)) for j in range(count)]
            return sum(densities[1:], densities[0])
        if name == "u" and count > 1:
            raise self.error(f"u names no one component of this mixture. Write u1 to u{count}.")
        component = int(number or 1) - 1
        if not 0 <= component < count:
            raise self.error(
                f"{name} names a missing component: they count from 1, and the problem has {count}."
            )
        return Formula.of(Density(component) if letter == "n" else Amplitude(component))

    def apply(self, name: str, operation: Operation, *operands: Formula) -> Formula:
        if any(operand.is_complex for operand in operands) and not operation.takes_complex:
            raise self.error(f"'{name}' needs real values, but gets a complex one.")
        return applied(operation, *operands)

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
