"""A coefficient or a parameter that changes in time, and the check that it stays in its range."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.formulas.coefficient import value_at
from gpfem.problem.formulas.formula import Formula

# So many times take about a millisecond, and meet whatever lasts for 1e-4 of the run.
_SAMPLES = 10_001
# A ramp that ends at 0 may pass it by this part of its size.
_ROUNDING = 1e-12
# The search for a pole samples so many times between the neighbours of the largest value so far.
_SAMPLES_PER_ZOOM = 101
# So many zooms narrow it to 1e-9 of the run: briefer than a pulse, and far above round-off.
_ZOOMS = 4
# Across that interval 1/√|t| varies by more than this factor, and a bounded formula by far less.
_POLE_CONTRAST = 3.0


@dataclass(frozen=True)
class Range:
    """The finite values that a coefficient may take."""

    minimum: float = -math.inf
    includes_minimum: bool = True
    demand: str = ""
    """What an error says of it."""


ANY_VALUE = Range()
NOT_NEGATIVE = Range(0, demand="cannot be negative")
POSITIVE = Range(0, includes_minimum=False, demand="must be positive")


@dataclass(frozen=True)
class Drive:
    """One formula in t that the user gave in place of a number."""

    key: str
    """The dotted key with which its errors start."""
    formula: Formula
    """As it was written, before any conversion of units or convention."""
    allowed: Range
    clock: float
    """The value of t at the problem's start."""

    def require_valid(self, duration: float, frequency: float | None = None) -> None:
        """Refuses a value out of range, from the start until so much later.

        `frequency` is an experiment's unit in Hz, with which an error gives the time in ms too.
        """
        times = self.clock + np.linspace(0, duration, _SAMPLES if duration else 1)
        if faults := self._faults(times):
            time, cause = min(faults)
            in_ms = f" ({1e3 * time / (2 * math.pi * frequency):.6g} ms)" if frequency else ""
            raise InputError(f"{self.key}: {cause} at t = {time:.6g}{in_ms}.")

    def _faults(self, times: np.ndarray) -> list[tuple[float, str]]:
        """For each kind of bad value that occurs, a time at which it does, and what is wrong."""
        values, allowed = value_at(self.formula, times), self.allowed
        is_finite = np.isfinite(values)
        faults = []
        if not is_finite.all():
            faults.append((times[is_finite.argmin()], "is not finite"))
        elif (pole := _pole(partial(value_at, self.formula), times)) is not None:
            faults.append((pole, "is not finite"))

        if allowed.includes_minimum:
            slack = _ROUNDING * np.maximum.accumulate(np.where(is_finite, np.abs(values), 0))
            is_too_low = values < allowed.minimum - slack
        else:
            is_too_low = values <= allowed.minimum
            # It may touch the minimum between two samples, as 1 + cos(t) touches 0.
            touch = _pole(partial(value_at, 1 / (self.formula - allowed.minimum)), times)
            if touch is not None:
                faults.append((touch, f"{allowed.demand}, but is {allowed.minimum:g}"))
        if is_too_low.any():
            first = is_too_low.argmax()
            faults.append((times[first], f"{allowed.demand}, but is {values[first]:.6g}"))
        return faults


def _pole(function: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> float | None:
    """The time of a pole beside the function's largest sample, if there is one.

    A sweep across a Feshbach resonance has one, and no sample need fall on it.
    """
    for _ in range(_ZOOMS):
        largest = int(np.nan_to_num(np.abs(function(times))).argmax())
        before, after = times[max(largest - 1, 0)], times[min(largest + 1, len(times) - 1)]
        times = np.linspace(before, after, _SAMPLES_PER_ZOOM)
    sizes = np.abs(function(times))
    if np.isinf(sizes).any() or sizes.max() > _POLE_CONTRAST * max(sizes[0], sizes[-1]):
        return float(times[sizes.argmax()])
    return None
