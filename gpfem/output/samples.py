"""A state's samples on a grid that a user asks for, with the checks of that request."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from gpfem.errors import InputError
from gpfem.problem.tables.samples import MAX_SAMPLES
from gpfem.problem.terms.term import AXES
from gpfem.spaces.carrier import Carrier
from gpfem.spaces.state import State


@dataclass(frozen=True)
class Quantity:
    """What is sampled: u or its Fourier transform, or the column density of either."""

    momentum: bool = False
    column: str | None = None
    """The axis along which the density is integrated."""

    def axes(self, dimension: int, key: str) -> list[int]:
        """The axes that the samples have. Raises InputError for `key` if the column is amiss."""
        if self.column is None:
            return list(range(dimension))
        if dimension == 1:
            raise InputError(f"{key}: a 1D state has no other axis to keep, and so no column")
        if not isinstance(self.column, str) or self.column not in AXES[:dimension]:
            raise InputError(
                f"{key}: a {dimension}D state has the axes {', '.join(AXES[:dimension])}, "
                f"and no axis {self.column!r}"
            )
        return [axis for axis in range(dimension) if AXES[axis] != self.column]

    def name_of(self, axis: int) -> str:
        return f"k{AXES[axis]}" if self.momentum else AXES[axis]


WAVE_FUNCTION = Quantity()


def sample_state(
    state: State,
    arguments: Sequence[ArrayLike | None],
    carrier: Carrier | None = None,
    quantity: Quantity = WAVE_FUNCTION,
) -> np.ndarray:
    """As [x, y, z] on every rank, with an axis for the components first if there are several.

    `arguments` has the coordinates or wavenumbers, with None for those not given. With a `carrier`
    the state is its envelope. Collective.
    """
    dimension = state.mesh.dimension
    axes = quantity.axes(dimension, "column")
    given = [axis for axis, x in enumerate(arguments) if x is not None]
    # Those of a column come in order, or else each under its own name.
    is_misnamed = quantity.column is not None and given not in (axes, list(range(len(axes))))
    if len(given) != len(axes) or is_misnamed:
        subject = f"the column along {quantity.column} of " if quantity.column else ""
        names = ", ".join(AXES[axis] for axis in axes)
        raise InputError(f"sample: {subject}a {dimension}D state needs {names}")
    try:
        coordinates = [np.asarray(arguments[axis], dtype=float) for axis in given]
    except (TypeError, ValueError):
        raise InputError("sample: the coordinates must be real numbers") from None
    if any(x.ndim > 1 or not np.isfinite(x).all() for x in coordinates):
        raise InputError("sample: each coordinate must be a finite number or a 1D array of them")
    shape = [length for x in coordinates for length in x.shape]
    require_size("sample", shape, state)
    samples = _on_grid(state, carrier, quantity, [np.atleast_1d(x) for x in coordinates])
    samples = samples.reshape(len(state.values), *shape)
    return samples[0] if len(samples) == 1 else samples


def require_size(key: str, shape: Sequence[int], state: State) -> None:
    """The limit is that of the samples that can be read back, which counts every component's."""
    components = len(state.values)
    if components * prod(shape) > MAX_SAMPLES:
        each = f", the most for {components} components" if components > 1 else ""
        raise InputError(
            f"{key}: the grid has more than {MAX_SAMPLES // components:,} points{each}"
        )


def _on_grid(
    state: State, carrier: Carrier | None, quantity: Quantity, axes: Sequence[np.ndarray]
) -> np.ndarray:
    from gpfem.spaces.sampling import grids  # SciPy is slow to import.

    if not all(len(x) for x in axes):
        return np.empty(0, dtype=float if quantity.column else complex)
    if quantity.column is None:
        return (grids.transform if quantity.momentum else grids.values)(state, carrier, axes)
    along = AXES.index(quantity.column)
    if quantity.momentum:
        return grids.momentum_column(state, carrier, along, axes)
    return grids.column(state, along, axes)
