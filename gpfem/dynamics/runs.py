"""A lane is one run through time at one fineness. An evolution runs two, to tell its error."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.errors import InputError
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import largest
from gpfem.methods.cg import hessian_cg_steps
from gpfem.methods.metrics import ShiftedHessian
from gpfem.problem.spec import Equation, PointFunction, Problem
from gpfem.spaces.space import Space
from gpfem.spaces.state import State

_MOST_POLISHING_STEPS = 100


@dataclass(frozen=True)
class Course:
    """What all lanes share."""

    problem: Problem
    source: State
    minimised: Equation | None
    """The equation whose minimum the source is, if a finer space may hold a truer one."""
    imprint: PointFunction | None
    until: float
    accuracy: float


class Lane(Protocol):
    u: np.ndarray
    notes: dict[str, Any]
    """Numbers and flags that a checkpoint must hold beside the state."""

    @property
    def space(self) -> Space: ...

    @property
    def energy(self) -> Energy: ...

    @property
    def can_be_finer(self) -> bool: ...

    def resolve_potential(self, time: float) -> float:
        """Refine for V if it can, and return how fast what it still misses makes u go wrong."""

    def advance(self, start: float, end: float) -> None: ...

    def on(self, space: Any) -> np.ndarray:
        """The state as a vector of another lane's space."""

    def view(self, error: float) -> State:
        """The state as a finite-element function, to about that error."""

    def close(self) -> None: ...


type Seed = Callable[[Any], np.ndarray]
"""Gives a state on any space of one kind of lane."""


def polished(
    equation: Equation, space: Space, u: np.ndarray, tolerance: float
) -> tuple[np.ndarray, dict[str, float]]:
    """A minimum from a coarser space, without the short waves that would ring on this one.

    Also returns notes for the lane: the residual that is left, if it is above the tolerance.
    """
    energy = Energy(equation, space)
    point = energy.point(u)
    for reached, _ in islice(
        hessian_cg_steps(energy, point, ShiftedHessian(energy)), _MOST_POLISHING_STEPS
    ):
        heartbeat.beat("the first state")
        if (point := reached).residual_norm < tolerance:
            return point.u, {}
    return point.u, {"unpolished": equation.to_user * point.residual_norm}


def imprinted(course: Course, space: Space, u: np.ndarray) -> np.ndarray:
    """Not normalised."""
    if course.imprint is None:
        return u
    factors = space.values(space.interpolate(course.imprint))
    u = space.from_values(factors * space.values(u))
    sizes = largest(space.comm, np.abs(space.values(u)), axis=1)
    if (sizes.min() if course.problem.equation.rabi is None else sizes.max()) < 1e-300:
        raise InputError("imprint: it makes the state zero everywhere, or one of its components")
    return u / sizes.max()
