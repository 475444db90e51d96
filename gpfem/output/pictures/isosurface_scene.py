"""A script that renders cloud.vtu and lines.vtu of the working folder with PyVista.

Arguments: the picture's path, the factor for lengths, and the three axis labels.
It imports nothing from gpfem, and so starts no MPI.
"""

import sys
from pathlib import Path

import numpy as np
import pyvista

_LEVEL = 0.15  # of the peak density


def render(target: str, scale: float, labels: list[str]) -> None:
    cloud = pyvista.read("cloud.vtu")
    cloud.points *= scale
    peak = cloud["density"].max()
    plotter = pyvista.Plotter(off_screen=True, window_size=(1200, 1000))
    plotter.set_background("white")
    plotter.add_mesh(
        cloud.contour([_LEVEL * peak], scalars="density"),
        color="#3d8fd6",
        opacity=0.35,
        smooth_shading=True,
        ambient=0.25,
        specular=0.4,
        label=f"{_LEVEL:.0%} of the peak density",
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
        use_3d_text=True,  # The other kind of text drops the µ of µm.
        location="outer",
    )
    plotter.add_legend(bcolor=None, face="circle", size=(0.27, 0.06), loc="lower left")
    plotter.view_vector((1.25, -0.7, 0.6), viewup=(0, 0, 1))
    plotter.camera.zoom(0.92)
    plotter.screenshot(target)


def _box(plotter: pyvista.Plotter) -> np.ndarray:
    return np.reshape(plotter.bounds, (3, 2))


def _round_outwards(box: np.ndarray) -> np.ndarray:
    """VTK spreads its ticks evenly between the ends, so round ends give round ticks."""
    step = 10 ** np.floor(np.log10(np.diff(box) / 2))
    step = np.where(np.diff(box) < 4 * step, step / 5, step)
    return step * np.stack([np.floor(box / step)[:, 0], np.ceil(box / step)[:, 1]], axis=1)


if __name__ == "__main__":
    render(sys.argv[1], float(sys.argv[2]), sys.argv[3:])
