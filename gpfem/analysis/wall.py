"""How the cloud meets the wall."""

from dataclasses import dataclass
from functools import partial

import basix
import numpy as np

from gpfem.energy.manifold import Point
from gpfem.linalg.mpi import on_each, smallest, total
from gpfem.meshing.elements import centre
from gpfem.meshing.mesh import determinants
from gpfem.problem.equation import Equation
from gpfem.spaces.state import State

# Where the wall cuts the cloud itself, W − λ counts as this part of the depth.
_LEAST_BARRIER = 0.1
# Over λ − W, the work of the wall's pressure. It is 1 to 4 for a gas that fills a box.
_LEANING = 0.1


@dataclass(frozen=True)
class Wall:
    """At this rank's quadrature points of the wall, in the henning convention."""

    potential: np.ndarray
    confining: np.ndarray
    """W, which is V − Ω²r²/4 for a rotating trap."""
    costs: np.ndarray
    """The energy that this part of the wall adds to the cloud's in free space.

    A tail exp(−κx) that is cut off with the slope s costs s²/4κ for each unit of area.
    """
    cost: float
    """Of the whole wall."""
    binding: float
    """The least W − λ. If that is negative, only the wall holds the cloud."""


def examine_wall(equation: Equation, point: Point, state: State) -> list[Wall]:
    """The wall as each component meets it."""
    comm, (points, fluxes) = state.mesh.comm, _slopes_on_wall(state)
    one = on_each(comm, partial(equation.single_particle, points))
    barriers = one.confining - point.multipliers[:, None]
    if equation.has_coupling:
        # Every tail then decays as slowly as the lowest band lets it.
        barriers = np.broadcast_to(one.band_bottom(point.multipliers), barriers.shape)
    cut, size = _LEAST_BARRIER * point.depth, np.ptp(state.mesh.bounds, axis=1).max()
    walls = []
    for j, (mass, flux) in enumerate(zip(equation.masses, fluxes, strict=True)):
        # No tail is longer than the box.
        least = min(cut, 1 / (mass * size**2))
        barrier = np.where(barriers[j] > 0, np.maximum(barriers[j], least), cut)
        costs = flux / (4 * mass * np.sqrt(mass * barrier))
        binding = float(smallest(comm, barriers[j]))
        pressure = size * total(comm, flux.sum()) / (mass * equation.fractions[j])
        # In a waveguide λ lies above W by the energy across it, and yet nothing leans on the wall.
        if binding < 0 and pressure < _LEANING * -binding:
            binding = np.inf
        cost = float(total(comm, costs.sum()))
        walls.append(Wall(one.potential[j], one.confining[j], costs, cost, binding))
    return walls


def _slopes_on_wall(state: State) -> tuple[np.ndarray, np.ndarray]:
    """This rank's points on the wall, and each component's |∇u|² times their areas."""
    mesh, cell = state.mesh, basix.CellType[state.mesh.cell]
    points, fluxes = [], []
    for side, corners in enumerate(basix.topology(cell)[-2]):
        rows = np.flatnonzero(mesh.wall[:, side])
        origin, *others = basix.geometry(cell)[corners]
        edges = np.reshape(others[: mesh.dimension - 1], (-1, mesh.dimension)) - origin
        along, weights = np.zeros((1, 0)), np.ones(1)
        if mesh.dimension > 1:
            facet = basix.cell.subentity_types(cell)[-2][side]
            along, weights = basix.make_quadrature(facet, 2 * state.degree)
        # Just inside, where the potential is sure to be defined.
        reference = origin + along @ edges
        reference += 1e-6 * (centre(mesh.cell) - reference)
        tangents = mesh.jacobians(reference, rows) @ edges.T
        if mesh.dimension > 1:
            weights = weights * np.sqrt(determinants(tangents.swapaxes(2, 3) @ tangents))
        squares = (np.abs(state.gradient_on_cells(reference, rows)) ** 2).sum(axis=-1)
        fluxes.append((weights * squares).reshape(len(squares), -1))
        points.append(mesh.positions(reference, rows).reshape(-1, mesh.dimension))
    return np.concatenate(points), np.hstack(fluxes)
