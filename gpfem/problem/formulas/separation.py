"""Writing a formula in position and time as a sum of factors in t times shapes."""

from typing import NamedTuple

from gpfem.problem.formulas.formula import Formula, applied
from gpfem.problem.formulas.operations import Operation

# Multiplying out long sums would cost more than it saves.
_MOST_SUMMANDS = 12
_ZERO, _ONE = Formula.of(0), Formula.of(1)


class Summand(NamedTuple):
    factor: Formula
    """In t alone."""
    shape: Formula
    """It holds t only if that cannot be taken out, as of a beam that moves."""


type _Separated = tuple[Formula, list[Summand]]


def separated(formula: Formula) -> list[Summand]:
    """Summands whose products add up to the formula."""
    return formula.fold(lambda leaf: _as_a_whole(Formula.of(leaf)), _combined)[1]


def _as_a_whole(formula: Formula) -> _Separated:
    return formula, [Summand(formula, _ONE) if formula.names == {"t"} else Summand(_ONE, formula)]


def _combined(operation: Operation, operands: list[_Separated]) -> _Separated:
    formula = applied(operation, *(whole for whole, _ in operands))
    if not formula.names > {"t"}:
        return _as_a_whole(formula)
    first, last = operands[0][1], operands[-1][1]
    negated = [Summand(factor, -1 * shape) for factor, shape in last]
    match operation.name:
        case "+":
            summands = first + last
        case "-":
            summands = first + negated
        case "negation":
            summands = negated
        case "*":
            summands = [
                Summand(a.factor * b.factor, a.shape * b.shape) for a in first for b in last
            ]
        case "/" if len(last) == 1:
            summands = [Summand(a.factor / last[0].factor, a.shape / last[0].shape) for a in first]
        # Beside a shape that moves, the split would make jumps that do not cancel once averaged.
        case "where" if not operands[0][0].names > {"t"} and _stay(operands[1][1] + last):
            summands = _chosen(operation, operands[0][0], operands[1][1], last)
        case _:
            return _as_a_whole(formula)
    return (formula, summands) if len(summands) <= _MOST_SUMMANDS else _as_a_whole(formula)


def _stay(summands: list[Summand]) -> bool:
    return not any("t" in shape.names for _, shape in summands)


def _chosen(
    where: Operation, condition: Formula, if_true: list[Summand], if_false: list[Summand]
) -> list[Summand]:
    """The summands of a `where` whose condition is in t alone, or free of t."""

    def masked(part: Formula, is_chosen_if: bool) -> Formula:
        return applied(where, condition, *((part, _ZERO) if is_chosen_if else (_ZERO, part)))

    return [
        Summand(masked(factor, truth), shape)
        if "t" in condition.names
        else Summand(factor, masked(shape, truth))
        for truth, summands in [(True, if_true), (False, if_false)]
        for factor, shape in summands
    ]
