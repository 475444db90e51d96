"""A checked problem, with the equation in the one convention that the numerics use:

E(u) = ½ ∫ |∇u|² + V|u|² − Ω ū L₃u + β/2 |u|⁴,    ∫ |u|² = 1.

docs/models.md has the further terms.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.problem.spline import Spline

OPERATORS = ("linearized", "hessian", "weighted", "bogoliubov")
"""Those whose spectrum can be asked for."""

type PointFunction = Callable[[np.ndarray], np.ndarray]
"""Maps points of shape (n, dimension) to n values."""

type Tables = dict[str, dict[str, Any]]
"""The tables of a problem file."""


@dataclass(frozen=True)
class Potential:
    """V in the henning convention. `smooth` promises that it has no jump and no kink."""

    evaluate: PointFunction
    smooth: bool
    description: str
    """V as the user wrote it, in the user's convention."""
    spline: Spline | None = None
    """The interpolant of a sampled potential, in the user's convention."""
    scale: float = 1.0
    """Turns that into the henning convention."""
    later: Callable[[float | np.ndarray], PointFunction] | None = None
    """For a V that changes: from the time since `evaluate` held, or one for each point, V then."""

    @property
    def samples(self) -> np.ndarray | None:
        return None if self.spline is None else self.spline.samples


@dataclass(frozen=True)
class Component:
    potential: Potential
    omega: float = 0.0
    fraction: float = 1.0
    """∫ |u|². With a Rabi coupling it is only where the search begins."""
    mass: float = 1.0

    def at(self, time: float) -> "Component":
        """With V as it then is, and as it goes on."""
        if (later := self.potential.later) is None:
            return self
        then = replace(self.potential, evaluate=later(time), later=lambda more: later(time + more))
        return replace(self, potential=then)

    def centrifugal(self, points: np.ndarray) -> np.ndarray:
        """mΩ²r²/4, where r is the distance from the z axis."""
        return self.mass * self.omega**2 / 4 * np.vecdot(points[:, :2], points[:, :2])

    def confining(self, points: np.ndarray) -> np.ndarray:
        """W = V − mΩ²r²/4, which a cloud feels that turns like a solid body."""
        return self.potential.evaluate(points) - self.centrifugal(points)


@dataclass(frozen=True)
class Dipoles:
    strength: float
    axis: tuple[float, ...]
    """A unit vector."""


@dataclass(frozen=True)
class Equation:
    """The coefficients in the henning convention, and the convention that outputs go back to."""

    convention: str
    components: tuple[Component, ...]
    couplings: Mapping[str, Any]
    """The strength of each local term, by its key. That of `beta` is a matrix."""
    rabi: float | None = None
    """If given, even as 0, the two components share one norm."""
    dipoles: Dipoles | None = None
    motions: Sequence[Sequence[float]] | None = None
    """The symmetries of a V that can no longer be evaluated, as stored with it."""

    @property
    def to_user(self) -> float:
        """Turns V, β, Ω, an eigenvalue or a residual back into the user's convention."""
        return 0.5 if self.convention == "bao" else 1.0

    @property
    def fractions(self) -> np.ndarray:
        return np.array([component.fraction for component in self.components])

    @property
    def potentials(self) -> list[Potential]:
        return [component.potential for component in self.components]

    @property
    def smooth(self) -> bool:
        return all(potential.smooth for potential in self.potentials)

    @property
    def rotates(self) -> bool:
        return any(component.omega for component in self.components)

    @property
    def is_linear(self) -> bool:
        return self.dipoles is None and not any(map(np.any, self.couplings.values()))

    def alone(self, index: int) -> "Equation":
        """One component with all the atoms and the most repulsion that it can meet."""
        dipolar = abs(self.dipoles.strength) if self.dipoles else 0
        beta = max(self.couplings["beta"][index].max() + dipolar, 0)
        component = replace(self.components[index], fraction=1.0)
        return Equation(
            self.convention, (component,), {**self.couplings, "beta": np.array([[beta]])}
        )


@dataclass(frozen=True)
class Box:
    """A product of one, two or three intervals."""

    bounds: tuple[tuple[float, float], ...]
    periodic: tuple[int, ...] = ()
    """The axes along which it has no wall."""


@dataclass(frozen=True)
class Round:
    """A "disc", a "ball", or a "cylinder" along z, centred on the origin."""

    shape: str
    radius: float
    height: float | None = None


@dataclass(frozen=True)
class FreeSpace:
    """No wall: the solver picks a box that holds the cloud."""

    dimension: int


@dataclass(frozen=True)
class MeshFile:
    """A Gmsh or XDMF file."""

    path: Path


@dataclass(frozen=True)
class OwnMesh:
    """A DOLFINx mesh from the caller of the Python API."""

    mesh: Any


type Domain = Box | Round | FreeSpace | MeshFile | OwnMesh


@dataclass(frozen=True)
class SpaceRequest:
    """The `[discretization]` table. None leaves the choice to gpfem."""

    cell: str | None
    cells: tuple[int, ...] | None
    """One count for each axis of a box or cylinder (across, across, along), else one count."""
    degree: int | None
    accuracy: float | None
    max_unknowns: int


@dataclass(frozen=True)
class SolverSettings:
    """The `[solver]` table."""

    method: str
    metric: str
    step: float | None
    """None asks for the optimal step."""
    initial: str | PointFunction | Path
    """A named start; a complex function, which may give a row for each component; or a result."""
    starts: int | None
    seed: int
    tolerance: float | None
    """In the user's convention. None asks for the default."""
    max_iterations: int
    reference: Path | None
    """A result to measure every iterate's distance from."""
    phase_lock: bool


@dataclass(frozen=True)
class Units:
    """The units of an `[experiment]`, in SI: ℓ = √(ħ/mω) and ħω = h·frequency."""

    mass: float
    atoms: float
    length: float
    frequency: float
    frozen: float = float("inf")
    """The lowest frequency of a frozen axis, over `frequency`."""


@dataclass(frozen=True)
class Moment:
    """Marks a problem as one of real time, which may use `t` and need have no ground state."""

    time: float = 0.0
    """The value of `t` at its start."""
    frequency: float | None = None
    """In Hz, the unit that an experiment keeps when its trap changes."""


@dataclass(frozen=True)
class Problem:
    """All that a solve needs. `tables` is its JSON form, with the defaults filled in."""

    equation: Equation
    domain: Domain
    dimension: int
    discretization: SpaceRequest
    solver: SolverSettings
    checkpoint_seconds: float
    units: Units | None
    tables: Mapping[str, Mapping[str, Any]]

    @property
    def periodic(self) -> tuple[int, ...]:
        return self.domain.periodic if isinstance(self.domain, Box) else ()
