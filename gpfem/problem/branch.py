"""A family of equations along which a stationary state is followed."""

from collections.abc import Callable
from dataclasses import dataclass

from gpfem.problem.equation import Equation


@dataclass(frozen=True)
class Branch:
    """Equations that lead from one whose state is known to the one that is to be solved."""

    equation_at: Callable[[float], Equation]
    """From a value of the parameter."""
    first: float
    last: float
    name: str
    """Of the parameter, for messages."""
