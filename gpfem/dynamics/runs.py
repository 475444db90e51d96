"""A run integrates an initial value problem at one level of refinement.

An evolution makes a coarse run and a fine one, a level apart, and estimates its error from them.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from gpfem.dynamics.progress import RunRecord
from gpfem.energy.energy import Energy
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.problem.spec import Problem
from gpfem.spaces.space import Space
from gpfem.spaces.state import State


@dataclass(frozen=True)
class InitialValueProblem:
    """What the runs of an evolution integrate, from t = 0 to `until`."""

    problem: Problem
    source: State
    """The stored state that the first state is made from."""
    source_equation: Equation | None
    """The equation to minimise again on a run's own space. None takes the source as it is."""
    imprint: PointFunction | None
    """A complex factor for the source."""
    until: float
    accuracy: float
    """The wanted L² error of the last state."""


class Run(Protocol):
    """One integration, on a grid or on finite elements. Its methods are collective."""

    u: np.ndarray
    """The current state, as a vector of `space`."""

    @property
    def space(self) -> Space: ...

    @property
    def energy(self) -> Energy: ...

    @property
    def record(self) -> RunRecord: ...

    @property
    def can_be_finer(self) -> bool:
        """Whether beginning again at a higher level may lower the error."""

    def resolve_potential(self, time: float) -> float:
        """Refine the space for V at that time, if the scheme can.

        Returns the error in u, per unit of time, from what the space still misses of V.
        """

    def advance(self, start: float, end: float) -> None:
        """Take u from the time `start` to `end`."""

    def vector_for(self, other: Self) -> np.ndarray:
        """The current state, as a vector of the other run's space."""

    def as_elements(self, error: float) -> State:
        """The current state as a finite-element function, to about that L² error."""

    def close(self) -> None:
        """Free the space's PETSc objects."""
