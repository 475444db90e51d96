"""Colour maps of the density and the phase of a plane state, with its wall and its vortices."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.tri import Triangulation

from gpfem.meshing.elements import lagrange
from gpfem.meshing.subdivision import cuts_for_points, subdivide
from gpfem.output.pictures.view import View
from gpfem.spaces.state import State

PHASE_TICKS = [k * np.pi / 2 for k in range(-2, 3)], ["−π", "−π/2", "0", "π/2", "π"]

_SAMPLES = 45_000
# Hues of nearly one lightness. Matplotlib's "twilight" holds a white, which would read as empty.
_ANGLES = np.linspace(-np.pi, np.pi, 256)[:, None]
_HUES = [0.56, 0.52, 0.55] + [0.38, 0.2, 0.36] * np.cos(_ANGLES - [2.9, 5.6, 0.9])
_PHASES = ScalarMappable(Normalize(-np.pi, np.pi), ListedColormap(_HUES))
_BEYOND_WALL = "#e4e4e4"
_MARK = "#5fe3ff"
_SIDES = {"triangle": [[0, 1], [1, 2], [2, 0]], "quadrilateral": [[0, 1], [1, 3], [3, 2], [2, 0]]}


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane state sampled for drawing, along two of a view's axes and in the view's unit."""

    view: View
    axes: tuple[int, int]
    triangles: Triangulation
    values: np.ndarray
    wall: np.ndarray


def sample_plane(state: State, view: View, axes: tuple[int, int] = (0, 1)) -> Plane:
    shown = state.within(view.window[list(axes)])
    cuts = max(state.degree, cuts_for_points(shown.mesh, _SAMPLES))
    fine = subdivide(shown.mesh, cuts, triangles=True)
    x, y = view.length * fine.points.T
    triangles = Triangulation(x, y, fine.cells)
    return Plane(view, axes, triangles, fine.values(shown.on_cells), view.length * _wall(state))


def paint_density(figure: Figure, panels: list[tuple[Axes, Plane]]) -> None:
    """Paint densities on one scale, with one colour bar."""
    view = panels[0][1].view
    peak = max(view.density(plane.values).max() for _, plane in panels) or 1.0
    colours = ScalarMappable(Normalize(0, peak), colormaps["magma"])
    for axes, plane in panels:
        paint(axes, plane, colours.to_rgba(view.density(plane.values)))
    figure.colorbar(colours, ax=[axes for axes, _ in panels], label=view.density_label)


def paint_change(figure: Figure, panels: list[tuple[Axes, Plane]], label: str) -> None:
    """Paint real changes of a density on one scale, which is white at 0."""
    view = panels[0][1].view
    changes = [plane.values.real / view.length ** len(view.window) for _, plane in panels]
    peak = max(np.abs(change).max() for change in changes) or 1.0
    colours = ScalarMappable(Normalize(-peak, peak), colormaps["RdBu_r"])
    for (axes, plane), change in zip(panels, changes, strict=True):
        paint(axes, plane, colours.to_rgba(change))
    figure.colorbar(colours, ax=[axes for axes, _ in panels], label=label)


def paint_phase(figure: Figure, axes: Axes, plane: Plane) -> None:
    """Paint the phase, which fades to white with the amplitude."""
    amplitude = np.abs(plane.values)
    opacity = np.tanh((amplitude / (0.2 * amplitude.max() or 1.0)) ** 1.5)[:, None]
    paint(axes, plane, 1 - opacity * (1 - _PHASES.to_rgba(np.angle(plane.values))))
    figure.colorbar(_PHASES, ax=axes, label="phase arg u").set_ticks(
        PHASE_TICKS[0], labels=PHASE_TICKS[1]
    )


def mark_vortices(axes: Axes, positions: np.ndarray, charges: np.ndarray) -> None:
    """Circles for positive charges, squares for negative ones, and the number where it is not 1."""
    size = float(np.clip(50 / np.sqrt(max(len(charges), 1)), 2.5, 8))
    for marker, chosen in (("o", charges > 0), ("s", charges < 0)):
        axes.plot(*positions[chosen].T, marker, ms=size, mfc="none", mec=_MARK, mew=0.12 * size)
    for position, charge in zip(positions, charges, strict=True):
        if abs(charge) > 1:
            axes.annotate(
                f"{charge:+d}".replace("-", "−"),
                position,
                xytext=(5, 5),
                textcoords="offset points",
                color=_MARK,
                path_effects=[withStroke(linewidth=1.5, foreground="black")],
            )


def mark_lines(axes: Axes, lines: list[np.ndarray]) -> None:
    """Vortex lines, projected on the plane."""
    axes.add_collection(LineCollection(lines, colors=_MARK, linewidths=0.9), autolim=False)


def paint(axes: Axes, plane: Plane, colours: np.ndarray) -> None:
    """Fill the plane with a colour for each of its points, and draw its wall and its axes."""
    # Blending colours, not values, leaves no false band where the phase jumps by 2π.
    axes.add_collection(TriMesh(plane.triangles, facecolors=colours), autolim=False)
    axes.add_collection(
        LineCollection(list(plane.wall), colors="#707070", linewidths=1, capstyle="round"),
        autolim=False,
    )
    view, (across, up) = plane.view, plane.axes
    width, height = np.ptp(view.window[[across, up]], axis=1)
    axes.set(
        xlim=view.length * view.window[across],
        ylim=view.length * view.window[up],
        xlabel=view.axis_label(across),
        ylabel=view.axis_label(up),
        facecolor=_BEYOND_WALL,
        # A needle or a sheet is stretched, to stay legible.
        aspect=np.clip(height / width, 1 / 6, 3) * width / height,
    )


def _wall(state: State) -> np.ndarray:
    """The sides of only one cell that are not on the bounding box, as [side, point, axis]."""
    mesh = state.mesh
    sides = np.array(_SIDES[mesh.cell])
    start, end = (mesh.vertices[:, corners].astype(np.int64) for corners in sides.T)
    names = np.minimum(start, end) * len(mesh.points) + np.maximum(start, end)
    _, first, counts = np.unique(names, return_index=True, return_counts=True)
    cells, side = np.divmod(first[counts == 1], len(sides))
    ends = lagrange(mesh.cell, 1).points[sides]
    along = np.linspace(ends[:, 0], ends[:, 1], 9, axis=1)
    curves = np.concatenate([mesh.positions(along[k], cells[side == k]) for k in range(len(sides))])
    gaps = np.abs(curves[..., None] - mesh.bounds).max(axis=1).min(axis=(1, 2))
    return curves[gaps > 1e-9 * np.ptp(mesh.bounds)]
