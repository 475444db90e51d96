"""A real function of position, and perhaps of time, that stands in the energy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpfem.problem.formulas.formula import Formula
from gpfem.problem.spline import Spline

type PointFunction = Callable[[np.ndarray], np.ndarray]
"""Maps points of shape (n, dimension) to n values."""


@dataclass(frozen=True)
class Field:
    """The trap V in the henning convention, or a coefficient of a term."""

    evaluate: PointFunction
    """Raises InputError at a point where the field has no finite value."""
    smooth: bool
    """A promise that it has no jump and no kink in space."""
    description: str = ""
    """V as the user wrote it, in the user's convention."""
    spline: Spline | None = None
    """The interpolant of a sampled potential, in the user's convention."""
    scale: float = 1.0
    """Turns that into the henning convention."""
    later: Callable[[float | np.ndarray], PointFunction] | None = None
    """If it changes: from the time since `evaluate` held, or one for each point, the field then."""
    is_factor: bool = True
    """Whether the energy is linear in it."""
    unchecked: PointFunction | None = None
    """For a term's coefficient: like `evaluate`, but nan or inf where there is no value."""
    formula: Formula | None = None
    """The field in the coordinates and t, unless samples or a Python function gave it."""
    clock: float = 0.0
    """The value of t for which `evaluate` holds."""

    @property
    def samples(self) -> np.ndarray | None:
        return None if self.spline is None else self.spline.samples

    @property
    def is_uniform(self) -> bool:
        """Whether it is known not to depend on position."""
        return self.formula is not None and self.formula.names <= {"t"}

    def at(self, time: float) -> "Field":
        """The field as it is after that time, and as it goes on from there."""
        later = self.later
        if later is None:
            return self
        clock = self.clock + time
        return replace(
            self,
            evaluate=later(time),
            later=lambda more: later(time + more),
            unchecked=self.unchecked and self.formula and partial(self.formula, time=clock),
            clock=clock,
        )
