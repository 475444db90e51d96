"""density.png and phase.png: curves in 1D, maps in 2D, and sections in 3D."""

from pathlib import Path

import numpy as np

from gpfem.analysis.vortices.census import Vortices
from gpfem.meshing.elements import centre
from gpfem.meshing.subdivision import cuts_for_points, subdivide
from gpfem.output.pictures import maps
from gpfem.output.pictures.canvas import BLUE, picture
from gpfem.output.pictures.isosurface import draw_isosurface
from gpfem.output.pictures.view import View, view_of
from gpfem.spaces.resampling import section
from gpfem.spaces.state import State

_SECTION_CELLS = 120


def draw_state(
    folder: Path,
    state: State,
    vortices: Vortices,
    length_unit: tuple[float, str] | None = None,
    with_phase: bool = True,
) -> list[str]:
    """Write density.png, phase.png and in 3D isosurface.png, of a whole state. Return warnings.

    `length_unit` is the mesh's unit of length, such as (2.41, "µm").
    """
    view = draw_flat(folder, state, vortices, length_unit, with_phase)
    has_surface = state.mesh.dimension == 3 and state.values.any()
    return draw_isosurface(folder, state, vortices, view) if has_surface else []


def draw_flat(
    folder: Path,
    state: State,
    vortices: Vortices,
    length_unit: tuple[float, str] | None,
    with_phase: bool = True,
) -> View:
    """Those that need no OpenGL."""
    view = view_of(state, length_unit)
    if state.mesh.dimension == 1:
        _draw_curves(folder, state, view, with_phase)
    elif state.mesh.dimension == 2:
        _draw_maps(folder, state, vortices, view, with_phase)
    else:
        _draw_sections(folder, state, vortices, view, with_phase)
    return view


def sampled_curve(state: State, view: View) -> tuple[np.ndarray, np.ndarray]:
    """Rising coordinates in the view's unit, and a 1D state's values there."""
    shown = state.within(view.window)
    fine = subdivide(shown.mesh, max(state.degree, cuts_for_points(shown.mesh, 2000)))
    order = np.argsort(fine.points[:, 0])
    return view.length * fine.points[order, 0], fine.values(shown.on_cells)[order]


def sections_through(state: State, place: np.ndarray, view: View) -> list[tuple[maps.Plane, str]]:
    """A 3D state on the three planes through a place, each with its title."""
    return [section_across(normal, state, place, view) for normal in (2, 1, 0)]


def section_across(
    normal: int, state: State, place: np.ndarray, view: View
) -> tuple[maps.Plane, str]:
    """A 3D state on the plane through a place that is normal to that axis, and its title."""
    first, second = (axis for axis in range(3) if axis != normal)
    cut = section(state, normal, place[normal], view.window, _SECTION_CELLS)
    title = f"{'xyz'[normal]} = {view.length * place[normal]:.3g} {view.unit}"
    return maps.sample_plane(cut, view, (first, second)), title.replace("-", "−").strip()


def _draw_curves(folder: Path, state: State, view: View, with_phase: bool) -> None:
    x, values = sampled_curve(state, view)
    density = view.density(values)
    frame = {"xlim": view.length * view.window[0], "xlabel": view.axis_label(0)}
    with picture(folder / "density.png", 5.6, 3.6) as figure:
        axes = figure.subplots()
        axes.plot(x, density, color=BLUE)
        axes.fill_between(x, density, color=BLUE, alpha=0.15, linewidth=0)
        axes.set(ylabel=view.density_label, ylim=(0, None), **frame)
    if not with_phase:
        return
    with picture(folder / "phase.png", 5.6, 3.6) as figure:
        axes = figure.subplots()
        # Dots, since a line would join −π to π.
        fading = np.tanh(25 * density / (density.max() or 1.0))
        axes.scatter(x, np.angle(values), s=3, color=BLUE, alpha=fading, linewidths=0)
        axes.set(ylabel="phase arg u", ylim=(-3.4, 3.4), **frame)
        axes.set_yticks(*maps.PHASE_TICKS)


def _draw_maps(
    folder: Path, state: State, vortices: Vortices, view: View, with_phase: bool
) -> None:
    plane = maps.sample_plane(state, view)
    with picture(folder / "density.png", *size_of_map(view)) as figure:
        axes = figure.subplots()
        maps.paint_density(figure, [(axes, plane)])
        maps.mark_vortices(axes, view.length * vortices.positions, vortices.charges)
    if not with_phase:
        return
    with picture(folder / "phase.png", *size_of_map(view)) as figure:
        maps.paint_phase(figure, figure.subplots(), plane)


def _draw_sections(
    folder: Path, state: State, vortices: Vortices, view: View, with_phase: bool
) -> None:
    """Three sections through the cloud, with the vortex lines projected on each."""
    planes, titles = zip(*sections_through(state, heart(state), view), strict=True)
    x, y, z = np.ptp(view.window, axis=1)
    shapes = np.clip([x / y, x / z, y / z], 1 / 3, 2)
    height = min(3.2, 9 / shapes.sum())
    with picture(folder / "density.png", height * shapes.sum() + 3, height + 0.9) as figure:
        panels = list(zip(figure.subplots(1, 3, width_ratios=shapes), planes, strict=True))
        maps.paint_density(figure, panels)
        for (axes, plane), title in zip(panels, titles, strict=True):
            axes.set_title(title, fontsize="medium")
            maps.mark_lines(axes, [view.length * line[:, plane.axes] for line in vortices.lines])
        maps.mark_vortices(panels[0][0], view.length * vortices.positions[:, :2], vortices.charges)
    if not with_phase:
        return
    with picture(folder / "phase.png", *size_of_map(view)) as figure:
        axes = figure.subplots()
        maps.paint_phase(figure, axes, planes[0])
        axes.set_title(titles[0], fontsize="medium")


def size_of_map(view: View) -> tuple[float, float]:
    width, height = np.ptp(view.window[:2], axis=1)
    shape = np.clip(height / width, 0.3, 3)
    side = 4.2 / max(1, shape**0.7)
    return side + 1.6, side * shape + 0.7


def heart(state: State) -> np.ndarray:
    """The centre of mass, or along each axis where little lies near it, the densest place."""
    if not state.values.any():
        return state.mesh.bounds.mean(axis=1)
    middle = centre(state.mesh.cell)[None]
    places = state.mesh.positions(middle)[:, 0]
    density = (np.abs(state.values) ** 2)[state.dofs].mean(axis=1)
    volumes = state.mesh.volumes()
    mean = np.average(places, axis=0, weights=density * volumes)
    place = places[density.argmax()].copy()
    for axis, level in enumerate(mean):
        slab = state.mesh.bounds.copy()
        slab[axis] = level
        nearby = np.abs(state.values[state.within(slab).dofs])
        if nearby.max(initial=0) > 0.5 * np.abs(state.values).max():
            place[axis] = level
    # A symmetric cloud is cut at 0, not at 1e-17.
    return np.where(np.abs(place) < 0.01 * np.ptp(state.mesh.bounds, axis=1), 0, place)
