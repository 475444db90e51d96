"""A result as HTML: its summary beside a picture of its density."""

import base64
import html
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gpfem.analysis.vortices.census import together, vortices_of_each
from gpfem.output.pictures.view import sketch
from gpfem.output.summary_rows import summary_rows
from gpfem.problem.spec import Problem
from gpfem.spaces.state import State


def as_html(problem: Problem, summary: Mapping[str, Any], whole: State | None) -> str:
    rows = [*summary_rows(summary).items(), *(("warning", text) for text in summary["warnings"])]
    cells = "".join(
        f'<tr><th>{name}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in rows
    )
    image = (
        f'<img width="420" alt="density" src="data:image/png;base64,{_density(problem, whole)}">'
        if whole
        else ""
    )
    return f'<div style="display:flex;flex-wrap:wrap;gap:1em"><table>{cells}</table>{image}</div>'


def _density(problem: Problem, whole: State) -> str:
    from gpfem.output.pictures.states import draw_flat

    unit = (1e6 * problem.units.length, "µm") if problem.units else None
    one = (
        whole.component(0)
        if len(whole.values) == 1
        else replace(whole, values=whole.amplitudes + 0j)
    )
    with TemporaryDirectory(prefix="gpfem-") as folder:
        vortices = together(vortices_of_each(whole))
        draw_flat(Path(folder), sketch(one), vortices, unit, with_phase=False)
        return base64.b64encode(Path(folder, "density.png").read_bytes()).decode()
