"""The JSON contents of an older state.h5, brought up to the current format."""

from typing import Any

from gpfem.analysis.verdict import MINIMA
from gpfem.dynamics.progress import Trouble

# A motion is a shift along x, y and z, followed by a spin about each.
_TURNING_ABOUT_Z = [0.0, 0.0, 0.0, 0.0, 0.0, 1.0]
_TROUBLES_IN_FORMAT_2 = {
    "at_wall": Trouble.REACHED_WALL,
    "out_of_room": Trouble.OUT_OF_ROOM,
    "outgrown": Trouble.OUTGREW_MESH,
    "unseen": Trouble.UNRESOLVED_POTENTIAL,
}
# An attempt had a level, each of which stands for this tightening: on a grid, and on elements.
_GAIN_PER_LEVEL_IN_FORMAT_2 = {True: 5.0, False: 8.0}
# Its floor on the tolerances was so many times the error of the first state.
_FLOOR_OVER_ERROR_IN_FORMAT_2 = 3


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
    summary = dict(contents["summary"])
    # It counts no negative curvatures, but a minimum has none.
    index = 0 if summary["stability"]["verdict"] in MINIMA else None
    summary["stability"] = summary["stability"] | {"index": index}
    contents = contents | {"carrier": None, "summary": summary}
    old = summary.pop("progress", None)
    if old is None:
        return contents | {"progress": None}
    states = {name: state for name, _energy, _steps, state in contents["stages"]}
    _, fine_notes = old["notes"]
    is_on_a_grid = "spacings" in fine_notes
    gain = _GAIN_PER_LEVEL_IN_FORMAT_2[is_on_a_grid]
    progress = {
        "attempt": {"number": old["attempt"], "tightening": gain ** old["level"]},
        "scheme": "grid" if is_on_a_grid else "elements",
        "record": _record_from_notes(fine_notes, summary["time"], old["error"]),
        "coarse": states["coarse"],
        "fine": states["fine"],
    }
    return contents | {"stages": [], "progress": progress}


def _record_from_notes(notes: dict[str, Any], time: float, error: float) -> dict[str, Any]:
    """Format 3's record of a pair, from the `notes` of format 2's fine run."""
    record = {
        "time": time,
        "steps": notes["steps"],
        "error": error,
        "history": [[time, error]],
        "first_residual": notes.get("unpolished"),
        "troubles": {new: notes[old] for old, new in _TROUBLES_IN_FORMAT_2.items() if old in notes},
    }
    if "spacings" in notes:
        return record | {
            # What the grid had missed of V stays in the estimate.
            "lost_mass": notes.get("missed", 0.0) ** 2,
            "roughness": notes["floor"] / _FLOOR_OVER_ERROR_IN_FORMAT_2,
            "step": notes.get("step"),
            "first_mass_at_wall": notes.get("wall"),
        }
    return record | {
        "base_step": notes["step"],
        "first_wall_cost": notes["wall"],
        "first_change_per_node": notes["radians"],
    }
