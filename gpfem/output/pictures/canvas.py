"""Matplotlib figures that need no display and leave no global state."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

BLUE, ORANGE, GREY = "#0b6aa8", "#d9620b", "#8a8a8a"
GREEN, PURPLE = "#2a8a4a", "#8a4aa8"
IN_TURN = (BLUE, ORANGE, GREY, GREEN, PURPLE)
"""For a curve of each axis, or of each component."""


@contextmanager
def picture(path: Path, width: float, height: float) -> Iterator[Figure]:
    """A figure with its size in inches, saved when the block ends."""
    figure = Figure(figsize=(width, height), dpi=180, layout="compressed")
    yield figure
    # Laid out by hand, since `savefig` would draw the whole figure once more for it.
    figure.set_layout_engine(None)
    ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06, compress=True).execute(figure)
    figure.savefig(path)
