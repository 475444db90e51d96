"""A potential given by its values on an evenly spaced grid, in a .npy file."""

import math
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from gpfem.errors import InputError
from gpfem.problem.spec import Domain, PointFunction
from gpfem.problem.spline import Spline
from gpfem.problem.tables.domain import extent
from gpfem.problem.tables.functions import place
from gpfem.problem.tables.table import Table
from gpfem.problem.text.decoding import regular_file_size

MAX_SAMPLES = 50_000_000
_DEGREES = {"linear": 1, "cubic": 3}

# As a share of the grid's width: mesh files round their coordinates, and curved cells bulge.
_OVERHANG = 1e-4


def read_sampled(
    table: Table, domain: Domain, dimension: int, samples: np.ndarray | None
) -> tuple[PointFunction, Spline]:
    """The interpolant of `{file, bounds}`, with and without a check of the points.

    The samples are read unless given.
    """
    path, bounds = table.path("file"), np.array(table.bounds("bounds"))
    if len(bounds) != dimension:
        raise table.error("bounds", f"a {dimension}D domain needs one pair for each axis.")
    reach = extent(domain)
    if reach is not None:
        _require_inside(table, bounds, np.array(reach).T)
    grid = _load(table, path) if samples is None else np.asarray(samples)
    if grid.ndim != dimension or min(grid.shape) < 2:
        raise table.error(
            "file",
            f"a {dimension}D domain needs a {dimension}D array with at least 2 samples "
            f"along each axis, not one of shape {grid.shape}.",
        )
    values = np.asarray(grid, dtype=float)
    if not np.isfinite(values).all():
        index = np.unravel_index(np.isfinite(values).argmin(), values.shape)
        raise table.error("file", f"the sample at index {list(map(int, index))} is not finite.")
    spline = Spline(grid, bounds, _DEGREES[table.word("interpolation", _DEGREES, "linear")])

    def interpolate(points: np.ndarray) -> np.ndarray:
        if reach is None:
            _require_inside(table, bounds, points)
        return spline(points)

    return interpolate, spline


def _require_inside(table: Table, bounds: np.ndarray, points: np.ndarray) -> None:
    lower, upper = bounds.T
    margin = _OVERHANG * (upper - lower)
    outside = ((points < lower - margin) | (points > upper + margin)).any(axis=1)
    if outside.any():
        raise table.error(
            "bounds", f"the domain reaches beyond the samples, to {place(points[outside][0])}."
        )


def _load(table: Table, path: Path) -> np.ndarray:
    """Checks the header first, since it alone decides how much memory NumPy takes."""
    try:
        size = regular_file_size(path)
        with path.open("rb") as stream:
            is_first_version = npy.read_magic(stream) == (1, 0)
            read_header = (
                npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
            )
            shape, _, dtype = read_header(stream)
            if dtype.kind not in "biuf":
                raise table.error("file", f"{path} must hold real numbers, not {dtype}.")
            if math.prod(shape) > MAX_SAMPLES:
                raise table.error("file", f"{path} has more than {MAX_SAMPLES:,} samples.")
            if stream.tell() + math.prod(shape) * dtype.itemsize > size:
                raise table.error("file", f"{path} is cut short.")
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)
    except InputError:
        raise
    except OSError as error:
        raise table.error("file", f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise table.error("file", f"{path} is not a .npy file as numpy.save writes it.") from None
