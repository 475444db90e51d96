"""How well a mesh holds a state, and the next finer space. Collective."""

from typing import NamedTuple

import numpy as np

from gpfem.dynamics.runs import Start
from gpfem.linalg.mpi import on_each, total
from gpfem.meshing.elements import cells_per_cube
from gpfem.meshing.grid import grid
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.skeleton import Skeleton
from gpfem.spaces.quadrature import Quadrature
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


def error_of_shaping(start: Start, source: State, first: State) -> float:
    """The L² distance of the first state from what the start makes of the source, on one mesh.

    Each component of both is normalised, and the largest distance is returned.
    """
    mesh, shaping = first.mesh, start.shaping
    if shaping is None:
        return 0.0
    rule = Quadrature(mesh, 2 * first.degree + 2)

    def inner_products(batch: slice) -> list[np.ndarray]:
        held = first.on_cells(rule.reference, batch)
        points = rule.points(batch).reshape(-1, mesh.dimension)
        before = source.on_cells(rule.reference, batch).reshape(-1, len(points))
        exact = np.broadcast_to(shaping(points, before), (len(held), len(points))).reshape(
            held.shape
        )
        pairs = (exact, held), (exact, exact), (held, held)
        return [(a.conj() * b * rule.weights(batch)).real.sum(axis=(1, 2)) for a, b in pairs]

    def own_sums() -> np.ndarray:
        return sum(
            (np.array(inner_products(b)) for b in rule.batches), np.zeros((3, len(first.values)))
        )

    overlaps, exact_squares, held_squares = total(mesh.comm, on_each(mesh.comm, own_sums))
    norms = np.sqrt(exact_squares * held_squares)
    # A component that vanishes has no error.
    cosines = np.divide(overlaps, norms, out=np.ones(len(norms)), where=norms > 0)
    return float(np.sqrt(2 * abs(1 - cosines).max()))
