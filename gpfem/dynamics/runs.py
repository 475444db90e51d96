"""An initial value problem, and the pair of runs that integrates it.

The fine run is reported. The coarse one errs more in every way, and their distance gives the
estimate of the error.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from gpfem.dynamics.progress import Record, Snapshots
from gpfem.dynamics.samples import Samples
from gpfem.errors import InputError
from gpfem.linalg.mpi import anywhere
from gpfem.problem.equation import Equation
from gpfem.problem.evolution import Evolution
from gpfem.problem.evolution_formulas import Shaping
from gpfem.problem.field import Field
from gpfem.problem.spec import Problem, Target
from gpfem.spaces.carrier import Carrier
from gpfem.spaces.state import State

# The kinetic energy is checked at about so many of each rank's points,
_CHECKED_POINTS = 5000
# and at so many times, if it changes.
_CHECKED_TIMES = 50


@dataclass(frozen=True)
class Start:
    """What the state at t = 0 is made of."""

    source: State | None
    """A stored state. On finite elements there always is one, since it brings the mesh."""
    carrier: Carrier | None
    """The source's, if that is only an envelope."""
    minimises: Equation | None
    """The equation that the source is to minimise again. None takes the source as it is."""
    shaping: Shaping | None
    """What makes the first state of the source, unless they are the same."""
    rows: np.ndarray
    """Those of the constraints that it is scaled to meet."""
    norms: np.ndarray
    """∫ |uⱼ|² for each component of some state that meets them."""
    key: str
    """What gave the shaping, for messages."""
    target: Target = Target.MINIMUM
    """What the source is. A saddle is converged again as such, where a minimum is minimised."""


@dataclass(frozen=True)
class InitialValueProblem:
    """What the runs integrate, from t = 0 to `evolution.until`."""

    problem: Problem
    evolution: Evolution
    start: Start
    comm: MPI.Comm

    @property
    def equation(self) -> Equation:
        return self.problem.equation

    @property
    def fields(self) -> Mapping[str, Field]:
        """All that act on the state: those of the equation, and those of the loss."""
        return {**self.equation.fields, **self.evolution.dissipation.fields}

    @property
    def most_nodes(self) -> float:
        """Those of a space with `max_unknowns`."""
        return self.problem.discretization.max_unknowns / (2 * self.equation.components)

    def require_positive_kinetic_energy(self, points: np.ndarray) -> None:
        """Raise an InputError unless it is so at some of each rank's points, throughout."""
        equation, some = self.equation, points[:: len(points) // _CHECKED_POINTS + 1]
        fields = [equation.fields[p.field] for p in equation.products if p.momenta == 2 and p.field]
        count = _CHECKED_TIMES if any(field.later for field in fields) else 1
        for time in np.linspace(0, self.evolution.until, count):
            if anywhere(self.comm, equation.at(time).kinetic_part(some).confining == -np.inf):
                raise InputError("model.terms: with these the kinetic energy is not positive.")

    def fits(self, nodes: float) -> bool:
        return nodes <= self.most_nodes


@dataclass(frozen=True)
class Delivered:
    """A state as finite elements, as it is stored and handed to the user."""

    state: State
    carrier: Carrier | None = None
    """If there is one, `state` is only the envelope."""
    error: float = 0.0
    """The L² distance from the run's own state."""


@dataclass(frozen=True)
class Lattice:
    """A state at the crossings of evenly spaced lines, whole on every rank, for pictures."""

    lines: Sequence[np.ndarray]
    values: np.ndarray
    """u, as [component, x, y, z]."""
    currents: np.ndarray
    """Im(ū ∇u), as [component, x, y, z, axis]."""


class Pair(Protocol):
    """A coarse and a fine run, on a grid or on finite elements. The methods are collective.

    They tell of the fine run at the time of the `record`.
    """

    @property
    def record(self) -> Record: ...

    @property
    def unknowns(self) -> int: ...

    @property
    def peak_at_nodes(self) -> float:
        """The largest density at a node, which costs next to nothing."""

    def advance(self, end: float) -> Iterator[None]:
        """Go on to a time before which the equation changes smoothly, and yield now and then."""

    def masses(self) -> np.ndarray:
        """∫ |uⱼ|² for each component."""

    def places(self, count: int) -> np.ndarray:
        """About so many points that are spread as the atoms are, the same on every rank."""

    def samples(self) -> Samples:
        """The state at quadrature points."""

    def observed(self, effort: float) -> np.ndarray:
        """Each observable's integral, with `effort` times the usual points along an axis."""

    def peak_density(self) -> float: ...

    def vortices(self) -> int:
        """The count of all components together."""

    def view(self) -> State | Lattice:
        """The state for a frame."""

    def delivered(self) -> Delivered: ...

    def snapshots(self) -> Snapshots:
        """What a checkpoint needs to make this pair again."""

    def close(self) -> None:
        """Free any PETSc objects."""
