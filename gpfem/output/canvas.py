"""Matplotlib figures that need no display and leave no global state."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0b6aa8", "#d9620b", "#8a8a8a"


@contextmanager
def picture(path: Path, width: float, height: float) -> Iterator[Figure]:
    """A figure with its size in inches, saved when the block ends."""
    figure = Figure(figsize=(width, height), dpi=180, layout="compressed")
    yield figure
    # Laid out once: `savefig` would draw the figure twice for it.
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(path)
