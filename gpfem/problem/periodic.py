"""Which equations a periodic box can hold."""

from collections.abc import Collection, Iterable, Mapping
from itertools import product

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.equation import Equation
from gpfem.problem.field import Field, PointFunction
from gpfem.problem.spec import Box, Problem
from gpfem.problem.terms.term import AXES, Term

CHECKED_TIMES = 200
"""In real time the ends are compared so often. More find a briefer mismatch, at a cost."""

_PROBES = 200
# Relative to V's range, the mismatch that a period typed with six digits leaves.
_MISMATCH = 1e-4
# The part of the period, beyond the upper end, over which V is compared with its beginning.
_LAYER = 0.02


def require_periodic(equation: Equation, box: Box, times: Iterable[float] = (0,)) -> None:
    """A field's ends must meet, with a kink or without; or it must repeat, jumps and all."""
    if equation.kernels:
        raise InputError("domain.periodic: the dipolar term is not built for periodic images.")
    for term, axis in product(equation.terms, box.periodic):
        if term.is_built_in and _rotates_along(equation, term, axis):
            raise InputError(
                "domain.periodic: rotation about z needs walls along x and y, since L₃ is not "
                "periodic."
            )
        if any(part.factor == AXES[axis] for part in term.products):
            raise _does_not_repeat(term, box, axis)
    for term, axis, time in product(equation.terms, box.periodic, times):
        for name in sorted(term.fields):
            field = equation.fields[name].at(time)
            if not (_repeats(field.evaluate, box, axis, 0) or _goes_on(field, box, axis)):
                raise _does_not_repeat(term, box, axis)


def _rotates_along(equation: Equation, term: Term, axis: int) -> bool:
    """Whether a momentum has this coordinate in its factor, which holds t too if Ω changes."""
    for part in term.products:
        formula = equation.fields[part.field].formula if part.field else None
        if part.momenta and AXES[axis] in (formula.names if formula else {part.factor}):
            return True
    return False


def _does_not_repeat(term: Term, box: Box, axis: int) -> InputError:
    (low, high), name = box.bounds[axis], AXES[axis]
    subject = "the potential" if term.is_built_in else f"model.terms.{term.name}"
    return InputError(
        f"domain.periodic: {subject} does not repeat along {name} with the box's "
        f"period {high - low:.10g}: it differs between {name} = {low:.10g} and {high:.10g}."
    )


def kinked_at_seam(
    fields: Mapping[str, Field], problem: Problem, times: Collection[float] = (0,)
) -> set[str]:
    """The names of the fields whose ends meet at an angle at one of the times, as a trap's do."""
    box = problem.domain
    if not isinstance(box, Box):
        return set()
    return {
        name
        for name, field in fields.items()
        if not all(_goes_on(field.at(time), box, axis) for axis in box.periodic for time in times)
    }


def _goes_on(field: Field, box: Box, axis: int) -> bool:
    """Whether it goes on beyond the upper end as it begins at the lower. Samples end there."""
    if field.spline:
        return False
    try:
        return _repeats(field.evaluate, box, axis, _LAYER)
    except InputError:
        # It need not have a value outside the box.
        return False


def _repeats(function: PointFunction, box: Box, axis: int, layer: float) -> bool:
    """Whether it is the same a period later, over that first part of the period.

    With a `layer` of 0 it compares the two ends alone.
    """
    low, high = np.transpose(box.bounds)
    inner = np.random.default_rng(0).uniform(low, high, (_PROBES, len(low)))
    points, images = inner.copy(), inner.copy()
    depths = layer * (inner[:, axis] - low[axis])
    points[:, axis], images[:, axis] = low[axis] + depths, high[axis] + depths
    # A few probes may fall on the two sides of a jump.
    mismatch = np.quantile(abs(function(images) - function(points)), 0.99)
    return bool(mismatch <= _MISMATCH * np.ptp(function(inner)))
