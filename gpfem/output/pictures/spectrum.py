"""A chart of a spectrum, and a picture of one mode's change of density."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpfem.meshing.elements import lagrange
from gpfem.output.pictures import maps
from gpfem.output.pictures.canvas import BLUE, GREY, ORANGE, picture
from gpfem.output.pictures.states import sampled_curve, sections_through, size_of_map
from gpfem.output.pictures.view import View, length_unit, view_of
from gpfem.problem.spec import Units
from gpfem.spaces.state import State

_LABEL = "change of density δn"


def draw_chart(
    path: Path, operator: str, values: np.ndarray, errors: np.ndarray | None, units: Units | None
) -> None:
    """The eigenvalues with their error bars, and their imaginary parts, which are growth rates."""
    numbers = np.arange(1, len(values) + 1)
    label, scale = "eigenvalue", 1.0
    if operator == "bogoliubov":
        label, scale = ("frequency (Hz)", units.frequency) if units else ("frequency ω", 1.0)
    bars = None if errors is None else scale * errors
    with picture(path, 5.6, 3.8) as figure:
        axes = figure.subplots()
        axes.errorbar(numbers, scale * values.real, bars, fmt="o", ms=4, color=BLUE, label=label)
        if (grows := values.imag > 0).any():
            rates = scale * values.imag[grows]
            axes.plot(numbers[grows], rates, "^", color=ORANGE, label="imaginary part")
            axes.legend()
        if values.real.min() < 0:
            axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set(xlabel="mode", ylabel=label, title=operator)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        axes.grid(alpha=0.25)


def draw_mode(
    path: Path,
    name: str,
    value: complex,
    cloud: State,
    changes: Sequence[State],
    units: Units | None,
) -> None:
    """The real `changes` of each component's density, over the whole `cloud`: a row for each."""
    view, rows = view_of(cloud, length_unit(units)), len(changes)
    title = f"{name}: {value.real:.5g}" + (f", growing at {value.imag:.3g}" if value.imag else "")
    dimension = cloud.mesh.dimension
    width, height = {1: (5.6, 3.6), 3: (10, 3.6)}.get(dimension) or size_of_map(view)
    with picture(path, width, height * (1 if dimension == 1 else rows)) as figure:
        if dimension == 1:
            _draw_curves(figure.subplots(), view, changes)
        else:
            _draw_maps(figure, view, changes)
        figure.suptitle(title.replace("-", "−"), fontsize="medium")


def _draw_curves(axes: Axes, view: View, changes: Sequence[State]) -> None:
    for number, change in enumerate(changes, 1):
        x, values = sampled_curve(change, view)
        axes.plot(x, values.real / view.length, label=f"component {number}")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlim=view.length * view.window[0], xlabel=view.axis_label(0), ylabel=_LABEL)
    if len(changes) > 1:
        axes.legend()


def _draw_maps(figure: Figure, view: View, changes: Sequence[State]) -> None:
    """In 3D, three sections through the place of the greatest change: a mode has nodal planes."""
    titled = []
    for change in changes:
        if change.mesh.dimension == 2:
            titled.append([(maps.sample_plane(change, view), "")])
        else:
            titled.append(sections_through(change, _strongest_place(change), view))
    grid = figure.subplots(len(titled), len(titled[0]), squeeze=False)
    panels = []
    for number, (row, sections) in enumerate(zip(grid, titled, strict=True), 1):
        for axes, (plane, title) in zip(row, sections, strict=True):
            names = [f"component {number}" * (len(changes) > 1), title]
            axes.set_title(", ".join(filter(None, names)), fontsize="medium")
            panels.append((axes, plane))
    maps.paint_change(figure, panels, _LABEL)


def _strongest_place(change: State) -> np.ndarray:
    sizes = change.amplitudes[change.dofs]
    cell, node = np.unravel_index(sizes.argmax(), sizes.shape)
    nodes = lagrange(change.mesh.cell, change.degree).points
    return change.mesh.positions(nodes[[node]], np.array([cell]))[0, 0].round(6) + 0.0
