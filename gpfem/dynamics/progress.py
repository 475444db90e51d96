"""How far an evolution has come: what a checkpoint holds so that it can go on.

The names of these fields are keys in state.h5, so changing one changes the file's format.
"""

from dataclasses import dataclass, field
from enum import StrEnum

from gpfem.spaces.state import State


class Trouble(StrEnum):
    """Something that befalls a run, and that the user is warned of."""

    REACHED_WALL = "reached_wall"
    OUT_OF_ROOM = "out_of_room"
    """The grid should widen, but would then have too many unknowns."""
    OUTGREW_MESH = "outgrew_mesh"
    """The state has waves that are too short for the space."""
    UNRESOLVED_POTENTIAL = "unresolved_potential"


@dataclass(kw_only=True)
class RunRecord:
    """What a run of either scheme carries along beside its state."""

    steps: int = 0
    potential_error: float = 0.0
    """The estimated error in u so far, from what the space misses of V."""
    first_residual: float | None = None
    """The residual that minimising the source again left, if it did not converge."""
    troubles: dict[Trouble, float] = field(default_factory=dict)
    """The time at which each was first seen."""

    def note(self, trouble: Trouble, time: float) -> None:
        """Enter a trouble, unless it has been seen before."""
        self.troubles.setdefault(trouble, time)


@dataclass(kw_only=True)
class GridRecord(RunRecord):
    """The record of a run on a collocation grid."""

    base_spacings: list[float]
    """By axis, the spacing that the first state and V need. It limits later refinement."""
    error_floor: float
    """No tolerance is taken below this. It is 0 unless the first state could not be resolved."""
    step: float | None = None
    """The time step last chosen, where the next choice begins."""
    first_mass_at_wall: float | None = None
    """In a fixed box, the mass near the wall before the first step."""


@dataclass(kw_only=True)
class ElementRecord(RunRecord):
    """The record of a run on finite elements."""

    base_step: float
    """The longest time step at level 0."""
    first_wall_cost: float
    """The energy that the wall added to the first state's."""
    first_change_per_node: float
    """The rms change of the first state from one node to the next."""


@dataclass(frozen=True)
class Snapshot:
    """A run at one time. The type of its record tells the scheme."""

    state: State
    record: RunRecord


@dataclass(frozen=True)
class Progress:
    """An evolution at the last time that its two runs were compared."""

    attempt: int
    """1, plus the number of times that the evolution has begun again."""
    level: int
    """The coarse run's level of refinement. The fine run's is one higher."""
    time: float
    error: float
    """The largest estimate of the error at any comparison so far."""
    coarse: Snapshot
    fine: Snapshot
