"""The files of a sweep, beside the result folders of its points. Nothing here is collective."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.output import folder as folders
from gpfem.output.paraview.vtk_files import write_collection

FORMAT_VERSION = 1

type Record = dict[str, Any]
"""What sweep.json holds."""


def point_folder(folder: Path, index: int) -> Path:
    return folder / f"point-{index:03}"


def write_record(folder: Path, record: Record) -> None:
    with folders.drafting(folder) as draft:
        folders.write_json(draft / folders.SWEEP, record)
        folders.write_table(draft / "sweep.csv", _columns(record))
    pieces = [
        (value, point_folder(folder, k) / "solution.vtu")
        for k, value in enumerate(record["values"])
    ]
    with folders.storing(folder):
        write_collection(folder / "sweep.pvd", [step for step in pieces if step[1].exists()])


def read_record(folder: Path) -> Record:
    path = folder / folders.SWEEP
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        if (found := record["format_version"]) <= FORMAT_VERSION:
            _columns(record)
            if not 0 <= record["returned_to"] < len(record["points"]) == len(record["values"]):
                raise ValueError("its points do not fit its values")
            return record | {"problem": dict(record["problem"]), "inputs": str(record["inputs"])}
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: the file is damaged ({error})") from None
    raise InputError(f"{path}: has the newer format {found}. Upgrade gpfem.")


def _columns(record: Record) -> dict[str, list[Any]]:
    """Those of sweep.csv: a row for each point that has been tried."""
    points = [point for point in record["points"] if point is not None]
    table = {record["key"]: [point["value"] for point in points]}
    for name in ("energy", "chemical_potential", "angular_momentum"):
        table[name] = [point.get(name) for point in points]
    table["vortices"] = [point.get("vortices", {}).get("count") for point in points]
    table["winding"] = [point.get("vortices", {}).get("winding") for point in points]
    table["stability"] = [point.get("stability", {}).get("verdict") for point in points]
    for name in ("energy_error_estimate", "converged", "stop_reason"):
        table[name] = [point.get(name) for point in points]
    return table


def draw_overview(folder: Path, record: Record) -> None:
    from gpfem.output.pictures.charts import draw_sweep

    table = _columns(record)
    series = [
        [
            value if converged else math.nan
            for value, converged in zip(table[name], table["converged"], strict=True)
        ]
        for name in ("energy", "angular_momentum", "vortices")
    ]
    with folders.drafting(folder) as draft:
        draw_sweep(
            draft / "sweep.png", record["key"], *map(np.array, [table[record["key"]], *series])
        )
