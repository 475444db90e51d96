"""The files of a sweep, beside the result folders of its points. Nothing here is collective."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.output import folder as folders
from gpfem.output.paraview.vtk_files import write_collection

FORMAT_VERSION = 1

type Summary = dict[str, Any]
"""What a summary.json holds."""


@dataclass(kw_only=True)
class SweepRecord:
    """What sweep.json holds. The fields are its keys."""

    format_version: int = FORMAT_VERSION
    key: str
    """The key of the problem that varies."""
    values: list[float]
    points: list[Summary | None]
    """For each value, the summary of its solve with the `value` added; None until it is tried."""
    returned_to: int
    """The index of the point that the backward pass has reached."""
    problem: dict[str, Any]
    """The problem's tables at the first value."""
    inputs: str
    """A digest of what that problem reads from outside its tables."""


def point_folder(folder: Path, index: int) -> Path:
    return folder / f"point-{index:03}"


def write_record(folder: Path, record: SweepRecord) -> None:
    """Write sweep.json, sweep.csv, and sweep.pvd with the points that have a state."""
    with folders.drafting(folder) as draft:
        folders.write_json(draft / folders.SWEEP, vars(record))
        folders.write_table(draft / "sweep.csv", _columns(record))
    solutions = [
        (value, point_folder(folder, k) / "solution.vtu") for k, value in enumerate(record.values)
    ]
    written = [(value, path) for value, path in solutions if path.exists()]
    with folders.storing(folder):
        write_collection(folder / "sweep.pvd", written)


def read_record(folder: Path) -> SweepRecord:
    """The folder's sweep.json. One that is damaged, or of a newer format, is an InputError."""
    path = folder / folders.SWEEP
    try:
        contents = json.loads(path.read_text(encoding="utf-8"))
        version = contents["format_version"]
        if version <= FORMAT_VERSION:
            return _checked_record(contents)
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: the file is damaged ({error})") from None
    raise InputError(f"{path}: has the newer format {version}. Upgrade gpfem.")


def _checked_record(contents: dict[str, Any]) -> SweepRecord:
    """The record in the parsed JSON. Raises ValueError or its kin if it is not a whole one."""
    record = SweepRecord(
        key=contents["key"],
        values=contents["values"],
        points=contents["points"],
        returned_to=contents["returned_to"],
        problem=dict(contents["problem"]),
        inputs=str(contents["inputs"]),
    )
    # This raises if a point is not a summary.
    _columns(record)
    if not 0 <= record.returned_to < len(record.points) == len(record.values):
        raise ValueError("its points do not fit its values")
    return record


def _columns(record: SweepRecord) -> dict[str, list[Any]]:
    """The columns of sweep.csv, with a row for each point that has been tried."""
    points = [point for point in record.points if point is not None]
    table = {record.key: [point["value"] for point in points]}
    for name in ("energy", "chemical_potential", "angular_momentum"):
        table[name] = [point.get(name) for point in points]
    table["vortices"] = [point.get("vortices", {}).get("count") for point in points]
    table["winding"] = [point.get("vortices", {}).get("winding") for point in points]
    table["stability"] = [point.get("stability", {}).get("verdict") for point in points]
    for name in ("energy_error_estimate", "converged", "stop_reason"):
        table[name] = [point.get(name) for point in points]
    return table | _columns_of_spinor(points)


def _columns_of_spinor(points: list[Summary]) -> dict[str, list[Any]]:
    """None unless they are a spinor's points."""
    count = max((len(p["components"]) for p in points if "magnetization" in p), default=0)
    if not count:
        return {}
    table = {name: [p.get(name) for p in points] for name in ("magnetization", "spin_length")}
    for j in range(count):
        table[f"fraction_{j + 1}"] = [
            p["components"][j]["fraction"] if "components" in p else None for p in points
        ]
    return table


def draw_overview(folder: Path, record: SweepRecord) -> None:
    """Draw sweep.png, with a gap at each point that did not converge."""
    from gpfem.output.pictures.charts import draw_sweep

    table = _columns(record)

    def curve(name: str) -> np.ndarray:
        pairs = zip(table[name], table["converged"], strict=True)
        return np.array([value if converged else math.nan for value, converged in pairs])

    with folders.drafting(folder) as draft:
        draw_sweep(
            draft / "sweep.png",
            record.key,
            np.array(table[record.key]),
            curve("energy"),
            curve("angular_momentum"),
            curve("vortices"),
            [curve(name) for name in table if name.startswith("fraction_") and name != record.key],
        )
