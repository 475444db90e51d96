"""Preparing a density that is not quadratic, so that what remains for UFL is a function of u."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from gpfem.problem.formulas.formula import Amplitude, Call, Density, Formula, Variable, applied
from gpfem.problem.formulas.operations import FUNCTIONS, POWER, Operation
from gpfem.problem.terms.checks import ANY_TIME
from gpfem.problem.terms.quadratic import indicators

# The density at which F/n stands for its limit at 0. At the root of the round-off, what a formula
# loses by cancellation is as small as its next order.
_DILUTE = 1e-8
# A second density, which tells a limit from a power of n that only tends to 0.
_MORE_DILUTE = 1e-10
# The amplitude of a component that stands for an empty one.
_NEARLY_EMPTY = 1e-20
# F/n has a limit other than 0 if it changes by less than this part between those two.
_SETTLED = 0.01
# Below this part of F at n = 1 it may be round-off, and would not change the cloud.
_NOTICEABLE = 1e-6
# So may this, where F is 0 at n = 1 too.
_ROUND_OFF = 1e-14
# The operations through which a summand stays a multiple of each of its fields.
_LINEAR = ("+", "-", "negation", "*", "conj", "real", "imag")


def dilute_part(formula: Formula, components: int, points: np.ndarray) -> Formula | None:
    """The quadratic part that a density has for a dilute gas, or None if it has none.

    In x²n + n², it is x²n. The cloud's size and the scale of its energy depend on knowing it.
    It is subtracted from the density and added as products, so it need not be exact.
    """
    unit, summands = np.eye(components), []

    def add(monomial: Formula, coefficient_at: Callable[[float], Formula]) -> None:
        """Add the monomial if its coefficient, a function of the density, has a limit."""
        limit, nearer, at_one = map(coefficient_at, (_DILUTE, _MORE_DILUTE, 1.0))
        size, change, dense = (np.abs(f(points, ANY_TIME)) for f in (limit, limit - nearer, at_one))
        if np.any(
            (change < _SETTLED * size) & (size > _NOTICEABLE * np.nan_to_num(dense) + _ROUND_OFF)
        ):
            summands.append(limit * monomial)

    for j in range(components):
        add(Formula.of(Density(j)), partial(_per_atom, formula, unit[j]))
    for j, k in combinations(range(components), 2) if formula.amplitudes else ():
        exchange = applied(FUNCTIONS["conj"], Formula.of(Amplitude(j))) * Formula.of(Amplitude(k))
        for part, turn in ("real", 1), ("imag", 1j):
            add(
                applied(FUNCTIONS[part], exchange),
                partial(_coupling, formula, unit[j], turn * unit[k]),
            )
    return sum(summands[1:], summands[0]) if summands else None


def _coupling(formula: Formula, first: np.ndarray, second: np.ndarray, density: float) -> Formula:
    """The part of F/n that changes its sign with that of the second amplitudes."""
    together, opposed = (_per_atom(formula, first + sign * second, density) for sign in (1, -1))
    return (together - opposed) / Formula.of(2)


def _per_atom(formula: Formula, amplitudes: np.ndarray, density: float) -> Formula:
    """F/density, as a function of position, at √density times the amplitudes."""
    state: dict[Variable, Formula] = {}
    for j, amplitude in enumerate(amplitudes):
        # Not quite empty, lest a logarithm of that density have no value.
        own = np.sqrt(density) * amplitude if amplitude else _NEARLY_EMPTY
        state[Density(j)], state[Amplitude(j)] = Formula.of(abs(own) ** 2), Formula.of(own)
    return applied(FUNCTIONS["real"], formula.substituted(state)) / Formula.of(density)


def with_densities_for_moduli(formula: Formula) -> Formula:
    """With √nⱼ for each |uⱼ|, and with n^(p/2) for each (√n)^p, which is cheaper to derive."""
    root = FUNCTIONS["sqrt"]

    def combine(operation: Operation, operands: list[Formula]) -> Formula:
        first = operands[0]
        if operation.name == "abs" and isinstance(last := first.steps[-1], Amplitude):
            return applied(root, Formula.of(Density(last.component)))
        is_root_of_density = first.steps[1:] == (Call(root, 1),) and isinstance(
            first.steps[0], Density
        )
        if operation is POWER and is_root_of_density:
            return applied(POWER, Formula(first.steps[:1]), operands[1] / Formula.of(2))
        return applied(operation, *operands)

    return formula.fold(Formula.of, combine)


def without_phases(formula: Formula) -> Formula:
    """With √nⱼ for each uⱼ, for a formula that does not depend on any component's phase."""
    return formula.substituted(
        {
            amplitude: applied(FUNCTIONS["sqrt"], Formula.of(Density(amplitude.component)))
            for amplitude in formula.amplitudes
        }
    )


@dataclass(frozen=True)
class _Part:
    """A part of a formula, and the fields of whose multiples it is a sum."""

    formula: Formula
    factors: frozenset[str] = frozenset()


def with_fields(formula: Formula, name_of: Callable[[Formula], str]) -> tuple[Formula, set[str]]:
    """The formula with a field for each largest part that depends on position and time alone.

    Also returns the names of the fields in which it is not linear. `name_of` makes a field.
    """
    not_linear: set[str] = set()

    def named(part: _Part) -> _Part:
        if part.formula.depends_on_state or part.formula.number is not None:
            return part
        if not part.formula.is_complex:
            name = name_of(part.formula)
            return _Part(Formula.of(name), frozenset([name]))
        real, imaginary = (name_of(applied(FUNCTIONS[f], part.formula)) for f in ("real", "imag"))
        whole = Formula.of(real) + Formula.of(1j) * Formula.of(imaginary)
        return _Part(whole, frozenset([real, imaginary]))

    def total(first: _Part, second: _Part) -> _Part:
        return _Part(first.formula + second.formula, first.factors | second.factors)

    def times(factor: Formula, part: _Part) -> _Part:
        if not part.formula.depends_on_state:
            return named(_Part(factor * part.formula))
        field = named(_Part(factor))
        return _Part(field.formula * part.formula, field.factors | part.factors)

    def combine(operation: Operation, parts: list[_Part]) -> _Part:
        formulas = [part.formula for part in parts]
        if not any(operand.depends_on_state for operand in formulas):
            return _Part(applied(operation, *formulas))
        if operation.name == "/" and not formulas[1].depends_on_state:
            return times(Formula.of(1) / formulas[1], parts[0])
        if operation.name == "where" and not formulas[0].depends_on_state:
            holds, fails = indicators(formulas[0])
            return total(times(holds, parts[1]), times(fails, parts[2]))
        parts = list(map(named, parts))
        result = applied(operation, *(part.formula for part in parts))
        factors = frozenset().union(*(part.factors for part in parts))
        if operation.name in _LINEAR:
            return _Part(result, factors)
        not_linear.update(factors)
        return _Part(result)

    whole = formula.fold(lambda leaf: _Part(Formula.of(leaf)), combine)
    return named(whole).formula, not_linear


def degree_in_u(formula: Formula) -> float:
    """Of how many factors u it is a product. A function counts as its argument does."""

    def of_leaf(leaf: np.number | Variable) -> tuple[float, float | None]:
        """The degree, and the size of a number, which an exponent needs."""
        if isinstance(leaf, np.number):
            return 0, float(abs(leaf))
        if isinstance(leaf, str):
            return 0, None
        return (2 if isinstance(leaf, Density) else 1), None

    def combine(
        operation: Operation, operands: list[tuple[float, float | None]]
    ) -> tuple[float, None]:
        degrees = [degree for degree, _ in operands]
        if operation.name == "*":
            return sum(degrees), None
        if operation is POWER and (exponent := operands[1][1]) is not None:
            return degrees[0] * exponent, None
        if operation.name == "sqrt":
            return degrees[0] / 2, None
        return max(degrees), None

    return formula.fold(of_leaf, combine)[0]
