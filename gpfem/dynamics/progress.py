"""How far an evolution has come: what a checkpoint holds so that it can go on.

The names of these fields are keys in state.h5, so changing one changes the file's format.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from gpfem.spaces.state import State

UNRELATED = 2.0
"""No two states of norm 1 are further apart, so this is the estimate once nothing is known."""

WALL_GROWTH = 100
"""A cloud has reached the wall when what it has there has grown by this factor.

Growth is the test, since a cloud that fills its box touches the wall from the start.
"""

# Beyond this the runs' distance nears its bound, and no longer shows the error.
_SATURATED = 0.4
# The history of the estimate gets an entry whenever that has grown by this factor.
_NOTED_GROWTH = 2.0


class Trouble(StrEnum):
    """Something that befalls a run, and that the user is warned of."""

    REACHED_WALL = "reached_wall"
    OUT_OF_ROOM = "out_of_room"
    """The grid should widen, but would then have too many unknowns."""
    OUTGREW_MESH = "outgrew_mesh"
    """The state has waves that are too short for the space."""
    UNRESOLVED_POTENTIAL = "unresolved_potential"
    ROUGH_START = "rough_start"
    """No space that is worth its cost holds the first state."""


LIMITS = set(Trouble) - {Trouble.REACHED_WALL}
"""After these the space sets the error, and shorter steps cannot help."""


@dataclass(kw_only=True)
class Record:
    """What a pair of runs carries along beside its states."""

    time: float = 0.0
    steps: int = 0
    """Those of the fine run."""
    error: float = 0.0
    """The largest estimate so far."""
    history: list[list[float]] = field(default_factory=list)
    """Times with their estimates, up to the first that is saturated."""
    accurate_until: float = 0.0
    """The last time at which the estimate was within the accuracy."""
    correction: float | None = None
    """How far minimising again has moved the source, in L². None if it was taken as it is."""
    first_residual: float | None = None
    """The residual that minimising again left, if it did not converge."""
    roughness: float = 0.0
    """The L² error of a first state that no space could hold to the tolerance."""
    least_peak: float | None = None
    """The least that the peak density has been."""
    doubts: dict[str, float] = field(default_factory=dict)
    """For each observable whose weight is not resolved, the most that more points have changed."""
    troubles: dict[Trouble, float] = field(default_factory=dict)
    """The time at which each was first seen."""

    @property
    def is_lost(self) -> bool:
        """Whether the state may have nothing in common with the true one."""
        return self.error >= UNRELATED

    @property
    def met_a_limit(self) -> bool:
        return not LIMITS.isdisjoint(self.troubles)

    def note(self, trouble: Trouble, time: float) -> None:
        """Enter a trouble, unless it has been seen before."""
        self.troubles.setdefault(trouble, time)

    def reach(self, time: float, distance: float, estimate: float, accuracy: float) -> None:
        """Enter that the runs have come to this time, with that distance and estimate."""
        self.time = time
        if self.is_lost:
            return
        # Written so that a nan saturates too.
        is_saturated = not (distance < _SATURATED and estimate < UNRELATED)
        if is_saturated:
            self.history.append([time, min(UNRELATED, estimate)])
        elif not self.history or estimate > _NOTED_GROWTH * self.history[-1][1]:
            self.history.append([time, estimate])
        self.error = UNRELATED if is_saturated else max(self.error, float(estimate))
        if self.error <= accuracy:
            self.accurate_until = time


@dataclass(kw_only=True)
class GridRecord(Record):
    """The record of a pair on a grid."""

    axes: list[dict[str, Any]] | None = None
    """In a checkpoint, the fields of each `Axis`. None if its states have nodes on their lines."""
    step: float | None = None
    """The coarse run's next step."""
    batch_size: int = 1
    """The most steps that the coarse run may take before the next check."""
    tried_step: float | None = None
    """The last step whose error was measured."""
    tried_error: float = 0.0
    """That error."""
    untried_steps: int = 0
    """How many steps of the coarse run have followed it."""
    step_errors: float = 0.0
    """The sum of the errors of the coarse run's steps, each taken by itself."""
    distance: float = 0.0
    """Between the two runs."""
    lost_mass: float = 0.0
    """The mass that the grids have cut off, or have let pass their ends."""
    aliasing: float = 0.0
    """The largest error from aliases that any check has found."""
    phase_drift: float = 0.0
    """How far aliases may have turned the phase."""
    field_bandwidths: list[float] | None = None
    """By axis, the wavenumber that the features of the fields were last seen to need."""
    most_bandwidths: list[float] | None = None
    """By axis, the wavenumber beyond which a state that is not smooth is not followed."""
    last_scan: float | None = None
    """When the fields were last searched for features at the most points."""
    has_gaps: bool = False
    """Whether the spectrum has shown gaps, so that an empty guard zone proves nothing."""
    has_slow_tail: bool = False
    """Whether the first state's spectrum falls like a power, as from a kink."""
    first_mass_at_wall: float | None = None
    """In a fixed box, the mass near the wall before the first step."""


@dataclass(kw_only=True)
class ElementRecord(Record):
    """The record of a pair on finite elements."""

    base_step: float
    """The coarse run's longest step in a first attempt."""
    first_wall_cost: float
    """The energy that the wall added to the first state's."""
    first_change_per_node: float
    """The rms change of the first state from one node to the next."""


@dataclass(frozen=True)
class Snapshots:
    """A pair at one time. The type of its record tells the scheme."""

    record: Record
    coarse: State
    fine: State


@dataclass(frozen=True)
class Attempt:
    """One integration from t = 0. An evolution that misses its accuracy may make another."""

    number: int = 1
    tightening: float = 1.0
    """The factor by which all its tolerances lie below those of the first."""
    first_error: float | None = None
    """The estimate that the first attempt ended with, or would have."""


@dataclass(frozen=True)
class Progress:
    """What an interrupted evolution goes on from."""

    attempt: Attempt
    snapshots: Snapshots
