"""A script that renders cloud.vtu and lines.vtu of the working folder with PyVista.

Arguments: the picture's path, the factor for lengths, and the three axis labels.
It imports nothing from gpfem, and so starts no MPI.
"""

import sys
from pathlib import Path

import numpy as np
import pyvista

# Fractions of the peak density, with the opacity of their surfaces.
_LEVELS = {0.1: 0.25, 0.5: 0.45}
_COLOURS = ["#4f9bd9", "#f2a33c"]


def render(target: str, scale: float, labels: list[str]) -> None:
    cloud = pyvista.read("cloud.vtu")
    cloud.points *= scale
    peak = cloud["density"].max()
    plotter = pyvista.Plotter(off_screen=True, window_size=(1200, 1000))
    plotter.set_background("white")
    for (level, opacity), colour in zip(_LEVELS.items(), _COLOURS, strict=True):
        surface = cloud.contour([level * peak], scalars="density")
        label = f"{level:.0%} of the peak density"
        plotter.add_mesh(
            surface, color=colour, opacity=opacity, smooth_shading=True, specular=0.3, label=label
        )
    if Path("lines.vtu").exists():
        lines = pyvista.read("lines.vtu").extract_surface(algorithm="dataset_surface").strip()
        lines.points *= scale
        tubes = lines.tube(radius=0.004 * np.linalg.norm(np.diff(_box(plotter))))
        plotter.add_mesh(tubes, color="#b3132b", smooth_shading=True, label="vortex lines")

    plotter.show_grid(
        bounds=_round_outwards(_box(plotter)).ravel(),
        **{f"{axis}title": label for axis, label in zip("xyz", labels, strict=True)},
        color="black",
        font_size=20,
        bold=False,
        fmt="%.3g",
        use_3d_text=False,
    )
    plotter.add_legend(bcolor=None, face="circle", size=(0.26, 0.09), loc="upper left")
    plotter.view_vector((1.0, -1.7, 0.9), viewup=(0, 0, 1))
    plotter.screenshot(target)


def _box(plotter: pyvista.Plotter) -> np.ndarray:
    return np.reshape(plotter.bounds, (3, 2))


def _round_outwards(box: np.ndarray) -> np.ndarray:
    """VTK spreads its ticks evenly between the ends, so round ends give round ticks."""
    step = 10 ** np.floor(np.log10(np.diff(box) / 2))
    return step * np.stack([np.floor(box / step)[:, 0], np.ceil(box / step)[:, 1]], axis=1)


if __name__ == "__main__":
    render(sys.argv[1], float(sys.argv[2]), sys.argv[3:])
