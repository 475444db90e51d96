"""A state as arrays on a grid. Collective."""

from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpfem.errors import InputError
from gpfem.linalg.mpi import even_share, joined, on_root
from gpfem.meshing.grid import grid_points
from gpfem.output import folder as folders
from gpfem.problem.tables.samples import MAX_SAMPLES
from gpfem.spaces.state import State


def sample_state(state: State, coordinates: Sequence[ArrayLike]) -> np.ndarray:
    """As [x, y, z] on every rank, with an axis for the components first if there are several."""
    comm, dimension = state.mesh.comm, state.mesh.dimension
    if len(coordinates) != dimension:
        raise InputError(f"sample: a {dimension}D state needs {', '.join('xyz'[:dimension])}")
    try:
        axes = [np.asarray(x, dtype=float) for x in coordinates]
    except (TypeError, ValueError):
        raise InputError("sample: the coordinates must be real numbers") from None
    if any(x.ndim > 1 or not np.isfinite(x).all() for x in axes):
        raise InputError("sample: each coordinate must be a finite number or a 1D array of them")
    shape = [length for x in axes for length in x.shape]
    _require_size("sample", shape, state)
    own = even_share(comm, prod(shape))
    points = grid_points(list(map(np.atleast_1d, axes)), np.arange(own.start, own.stop))
    values = joined(comm, state.at(points, overhang=False).T).T.reshape(len(state.values), *shape)
    return values[0] if len(values) == 1 else values


def export_state(state: State, counts: Sequence[int], path: Path, force: bool) -> None:
    """`psi` and the axes, on an even grid over the mesh's bounds."""
    comm, dimension, kind = state.mesh.comm, state.mesh.dimension, path.suffix.lower()
    if kind not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat")
    if len(counts) not in (1, dimension) or min(counts) < 2:
        raise InputError(
            f"--points: give one count of at least 2, or one for each of {dimension} axes"
        )
    sizes = list(counts) * (dimension // len(counts))
    _require_size("--points", sizes, state)
    if on_root(comm, path.exists) and not force:
        raise InputError(f"{path}: exists already. Use --force to replace it, or another name.")
    if not on_root(comm, path.absolute().parent.is_dir):
        raise InputError(f"{path}: its folder does not exist")
    axes = [np.linspace(a, b, n) for (a, b), n in zip(state.mesh.bounds, sizes, strict=True)]
    arrays: dict[str, Any] = dict(zip("xyz", axes, strict=False), psi=sample_state(state, axes))

    def write() -> None:
        with folders.drafting(path.parent) as draft, (draft / path.name).open("wb") as stream:
            if kind == ".npz":
                np.savez(stream, **arrays)
            else:
                from scipy.io import savemat

                savemat(stream, arrays)

    on_root(comm, write)


def _require_size(key: str, shape: Sequence[int], state: State) -> None:
    """The limit is that of the samples that can be read back, which counts every component's."""
    components = len(state.values)
    if components * prod(shape) > MAX_SAMPLES:
        each = f", the most for {components} components" if components > 1 else ""
        raise InputError(
            f"{key}: the grid has more than {MAX_SAMPLES // components:,} points{each}"
        )
