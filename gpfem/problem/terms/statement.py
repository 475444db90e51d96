"""From formulas to the terms of an energy, and the fields that they use."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.field import Field
from gpfem.problem.formulas.formula import Formula, applied
from gpfem.problem.formulas.operations import Operation
from gpfem.problem.spec import Moment
from gpfem.problem.tables.functions import field_of
from gpfem.problem.terms import local
from gpfem.problem.terms.checks import require_density, require_no_jump
from gpfem.problem.terms.phases import depends_on_phases
from gpfem.problem.terms.quadratic import as_products
from gpfem.problem.terms.term import Term

# UFL walks an expression by recursion, which Python ends at a depth of 1000.
_DEEPEST = 60
# The functions of a complex value that have a counterpart in real and imaginary parts.
_OF_COMPLEX = ("+", "-", "negation", "*", "/", "conj", "real", "imag", "abs", "where")
_HIGHEST_COMPLEX_POWER = 16


class UsersTerm(NamedTuple):
    """An entry of `[model.terms]`."""

    key: str
    """The dotted key with which its errors start."""
    name: str
    formula: Formula
    text: str


class Statement:
    """An energy that is being written down, term by term."""

    def __init__(self, components: int, probes: np.ndarray, moment: Moment | None = None) -> None:
        self.components, self.probes, self._moment = components, probes, moment
        self.terms: list[Term] = []
        self.fields: dict[str, Field] = {}

    @property
    def dimension(self) -> int:
        return self.probes.shape[1]

    @property
    def clock(self) -> float:
        """The value of t at the problem's start."""
        return self._moment.time if self._moment else 0.0

    def name_of(self, field: Field) -> str:
        """Adds a field unless it is there, and returns the name by which formulas may use it."""
        for name, known in self.fields.items():
            if known is field:
                return name
        name = f"field {len(self.fields) + 1}"
        self.fields[name] = field
        return name

    def add_built_in(self, key: str, term: Term, formula: Formula) -> None:
        """`term` has the name and the text, and gets the formula as its products or local part."""
        if local.degree_in_u(formula) > 2:
            if "t" in formula.names:
                # A built-in density is linear in its coefficients, so each field is a factor.
                formula, _ = local.with_fields(formula, self._namer(key))
            self.terms.append(replace(term, local=formula))
        else:
            products = as_products(formula, self.dimension, self._namer(key))
            assert products is not None
            self.terms.append(replace(term, products=products))

    def add_users(self, written: UsersTerm) -> None:
        """Checks the formula first."""
        key, name, formula, text = written
        require_density(key, formula, self.components, self.probes)
        term = Term(name, text=text, is_built_in=False)
        products = as_products(formula, self.dimension, self._namer(key))
        if products is not None:
            self.terms.append(replace(term, products=products))
        elif any(amplitude.axis is not None for amplitude in formula.amplitudes):
            raise InputError(
                f"{key}: has a momentum, so it must be quadratic in u, as real(conj(u)*px(u)) and "
                "abs(px(u))^2 are. Put any other summand in a term of its own."
            )
        else:
            self.terms.append(self._with_local(key, term, formula))

    def add_observable(self, written: UsersTerm) -> None:
        """A density that is only integrated, and so may hold a momentum in any way."""
        key, name, formula, text = written
        require_density(key, formula, self.components, self.probes)
        if not formula.smooth and all(amplitude.axis is None for amplitude in formula.amplitudes):
            require_no_jump(key, formula, self.components, self.probes)
        self.terms.append(
            Term(name, local=self._with_fields(key, formula), text=text, is_built_in=False)
        )

    def _with_local(self, key: str, term: Term, formula: Formula) -> Term:
        _require_derivable(key, formula)
        formula = local.with_densities_for_moduli(formula)
        if not formula.smooth:
            require_no_jump(key, formula, self.components, self.probes)
        if dilute := local.dilute_part(formula, self.components, self.probes):
            products = as_products(dilute, self.dimension, self._namer(key))
            assert products is not None
            term, formula = replace(term, products=products), formula - dilute
        formula = self._with_fields(key, formula)
        if not depends_on_phases(formula, self.components):
            formula = local.without_phases(formula)
        return replace(term, local=formula)

    def _with_fields(self, key: str, formula: Formula) -> Formula:
        """The formula with a new field for each part that depends on position and time alone."""
        formula, not_linear = local.with_fields(formula, self._namer(key))
        for name in not_linear:
            self.fields[name] = replace(self.fields[name], is_factor=False)
        return formula

    def _namer(self, key: str) -> Callable[[Formula], str]:
        """Makes fields for one part of a term, once for each function of position."""
        return partial(self._field_for, key, {})

    def _field_for(self, key: str, known: dict[Formula, str], formula: Formula) -> str:
        if isinstance(name := formula.steps[-1], str) and name in self.fields:
            return name
        if formula not in known:
            known[formula] = self.name_of(field_of(key, formula, self._moment))
        return known[formula]


def _require_derivable(key: str, formula: Formula) -> None:
    """Refuse the operations on u that have no derivative in real and imaginary parts."""

    def combine(operation: Operation, parts: list[tuple[Formula, int]]) -> tuple[Formula, int]:
        operands = [operand for operand, _ in parts]
        result = applied(operation, *operands)
        if not result.depends_on_state:
            return result, 0
        if operation.name == "floor":
            raise InputError(f"{key}: jumps as u changes, since it takes the floor of the state.")
        exponent = operands[-1].number if operation.name == "^" else None
        is_product = exponent in range(-_HIGHEST_COMPLEX_POWER, _HIGHEST_COMPLEX_POWER + 1)
        is_complex = any(operand.is_complex for operand in operands)
        if is_complex and operation.name not in _OF_COMPLEX and not is_product:
            raise InputError(
                f"{key}: '{operation.name}' gets a complex value that depends on u. Give it a real "
                "one, such as n, abs(...) or real(...)."
            )
        depth = 1 + max(depth for _, depth in parts)
        if depth > _DEEPEST:
            raise InputError(
                f"{key}: has more than {_DEEPEST} operations on u in a row. Split it into several "
                "terms."
            )
        return result, depth

    formula.fold(lambda leaf: (Formula.of(leaf), 0), combine)
