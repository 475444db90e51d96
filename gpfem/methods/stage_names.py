"""What identifies a stage of a solve, and how that is written and read.

`str` gives the written name. It stands in history.csv and in stored checkpoints, which must still
resume, so it may never change.
"""

import re
from dataclasses import dataclass
from enum import Enum
from functools import cache


class Phase(Enum):
    """How far the search has followed a start. The value ends the written name."""

    FIRST_SCREENING = ""
    """A few steps, which every start takes."""
    SECOND_SCREENING = " goes on"
    """More steps, for the better half."""
    SETTLING = " settles"
    """Into its minimum, for a start that may still win."""
    POLISHING = " settles further"
    """On to the accuracy, for the best few of the whole search."""


@dataclass(frozen=True)
class StartId:
    """One start of the search."""

    number: int | None
    """From 1, or None for the state of a sweep's neighbouring point."""

    def stage(self, phase: Phase) -> "StartStage":
        return StartStage(self, phase)


USERS_START = StartId(1)
NEIGHBOUR = StartId(None)


@dataclass(frozen=True)
class StartStage:
    """One phase of one start."""

    start: StartId
    phase: Phase

    def __str__(self) -> str:
        if self.start == NEIGHBOUR:
            return f"neighbour{self.phase.value}"
        return f"start {self.start.number}{self.phase.value}"


@dataclass(frozen=True)
class GridStage:
    """The few steps that show whether a collocation grid is fine enough. Grids count from 1."""

    number: int

    def __str__(self) -> str:
        return f"grid {self.number}"


@dataclass(frozen=True)
class FoundStage:
    """Takes no step, and holds a minimum that the search found. The lowest has the number 1."""

    number: int

    def __str__(self) -> str:
        return f"found {self.number}"


@dataclass(frozen=True)
class OldFoundStage:
    """What an earlier release stored for a `FoundStage`. Its energy is not that of its state."""

    number: int

    def __str__(self) -> str:
        return f"minimum {self.number}"


@dataclass(frozen=True)
class LevelStage:
    """Converging on one level of refinement. Levels count from 1."""

    level: int

    def __str__(self) -> str:
        return f"level {self.level}"


@dataclass(frozen=True)
class CandidateStage:
    """Relaxing one of a level's candidates, in order to rank it. They count from 1."""

    level: int
    number: int

    def __str__(self) -> str:
        return f"level {self.level}, candidate {self.number}"


@dataclass(frozen=True)
class TurnedStage:
    """Converging on a level once more, after its minimum was turned along a symmetry."""

    level: int

    def __str__(self) -> str:
        return f"level {self.level}, turned"


@dataclass(frozen=True)
class TrialStage:
    """One attempt, or one step along a branch, on the way to a stationary state. From 1."""

    number: int

    def __str__(self) -> str:
        return f"trial {self.number}"


@dataclass(frozen=True)
class UnfinishedStage:
    """Holds the state at which a stage was interrupted, if that stage is to begin anew."""

    stage: "StageName"

    def __str__(self) -> str:
        return f"{self.stage}, unfinished"


type StageName = (
    StartStage
    | GridStage
    | FoundStage
    | OldFoundStage
    | LevelStage
    | CandidateStage
    | TurnedStage
    | TrialStage
    | UnfinishedStage
)


@cache
def read_stage_name(written: str) -> StageName | None:
    """The stage that is written so, or None if no stage of a solve is."""
    numbers = [int(digits) for digits in re.findall(r"\d+", written)]
    # Reading by writing leaves each spelling in one place.
    for name in _stages_numbered(numbers):
        for variant in name, UnfinishedStage(name):
            if str(variant) == written:
                return variant
    return None


def _stages_numbered(numbers: list[int]) -> list[StageName]:
    """Every finished stage whose written name holds just these numbers."""
    match numbers:
        case []:
            return [NEIGHBOUR.stage(phase) for phase in Phase]
        case [number]:
            return [
                *(StartId(number).stage(phase) for phase in Phase),
                GridStage(number),
                FoundStage(number),
                OldFoundStage(number),
                LevelStage(number),
                TurnedStage(number),
                TrialStage(number),
            ]
        case [level, number]:
            return [CandidateStage(level, number)]
    return []
