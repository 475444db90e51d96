"""The chart of an evolution, and the animation of its density."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from gpfem.output.pictures.canvas import BLUE, IN_TURN, picture
from gpfem.output.pictures.view import View

_CHARTED = {
    "energy": "energy E",
    "centre": "centre",
    "rms_radii": "rms radii",
    "angular_momentum": "⟨L₃⟩",
    "vortices": "vortices",
    "fractions": "fractions",
}
_FRAMES_PER_SECOND = 10


def draw_series(path: Path, label: str, times: Sequence[float], series: Mapping[str, Any]) -> None:
    names = [name for name in _CHARTED if name in series]
    with picture(path, 6.4, 0.6 + 1.3 * len(names)) as figure:
        panels = figure.subplots(len(names), sharex=True)
        for axes, name in zip(panels, names, strict=True):
            values = np.array(series[name]).reshape(len(times), -1)
            axes.set_prop_cycle(color=IN_TURN)
            lines = axes.plot(times, values, linewidth=1.2)
            if len(lines) > 1:
                labels = range(1, len(lines) + 1) if name == "fractions" else "xyz"[: len(lines)]
                axes.legend(lines, map(str, labels), loc="upper left", ncols=5, fontsize="small")
            # Round-off in a constant is no signal.
            if np.ptp(values) < (least := 1e-4 * max(1, np.abs(values).max())):
                axes.set_ylim(values.mean() - least, values.mean() + least)
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.set_ylabel(_CHARTED[name])
            axes.grid(alpha=0.25)
        panels[-1].set_xlabel(label)
        figure.align_ylabels()


def draw_animation(path: Path, frames: Sequence[tuple[str, Path]], unit: tuple[float, str]) -> None:
    """A panel for each component, with one window for all frames and each frame's own scale."""
    rasters = []
    for _, file in frames:
        with np.load(file) as raster:
            rasters.append((unit[0] * raster["window"], raster["densities"]))
    windows = np.array([window for window, _ in rasters])
    view = View(np.c_[windows[..., 0].min(axis=0), windows[..., 1].max(axis=0)], *unit)
    count = len(rasters[0][1])
    figure = Figure(figsize=(0.6 + 3.8 * count, 4.2), dpi=90)
    panels = figure.subplots(
        1, count, squeeze=False, gridspec_kw={"left": 0.17 / count, "bottom": 0.13}
    )[0]
    writer = PillowWriter(fps=_FRAMES_PER_SECOND)
    with writer.saving(figure, path, figure.dpi):
        for (title, _), (window, densities) in zip(frames, rasters, strict=True):
            for axes, density in zip(panels, densities, strict=True):
                for artist in [*axes.images, *axes.lines]:
                    artist.remove()
                if density.ndim == 1:
                    axes.plot(
                        np.linspace(window[0, 0], window[0, 1], len(density)),
                        density / unit[0],
                        color=BLUE,
                    )
                    peak = max(some.max() for _, some in rasters) / unit[0]
                    axes.set(ylim=(0, 1.05 * peak), ylabel=view.density_label)
                else:
                    axes.imshow(
                        density.T,
                        "magma",
                        vmin=0,
                        origin="lower",
                        extent=window.ravel(),
                        interpolation="bicubic",
                    )
                    axes.set(
                        ylim=view.window[1],
                        ylabel=view.axis_label(1),
                        facecolor=colormaps["magma"](0),
                    )
                axes.set(xlim=view.window[0], xlabel=view.axis_label(0), title=title)
            writer.grab_frame()
