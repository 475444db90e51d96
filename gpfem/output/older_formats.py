"""The JSON contents of an older state.h5, brought up to the current format."""

from typing import Any

from gpfem.dynamics.progress import Trouble

# A motion is a shift along x, y and z, followed by a spin about each.
_TURNING_ABOUT_Z = [0.0, 0.0, 0.0, 0.0, 0.0, 1.0]
_TROUBLES_IN_FORMAT_2 = {
    "at_wall": Trouble.REACHED_WALL,
    "out_of_room": Trouble.OUT_OF_ROOM,
    "outgrown": Trouble.OUTGREW_MESH,
    "unseen": Trouble.UNRESOLVED_POTENTIAL,
}


def upgraded(contents: dict[str, Any], version: int) -> dict[str, Any]:
    """The contents of a file of that format, as the current format has them."""
    if version < 2:
        contents = _format_1_to_2(contents)
    if version < 3:
        contents = _format_2_to_3(contents)
    return contents


def _format_1_to_2(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has one potential and no real time, and knows no symmetry but turning about z."""
    samples = [] if contents["samples"] is None else [contents["samples"]]
    frozen = None
    if contents["frozen_potential"]:
        values, floor, is_round = contents["frozen_potential"]
        frozen = {"sampled": [[values, floor]], "motions": [_TURNING_ABOUT_Z] if is_round else []}
    return contents | {
        "samples": samples,
        "frozen_potential": frozen,
        "moment": None,
        "exact_quadrature": True,
    }


def _format_2_to_3(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has an evolution's progress in the summary, and its runs' states as stages."""
    contents = contents | {"carrier": None}
    summary = dict(contents["summary"])
    old = summary.pop("progress", None)
    if old is None:
        return contents | {"progress": None}
    states = {name: state for name, _energy, _steps, state in contents["stages"]}
    coarse_notes, fine_notes = old["notes"]
    progress = {
        "attempt": old["attempt"],
        "level": old["level"],
        "time": summary["time"],
        "error": old["error"],
        "coarse": _snapshot_from_notes(states["coarse"], coarse_notes),
        "fine": _snapshot_from_notes(states["fine"], fine_notes),
    }
    return contents | {"summary": summary, "stages": [], "progress": progress}


def _snapshot_from_notes(state: dict[str, Any], notes: dict[str, Any]) -> dict[str, Any]:
    """Format 3's entry for a run, from its state's entry and the `notes` of format 2."""
    record = {
        "steps": notes["steps"],
        "potential_error": notes.get("missed", 0.0),
        "first_residual": notes.get("unpolished"),
        "troubles": {new: notes[old] for old, new in _TROUBLES_IN_FORMAT_2.items() if old in notes},
    }
    is_on_a_grid = "spacings" in notes
    if is_on_a_grid:
        record |= {
            "base_spacings": notes["spacings"],
            "error_floor": notes["floor"],
            "step": notes.get("step"),
            "first_mass_at_wall": notes.get("wall"),
        }
    else:
        record |= {
            "base_step": notes["step"],
            "first_wall_cost": notes["wall"],
            "first_change_per_node": notes["radians"],
        }
    return {"scheme": "grid" if is_on_a_grid else "elements", "state": state, "record": record}
