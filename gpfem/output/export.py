"""A state as arrays on an even grid, in a file. Collective."""

from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.linalg.mpi import on_root
from gpfem.output import folder as folders
from gpfem.output.samples import WAVE_FUNCTION, Quantity, require_size, sample_state
from gpfem.problem.spec import Units
from gpfem.spaces.carrier import Carrier
from gpfem.spaces.state import State

# A grid of wavenumbers whose sum misses the norm by more than this part gets a warning.
_NORM_TOLERANCE = 1e-3


def export_state(
    state: State,
    counts: Sequence[int],
    path: Path,
    force: bool,
    carrier: Carrier | None = None,
    quantity: Quantity = WAVE_FUNCTION,
    units: Units | None = None,
) -> list[str]:
    """Write `psi`, or a column's `density`, with its axes. Return warnings.

    The grid spans the mesh's bounds, or else the wavenumbers that hold the state's momentum.
    """
    comm = state.mesh.comm
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat")
    sizes = _sizes(counts, quantity.axes(state.mesh.dimension, "--column"), state.mesh.dimension)
    require_size("--points", list(sizes.values()), state)
    if on_root(comm, path.exists) and not force:
        raise InputError(f"{path}: exists already. Use --force to replace it, or another name.")
    if not on_root(comm, path.absolute().parent.is_dir):
        raise InputError(f"{path}: its folder does not exist")

    if quantity.momentum:
        grid = _wavenumbers(state, carrier, sizes)
    else:
        low, high = state.mesh.bounds.T
        grid = [np.linspace(low[axis], high[axis], size) for axis, size in sizes.items()]
    samples = sample_state(state, grid, carrier, quantity)
    arrays: dict[str, Any] = dict(zip(map(quantity.name_of, sizes), grid, strict=True))
    arrays["density" if quantity.column else "psi"] = samples
    if units:
        arrays |= {"length_um": 1e6 * units.length, "atoms": float(units.atoms)}
    on_root(comm, lambda: _write(path, arrays))
    return _norm_warnings(state, quantity, grid, samples) if quantity.momentum else []


def _sizes(counts: Sequence[int], axes: Sequence[int], dimension: int) -> dict[int, int]:
    """The number of points along each of the `axes` that the file has."""
    if len(counts) == dimension:
        counts = [counts[axis] for axis in axes]
    elif len(counts) == 1:
        counts = list(counts) * len(axes)
    if len(counts) != len(axes) or min(counts) < 2:
        remaining = f" or of the {len(axes)} that remain" if 1 < len(axes) < dimension else ""
        raise InputError(
            f"--points: give one count of at least 2, or one for each of {dimension} axes"
            + remaining
        )
    return dict(zip(axes, counts, strict=True))


def _wavenumbers(
    state: State, carrier: Carrier | None, sizes: Mapping[int, int]
) -> list[np.ndarray]:
    # SciPy is slow to import.
    from gpfem.spaces.sampling.marginals import marginals
    from gpfem.spaces.sampling.wavenumbers import harmonics, spanning

    found = marginals(state, carrier)
    return [
        (harmonics if axis in state.mesh.periodic else spanning)(found[axis], size)
        for axis, size in sizes.items()
    ]


def _norm_warnings(
    state: State, quantity: Quantity, grid: Sequence[np.ndarray], samples: np.ndarray
) -> list[str]:
    from gpfem.spaces.sampling.marginals import mass_of

    summed = samples.sum() if quantity.column else np.vdot(samples, samples).real
    share = summed * prod(k[1] - k[0] for k in grid) / mass_of(state)
    if abs(share - 1) <= _NORM_TOLERANCE:
        return []
    return [
        f"the momentum density on this grid sums to {share:.4g} times the norm. Each value is "
        "right, but more --points are needed to resolve the distribution"
    ]


def _write(path: Path, arrays: Mapping[str, Any]) -> None:
    with folders.drafting(path.parent) as draft, (draft / path.name).open("wb") as stream:
        if path.suffix.lower() == ".npz":
            np.savez(stream, **arrays)
        else:
            from scipy.io import savemat

            savemat(stream, arrays)
