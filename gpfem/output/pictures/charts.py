"""Charts of a solve's history and of a sweep."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpfem.output.pictures.canvas import BLUE, GREY, IN_TURN, ORANGE, picture

_MOST_NAMED_STAGES = 30


def draw_convergence(folder: Path, history: Mapping[str, np.ndarray]) -> None:
    """Each stage is a curve of its own, since it has its own start or mesh and its own limit."""
    energy, residual, unknowns = (
        np.asarray(history[name], dtype=float) for name in ("energy", "residual", "unknowns")
    )
    stages = np.asarray(history["stage"])
    steps = np.asarray(history["iteration"])
    if np.any(np.diff(steps) <= 0):
        steps = np.arange(len(steps))
    changes = np.flatnonzero(stages[1:] != stages[:-1]) + 1
    runs = [slice(*ends) for ends in pairwise([0, *changes, len(stages)]) if ends[0] < ends[1]]
    excess = np.empty_like(energy)
    for run in runs:
        excess[run] = energy[run] - energy[run][-1]

    limit = "E at stage's end" if len(runs) > 1 else "final E"
    rows = {"energy E": energy, f"E − {limit}": excess, "residual": residual}
    if len(np.unique(unknowns)) > 1:
        rows["unknowns"] = unknowns
    with picture(folder / "convergence.png", 6.4, 0.8 + 1.6 * len(rows)) as figure:
        panels = figure.subplots(len(rows), sharex=True)
        for axes, (label, column) in zip(panels, rows.items(), strict=True):
            shown = column if column is energy else _as_logarithmic(axes, column)
            _plot_stages(axes, steps, shown, runs)
            axes.set_ylabel(label)
        _zoom_on_ends(panels[0], energy, energy[[run.stop - 1 for run in runs]])
        if len(runs) > 1:
            _name_stages(panels[0], steps, stages, runs)
        panels[-1].set_xlabel("iteration")
        panels[-1].xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        figure.align_ylabels()


def draw_sweep(
    path: Path,
    key: str,
    values: np.ndarray,
    energies: np.ndarray,
    angular_momenta: np.ndarray,
    vortex_counts: np.ndarray,
    fractions: Sequence[np.ndarray] = (),
) -> None:
    """NaN marks a point that failed. A spinor has the `fractions` of each component too."""
    order = np.argsort(values)
    failed = values[np.isnan(energies)]
    rows = {
        "energy E": energies,
        "angular momentum ⟨L₃⟩": angular_momenta,
        "vortices": vortex_counts,
    }
    count = len(rows) + bool(fractions)
    with picture(path, 5.6, 0.2 + 2 * count) as figure:
        panels = figure.subplots(count, sharex=True)
        if fractions:
            _plot_fractions(panels[-1], values[order], [column[order] for column in fractions])
        for axes, (label, column) in zip(panels, rows.items(), strict=False):
            style = "steps-mid" if label == "vortices" else "default"
            axes.plot(values[order], column[order], "o-", color=BLUE, ms=3.5, lw=1, ds=style)
            for value in failed:
                axes.axvline(value, color=ORANGE, linestyle=":", linewidth=1, label="failed")
            axes.set_ylabel(label)
            axes.grid(alpha=0.25)
        if len(failed):
            panels[0].legend(handles=panels[0].lines[1:2])
        panels[0].ticklabel_format(axis="y", useOffset=False)
        panels[2].yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        panels[-1].set_xlabel(key)
        figure.align_ylabels()


def _plot_fractions(axes: Axes, values: np.ndarray, fractions: Sequence[np.ndarray]) -> None:
    for j, (column, colour) in enumerate(zip(fractions, IN_TURN, strict=False)):
        label = f"m = {len(fractions) // 2 - j}".replace("-", "−")
        axes.plot(values, column, "o-", color=colour, ms=3.5, lw=1, label=label)
    axes.set(ylabel="fractions", ylim=(-0.05, 1.05))
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small")


def _as_logarithmic(axes: Axes, column: np.ndarray) -> np.ndarray:
    """Give the axes a logarithmic scale over whole decades, and blank what that cannot show."""
    showable = np.isfinite(column) & (column > 0)
    decades = np.log10(column[showable]) if showable.any() else np.zeros(1)
    axes.set(
        yscale="log",
        ylim=10 ** np.array([np.floor(decades.min()) - 0.2, np.ceil(decades.max()) + 0.2]),
    )
    axes.minorticks_off()
    return np.where(showable, column, np.nan)


def _plot_stages(axes: Axes, steps: np.ndarray, column: np.ndarray, runs: list[slice]) -> None:
    for first, colour in enumerate((BLUE, ORANGE)):
        curves = [part for run in runs[first::2] for part in (steps[run], column[run])]
        axes.plot(*curves, color=colour, linewidth=1.2, marker="." if len(steps) < 60 else "")
    ends = [run.stop - 1 for run in runs]
    axes.plot(steps[ends], column[ends], ".", color=GREY, markersize=4)
    axes.grid(alpha=0.25)


def _zoom_on_ends(axes: Axes, energy: np.ndarray, ends: np.ndarray) -> None:
    """Cut off the first steep fall, which would flatten plateaus and the gaps between minima."""
    axes.ticklabel_format(axis="y", useOffset=False)
    energy, ends = energy[np.isfinite(energy)], ends[np.isfinite(ends)]
    if len(energy) >= 60 and len(ends):
        lowest = energy.min()
        span = 1.5 * (max(np.quantile(energy, 0.85), ends.max()) - lowest)
        if span > 1e-9 * abs(lowest):
            axes.set_ylim(lowest - 0.06 * span, lowest + span)


def _name_stages(axes: Axes, steps: np.ndarray, stages: np.ndarray, runs: list[slice]) -> None:
    """Name the stages along the top, from the last one back, as far as there is room."""
    room = np.ptp(steps) / _MOST_NAMED_STAGES
    names: dict[float, str] = {}
    for run in reversed(runs):
        middle = float(steps[run].mean())
        if middle < min(names, default=np.inf) - room:
            names[middle] = str(stages[run.start])
    top = axes.secondary_xaxis("top")
    top.set_xticks(list(names), list(names.values()), rotation=90, fontsize="x-small")
