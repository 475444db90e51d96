"""What the user asks of real time, checked. Each InputError starts with the option's name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from gpfem.errors import InputError
from gpfem.problem.compare import differing_keys
from gpfem.problem.field import Field
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.formulas.parser import names_in
from gpfem.problem.laboratory.units import seconds
from gpfem.problem.spec import Problem, Tables
from gpfem.problem.tables.keys import declaration, listed
from gpfem.problem.terms.term import Term
from gpfem.problem.text.wording import shown
from gpfem.problem.time_dependence import TABLES_OF_THE_EQUATION

DEFAULT_ACCURACY = 1e-4
_DEFAULT_OUTPUTS = 40
# Each output writes a frame, so more are taken for a slip.
_MOST_OUTPUTS = 100_000
_ACCURACIES = 1e-10, 1.0
# Beyond this a damping is imaginary time in all but the unit, and `solve` is the tool.
_STRONGEST_DAMPING = 1e3
# A weaker one changes no digit of a state, and the μ(t) that it takes would be round-off.
_WEAKEST_DAMPING = 1e-9


@dataclass(frozen=True, kw_only=True)
class Options:
    """The flags of `gpfem evolve`, or the keywords of `gpfem.evolve`, as they were given."""

    until: Any
    every: Any = None
    accuracy: Any = DEFAULT_ACCURACY
    start: Any = None
    imprint: Any = None
    damping: Any = 0.0
    loss: Any = None
    observe: Any = None

    @property
    def names(self) -> set[str]:
        """Those that its formulas use, whether or not they are valid."""
        observed = list(self.observe.values()) if isinstance(self.observe, Mapping) else []
        given = [self.start, self.imprint, self.loss, observed]
        texts = [text for one in given for text in listed(one) if isinstance(text, str)]
        return {name for text in texts for name in names_in(text)}


@dataclass(frozen=True)
class Dissipation:
    damping: float = 0.0
    losses: Sequence[Formula] = ()
    """For each component, a rate in the densities and the `fields`; or else none."""
    fields: Mapping[str, Field] = field(default_factory=dict)


@dataclass(frozen=True)
class Evolution:
    until: float
    every: float
    accuracy: float
    dissipation: Dissipation = field(default_factory=Dissipation)
    observables: Sequence[Term] = ()
    """The user's own, whose densities are integrated at each output time."""
    observed_fields: Mapping[str, Field] = field(default_factory=dict)
    """Those that they use."""

    @property
    def times(self) -> list[float]:
        """0, `every`, … and `until`, rounded as one types them."""
        count = math.ceil(self.until / self.every - 1e-9)
        return [float(f"{k * self.every:.14g}") for k in range(count)] + [self.until]


def read_times(problem: Problem, options: Options) -> tuple[float, float]:
    """The end, and the time between outputs."""
    end = _time(problem, "until", options.until)
    every = options.every
    interval = end / _DEFAULT_OUTPUTS if every is None else _time(problem, "every", every)
    if end / interval > _MOST_OUTPUTS:
        raise InputError(f"every: makes more than {_MOST_OUTPUTS:,} outputs.")
    return end, interval


def read_accuracy(accuracy: object) -> float:
    lowest, highest = _ACCURACIES
    if not isinstance(accuracy, Real) or not lowest <= float(accuracy) < highest:
        raise InputError(
            f"accuracy: must lie from {lowest:g} to below {highest:g}, not {shown(accuracy)}."
        )
    return float(accuracy)


def read_damping(damping: object) -> float:
    if isinstance(damping, bool) or not isinstance(damping, Real):
        raise InputError(f"damping: expected a number, not {shown(damping)}.")
    value = float(damping)
    if value < 0:
        raise InputError(
            f"damping: cannot be negative, as {shown(damping)} is: the shortest waves would grow "
            "without bound."
        )
    if value != 0 and not _WEAKEST_DAMPING <= value <= _STRONGEST_DAMPING:
        raise InputError(
            f"damping: must be 0, or lie from {_WEAKEST_DAMPING:g} to {_STRONGEST_DAMPING:g}, not "
            f"{shown(damping)}."
        )
    return value


def require_same_space(stored: Mapping[str, Any], changed: Tables) -> None:
    """Refuses a change to anything but the equation, or to a key that is fixed in real time."""
    for key in differing_keys(stored, changed):
        table = key.partition(".")[0]
        if table not in TABLES_OF_THE_EQUATION or declaration(key).fixed_in_real_time:
            raise InputError(f"{key}: cannot change in real time.")


def _time(problem: Problem, key: str, value: Any) -> float:
    """A number is in the equation's own unit. An experiment's may be "20 ms"."""
    try:
        time = float(value)
    except (TypeError, ValueError):
        if problem.units is None:
            raise InputError(
                f"{key}: expected a number, not {shown(value)}. Only an [experiment] has units."
            ) from None
        time = 2 * math.pi * problem.units.frequency * seconds(key, value)
    if not 0 < time < math.inf:
        raise InputError(f"{key}: must be positive and finite, not {shown(value)}.")
    return time
