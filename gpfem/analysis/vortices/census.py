"""The vortices of a state, as a physicist would count them.

A zero of u counts if a closed path round it stays inside the cloud, where the density exceeds
`CLOUD_DENSITY` times its peak. That leaves out the ghost vortices of the outskirts and the wall.
Zeros that share an empty region are one entry, with their total winding. x + iy has charge +1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpfem.analysis.vortices.lines import find_lines, midpoint
from gpfem.analysis.vortices.points import Hole, find_points
from gpfem.linalg.mpi import total
from gpfem.spaces.state import State

# Positions are sorted to so many decimals, so that round-off does not reorder a column of vortices.
_SORTED_DECIMALS = 5
# A state counts as real if |Σu²| is within this of Σ|u|², which leaves an imaginary part near 1e-4.
_REAL_TOLERANCE = 1e-8
# Beside the whole state, a component with less than this amplitude is empty: where fractions are
# free, a solve leaves about its tolerance there, whose zeros mean nothing.
_EMPTY = 1e-4
# The summary gives the lines' many points to so many decimals, which keeps it short.
_LINE_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Vortices:
    """A list of vortices, in which a hole with a winding is one entry too; `holes` repeats those.

    In 3D, entry k is the polyline `lines[k]`, which runs along the vorticity, and its position is
    the midpoint. `winding` is that round the cloud's outer edge, in 3D on a horizontal section.
    """

    positions: np.ndarray
    charges: np.ndarray
    winding: int = 0
    holes: tuple[Hole, ...] = ()
    lines: tuple[np.ndarray, ...] = ()

    @property
    def count(self) -> int:
        return len(self.charges)

    def as_summary(self) -> dict[str, Any]:
        """Plain numbers and lists, for JSON."""
        summary = {
            "count": self.count,
            "positions": self.positions.tolist(),
            "charges": self.charges.tolist(),
            "winding": self.winding,
            "holes": [{"position": h.position.tolist(), "winding": h.winding} for h in self.holes],
        }
        if self.positions.shape[1] == 3:
            summary["lines"] = [line.round(_LINE_DECIMALS).tolist() for line in self.lines]
        return summary


def vortices_of_each(state: State) -> list[Vortices]:
    """The vortices of each component of a state. Collective."""
    return [
        _none(state) if is_empty(state, j) else find_vortices(state.component(j))
        for j in range(len(state.values))
    ]


def is_empty(state: State, component: int) -> bool:
    """Whether a component holds no more than a solve leaves where it vanishes. Collective."""
    return state.component(component).peak <= _EMPTY * state.peak


def _none(state: State) -> Vortices:
    return Vortices(np.empty((0, state.mesh.dimension)), np.empty(0, dtype=int))


def together(each: Sequence[Vortices]) -> Vortices:
    """The vortices of all components in one list, component after component."""
    return Vortices(
        np.vstack([some.positions for some in each]),
        np.concatenate([some.charges for some in each]),
        sum(some.winding for some in each),
        tuple(hole for some in each for hole in some.holes),
        tuple(line for some in each for line in some.lines),
    )


def find_vortices(state: State) -> Vortices:
    """The vortices of a one-component state, ordered by position, on every rank. Collective."""
    dimension = state.mesh.dimension
    if dimension == 1 or _is_real(state):
        return _none(state)
    lines: list[np.ndarray] = []
    if dimension == 2:
        positions, charges, holes = find_points(state)
        positions = np.vstack([positions, *(hole.position for hole in holes)])
        charges = np.array([*charges, *(hole.winding for hole in holes)], dtype=int)
        winding = int(charges.sum())
    else:
        lines, signs, holes, winding = find_lines(state)
        positions = np.reshape([midpoint(line) for line in lines], (-1, 3))
        charges = np.array(signs, dtype=int)
    # Sort by x first: `lexsort` starts with its last key.
    order = np.lexsort(positions.round(_SORTED_DECIMALS).T[::-1])
    ordered_lines = tuple(lines[k] for k in order) if lines else ()
    return Vortices(positions[order], charges[order], winding, tuple(holes), ordered_lines)


def _is_real(state: State) -> bool:
    """Whether one constant phase makes the state real; noise would then wind round its nodes."""
    values = state.values
    square, norm = total(state.mesh.comm, np.array([values @ values, np.vdot(values, values)]))
    return bool(abs(square) >= (1 - _REAL_TOLERANCE) * norm.real)
