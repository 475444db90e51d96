"""A potential or a start, given by its values on an evenly spaced grid in a .npy file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tokenize import TokenError
from typing import IO
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.lib import format as npy

from gpfem.errors import InputError
from gpfem.problem.field import PointFunction
from gpfem.problem.spec import Domain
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
    grid = _checked(table, _load(table, path, "biuf") if samples is None else samples, dimension)
    spline = Spline(grid, bounds, _DEGREES[table.word("interpolation", _DEGREES)])

    def interpolate(points: np.ndarray) -> np.ndarray:
        if reach is None:
            _require_inside(table, bounds, points)
        return spline(points)

    return interpolate, spline


def read_sampled_state(table: Table, dimension: int) -> PointFunction:
    """`{file, bounds}` of complex samples, and 0 beyond them. A mixture's have one more axis first.

    The file is read at the first use, so that a stored result does not need it.
    """
    if "result" in table:
        raise table.error("result", "cannot be given with file and bounds. Keep one of the two.")
    path = table.path("file")
    if "bounds" not in table and path.suffix.lower() == ".npz":
        ends = [_load(table, path, "iuf", axis).ravel() for axis in "xyz"[:dimension]]
        table.given = {**table.given, "bounds": [[*x[:1].tolist(), *x[-1:].tolist()] for x in ends]}
    bounds = np.array(table.bounds("bounds"))
    if len(bounds) != dimension:
        raise table.error("bounds", f"a {dimension}D problem needs one pair for each axis.")

    @cache
    def splines() -> list[Spline]:
        grid = _load(table, path, "biufc")
        grids = grid if grid.ndim == dimension + 1 and len(grid) else [grid]
        return [Spline(_checked(table, one, dimension), bounds, _DEGREES["cubic"]) for one in grids]

    def interpolate(points: np.ndarray) -> np.ndarray:
        return np.array([spline(points) for spline in splines()]) * ~_is_outside(bounds, points)

    return interpolate


def _checked(table: Table, grid: np.ndarray, dimension: int) -> np.ndarray:
    if grid.ndim != dimension or min(grid.shape) < 2:
        raise table.error(
            "file",
            f"a {dimension}D domain needs a {dimension}D array with at least 2 samples "
            f"along each axis, not one of shape {grid.shape}.",
        )
    if not (is_finite := np.isfinite(grid)).all():
        index = np.unravel_index(is_finite.argmin(), grid.shape)
        raise table.error("file", f"the sample at index {list(map(int, index))} is not finite.")
    return grid


def _is_outside(bounds: np.ndarray, points: np.ndarray) -> np.ndarray:
    lower, upper = bounds.T
    margin = _OVERHANG * (upper - lower)
    return ((points < lower - margin) | (points > upper + margin)).any(axis=1)


def _require_inside(table: Table, bounds: np.ndarray, points: np.ndarray) -> None:
    if (outside := _is_outside(bounds, points)).any():
        raise table.error(
            "bounds", f"the domain reaches beyond the samples, to {place(points[outside][0])}."
        )


@contextmanager
def _opened(path: Path, name: str) -> Iterator[tuple[IO[bytes], int]]:
    """A .npy file and its size, or that array in a .npz file that `gpfem export` wrote."""
    size = regular_file_size(path)
    if path.suffix.lower() != ".npz":
        with path.open("rb") as file:
            yield file, size
    else:
        with ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
            yield member, archive.getinfo(f"{name}.npy").file_size


def _load(table: Table, path: Path, kinds: str, name: str = "psi") -> np.ndarray:
    """Checks the header first, since it alone decides how much memory NumPy takes."""
    try:
        with _opened(path, name) as (stream, size):
            is_first_version = npy.read_magic(stream) == (1, 0)
            read_header = (
                npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
            )
            shape, _, dtype = read_header(stream)
            if dtype.kind not in kinds:
                wanted = "numbers" if "c" in kinds else "real numbers"
                raise table.error("file", f"{path} must hold {wanted}, not {dtype}.")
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
    except (ValueError, TypeError, SyntaxError, TokenError, BadZipFile, KeyError):
        raise table.error(
            "file", f"{path} is not a .npy file as numpy.save writes it, or a .npz with {name}."
        ) from None
