"""spin.png, a spinor's texture: curves in 1D, and else arrows on a map of F_z."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from gpfem.output.pictures import maps
from gpfem.output.pictures.canvas import BLUE, GREEN, GREY, ORANGE, picture
from gpfem.output.pictures.states import heart, sampled_curve, section_across, size_of_map
from gpfem.output.pictures.view import View, view_of
from gpfem.spaces.state import State

# So many arrows lie along the longer side of a map.
_ARROWS = 25
# No arrow is drawn below this part of the peak density.
_LEAST_DENSITY = 0.02


def draw_spin(
    path: Path,
    spin: int,
    density: State,
    spins: Sequence[State],
    length_unit: tuple[float, str] | None,
) -> None:
    """From n, and from F_x, F_y and F_z, as whole real states on one mesh."""
    # A view looks at amplitudes.
    cloud = State(density.mesh, density.degree, density.dofs, np.sqrt(np.abs(density.values)))
    view = view_of(cloud, length_unit)
    if density.mesh.dimension == 1:
        _draw_curves(path, density, spins, view)
    elif density.mesh.dimension == 2:
        planes = [maps.sample_plane(state, view) for state in (density, *spins)]
        _draw_map(path, spin, planes, "")
    else:
        place = heart(cloud)
        sections = [section_across(2, state, place, view) for state in (density, *spins)]
        _draw_map(path, spin, [plane for plane, _ in sections], sections[0][1])


def _draw_curves(path: Path, density: State, spins: Sequence[State], view: View) -> None:
    with picture(path, 5.6, 3.6) as figure:
        axes = figure.subplots()
        x, values = sampled_curve(density, view)
        axes.fill_between(x, values.real / view.length, color=GREY, alpha=0.25, lw=0, label="$n$")
        for axis, state, colour in zip("xyz", spins, (ORANGE, GREEN, BLUE), strict=True):
            x, values = sampled_curve(state, view)
            axes.plot(x, values.real / view.length, color=colour, label=f"$F_{axis}$")
        axes.set(
            xlim=view.length * view.window[0],
            xlabel=view.axis_label(0),
            ylabel=view.density_label.replace("density |u|²", "spin density"),
        )
        axes.legend(loc="upper right")


def _draw_map(path: Path, spin: int, planes: Sequence[maps.Plane], title: str) -> None:
    """The colour fades to white with the density. `planes` has n, F_x, F_y and F_z."""
    plane = planes[0]
    density = plane.values.real.clip(min=np.finfo(float).tiny)
    of_an_atom = (
        np.array([each.values.real for each in planes[1:]]).clip(-spin * density, spin * density)
        / density
    )
    colours = ScalarMappable(Normalize(-spin, spin), colormaps["coolwarm"])
    opacity = np.tanh(density / (2 * _LEAST_DENSITY * density.max()))[:, None]
    points = np.c_[plane.triangles.x, plane.triangles.y]
    spacing = plane.view.length * np.ptp(plane.view.window[:2], axis=1).max() / _ARROWS
    chosen = _one_in_each_square(points, spacing)
    chosen = chosen[density[chosen] > _LEAST_DENSITY * density.max()]
    with picture(path, *size_of_map(plane.view)) as figure:
        axes = figure.subplots()
        maps.paint(axes, plane, 1 - opacity * (1 - colours.to_rgba(of_an_atom[2])))
        axes.quiver(
            *points[chosen].T,
            *of_an_atom[:2, chosen],
            pivot="middle",
            scale=spin / spacing,
            scale_units="x",
            width=0.004,
        )
        axes.set_title(title, fontsize="medium")
        figure.colorbar(colours, ax=axes, label="$F_z/n$, with arrows for $(F_x, F_y)/n$")


def _one_in_each_square(points: np.ndarray, side: float) -> np.ndarray:
    """The indices of the points that lie nearest to the middles of a grid's squares."""
    squares = np.round(points / side)
    nearest_first = np.argsort(np.linalg.norm(points / side - squares, axis=1))
    return nearest_first[np.unique(squares[nearest_first], axis=0, return_index=True)[1]]
