"""How well a mesh holds a state, and the next finer space. Collective."""

from typing import NamedTuple

import numpy as np

from gpfem.dynamics.runs import Start
from gpfem.errors import InputError
from gpfem.linalg.mpi import largest, on_each, total
from gpfem.meshing.elements import cells_per_cube
from gpfem.meshing.grid import grid
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.skeleton import Skeleton
from gpfem.spaces.quadrature import Quadrature, denser_rule
from gpfem.spaces.state import State

# The degree rises only up to this, since a cell's matrix is dense and soon costly.
_HIGHEST_DEGREE = 12
# A finer space has about so many times the nodes along an edge. With less, a state that is not
# smooth would err alike in both, and their distance would not show it.
_FINER = 1.25


class Resolution(NamedTuple):
    """A space of finite elements."""

    mesh: Mesh
    degree: int

    @property
    def nodes(self) -> float:
        """About how many it has."""
        cubes = self.mesh.count / cells_per_cube(self.mesh.cell)
        return cubes * self.degree**self.mesh.dimension

    def finer(self) -> "Resolution":
        """With a higher degree or, once that is at its highest, with every edge halved."""
        degree = max(round(_FINER * self.degree), self.degree + 1)
        if degree <= _HIGHEST_DEGREE:
            return Resolution(self.mesh, degree)
        return Resolution(_halved(self.mesh), -(-degree // 2))

    def halved(self) -> "Resolution":
        """With every edge halved. Unlike `finer`, it always contains this space."""
        return Resolution(_halved(self.mesh), self.degree)


def _halved(mesh: Mesh) -> Mesh:
    if mesh.lines is None:
        return Skeleton.of(mesh).refined().curved(mesh.order)
    lines = [np.interp(np.arange(0, len(x) - 0.6, 0.5), range(len(x)), x) for x in mesh.lines]
    return grid(mesh.cell, lines, mesh.comm, periodic=mesh.periodic)


def change_per_node(state: State) -> float:
    """The rms change of a state of norm 1 from one node to the next: a plane wave's radians."""
    mesh = state.mesh
    rule = Quadrature(mesh, 2 * state.degree)
    integral = 0.0
    for batch in rule.batches:
        for axis in range(mesh.dimension):
            # The derivative along an axis of the reference cell, which `degree` nodes span.
            derivatives = state.on_cells(rule.reference, batch, axis + 1)
            weights = np.broadcast_to(rule.weights(batch), derivatives.shape)
            integral += np.vdot(abs(derivatives) ** 2, weights)
    return float(np.sqrt(total(mesh.comm, integral)) / state.degree)


def errors_of_shaping(start: Start, source: State, first: State) -> np.ndarray:
    """By component, the relative L² error of the first state, which only interpolates the start.

    The `source` is on the same mesh.
    """
    mesh, shaping, count = first.mesh, start.shaping, len(first.values)
    if shaping is None:
        return np.zeros(count)
    rule = denser_rule(Quadrature(mesh, 2 * first.degree + 2))

    def weighted(batch: slice) -> np.ndarray:
        """Times the roots of the weights, as [exact or held, component, point]."""
        points = rule.points(batch).reshape(-1, mesh.dimension)
        before, held = (
            state.on_cells(rule.reference, batch).reshape(-1, len(points))
            for state in (source, first)
        )
        both = np.broadcast_arrays(shaping(points, before), held)
        return np.sqrt(rule.weights(batch)).ravel() * both

    def norms(values: np.ndarray) -> np.ndarray:
        return np.sqrt(total(mesh.comm, np.vecdot(values, values).real))

    def normalised(values: np.ndarray) -> np.ndarray:
        # Scaled first, lest its square overflow or underflow.
        values = values / max(largest(mesh.comm, np.abs(values)), np.finfo(float).tiny)
        sizes = norms(values)
        return values / np.where(sizes > 0, sizes, 1)[:, None]

    try:
        batches = on_each(mesh.comm, lambda: [weighted(batch) for batch in rule.batches])
    except InputError:
        # A curved cell bulges a little beyond the wall, where a start may have no value.
        return np.zeros(count)
    exact, held = np.concatenate([np.zeros((2, count, 0)), *batches], axis=-1)
    return norms(normalised(exact) - normalised(held))
