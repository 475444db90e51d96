"""The written names stand in stored checkpoints, so they may never change."""

import pytest

from gpfem.methods.stage_names import (
    NEIGHBOUR,
    CandidateStage,
    FoundStage,
    GridStage,
    LevelStage,
    OldFoundStage,
    Phase,
    StartId,
    TrialStage,
    TurnedStage,
    UnfinishedStage,
    read_stage_name,
)

NAMES = {
    "start 12": StartId(12).stage(Phase.FIRST_SCREENING),
    "start 1 goes on": StartId(1).stage(Phase.SECOND_SCREENING),
    "start 2 settles": StartId(2).stage(Phase.SETTLING),
    "start 2 settles further": StartId(2).stage(Phase.POLISHING),
    "start 3 goes on, unfinished": UnfinishedStage(StartId(3).stage(Phase.SECOND_SCREENING)),
    "neighbour": NEIGHBOUR.stage(Phase.FIRST_SCREENING),
    "neighbour settles": NEIGHBOUR.stage(Phase.SETTLING),
    "grid 2": GridStage(2),
    "grid 2, unfinished": UnfinishedStage(GridStage(2)),
    "found 3": FoundStage(3),
    "minimum 3": OldFoundStage(3),
    "level 10": LevelStage(10),
    "level 2, candidate 3": CandidateStage(2, 3),
    "level 2, turned": TurnedStage(2),
    "trial 7": TrialStage(7),
}


@pytest.mark.parametrize(("written", "name"), NAMES.items(), ids=NAMES)
def test_a_name_is_written_and_read_as_in_stored_files(written, name):
    assert str(name) == written
    assert read_stage_name(written) == name


@pytest.mark.parametrize("written", ["", "start", "start 01", "level 1 settles", "1 2 3"])
def test_other_text_names_no_stage(written):
    assert read_stage_name(written) is None
