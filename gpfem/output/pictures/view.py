"""What a picture of a state shows: which part of space, and in which unit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpfem.meshing.elements import lagrange
from gpfem.problem.spec import Units
from gpfem.spaces.resampling import resampled
from gpfem.spaces.state import State

_VISIBLE_AMPLITUDE = 0.02
# By dimension, the most nodes along an axis that one rank draws.
_MOST_NODES_ACROSS = {1: 100_000, 2: 600, 3: 80}
_POWERS = {1: "⁻¹", 2: "⁻²", 3: "⁻³"}


@dataclass(frozen=True, eq=False)
class View:
    """`window` is [axis, lower or upper] in the mesh's lengths, each of which is `length` units."""

    window: np.ndarray
    length: float = 1.0
    unit: str = ""

    def axis_label(self, axis: int) -> str:
        return f"{'xyz'[axis]} ({self.unit})" if self.unit else "xyz"[axis]

    @property
    def density_label(self) -> str:
        unit = f" ({self.unit}{_POWERS[len(self.window)]})" if self.unit else ""
        return f"density |u|²{unit}"

    def density(self, values: np.ndarray) -> np.ndarray:
        """|u|² in the picture's unit, in which it still integrates to 1."""
        return np.abs(values) ** 2 / self.length ** len(self.window)


def length_unit(units: Units | None) -> tuple[float, str] | None:
    """An experiment's unit of length, as pictures name it."""
    return (1e6 * units.length, "µm") if units else None


def sketch(state: State) -> State:
    """A whole copy to draw: the state itself, or samples of it if it is large. Collective."""
    return sketches(state, [state.values])[0]


def sketches(state: State, functions: Sequence[np.ndarray]) -> list[State]:
    """The same for other functions at the state's nodes, all on one mesh. Collective."""
    domain, across = state.mesh.bounds, _MOST_NODES_ACROSS[state.mesh.dimension]
    others = [replace(state, values=values + 0j) for values in functions]
    if state.nodes <= across**state.mesh.dimension:
        return [other.gathered() for other in others]
    cloud = state.occupied(_VISIBLE_AMPLITUDE).mesh.bounds
    window = np.clip(
        cloud + np.ptp(cloud, axis=1)[:, None] * [-0.1, 0.1], domain[:, :1], domain[:, 1:]
    )
    return [resampled(other, window, across) for other in others]


def view_of(state: State, length_unit: tuple[float, str] | None) -> View:
    """The whole domain, or the cloud with a margin where the domain is mostly empty."""
    domain = state.mesh.bounds
    lit = state.occupied(_VISIBLE_AMPLITUDE)
    nodes = lit.mesh.positions(lagrange(lit.mesh.cell, lit.degree).points)
    cloud = nodes[(state.amplitudes >= _VISIBLE_AMPLITUDE * state.peak)[lit.dofs]]
    # On a coarse mesh the cloud reaches well beyond its bright nodes.
    spacing = np.median(np.ptp(nodes, axis=1), axis=0) / state.degree
    margin = np.maximum(0.08 * np.ptp(cloud, axis=0), spacing)
    lower = np.maximum(cloud.min(axis=0) - margin, domain[:, 0])
    upper = np.minimum(cloud.max(axis=0) + margin, domain[:, 1])
    mostly_empty = np.any(upper - lower < 0.75 * np.ptp(domain, axis=1))
    window = np.stack([lower, upper], axis=1) if mostly_empty else domain
    return View(window, *(length_unit or ()))
