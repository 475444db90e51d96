"""A checked problem: an equation, its domain, and what the user asks of the solver."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

from gpfem.problem.drive import Drive
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction

OPERATORS = ("linearized", "hessian", "weighted", "bogoliubov")
"""Those whose spectrum can be asked for."""

type Tables = dict[str, dict[str, Any]]
"""The tables of a problem file."""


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


class Target(StrEnum):
    """What a solve looks for."""

    MINIMUM = "minimum"
    STATIONARY = "stationary"
    """The stationary state that the start stands for, whatever its stability."""


@dataclass(frozen=True)
class SolverSettings:
    """The `[solver]` table."""

    target: Target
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
    """The lowest frequency of a frozen axis at the start, over `frequency`."""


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
    drives: tuple[Drive, ...] = ()
    """The parameters and coefficients that are formulas in t."""

    @property
    def periodic(self) -> tuple[int, ...]:
        return self.domain.periodic if isinstance(self.domain, Box) else ()
