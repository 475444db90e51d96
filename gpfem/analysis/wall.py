"""How the cloud meets the wall."""

from dataclasses import dataclass
from functools import partial

import basix
import numpy as np

from gpfem.energy.manifold import Point
from gpfem.linalg.mpi import on_each, smallest, total
from gpfem.meshing.elements import centre
from gpfem.meshing.mesh import determinants
from gpfem.problem.spec import Equation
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
    """V − Ω²r²/4."""
    costs: np.ndarray
    """The energy that this part of the wall adds to the cloud's in free space.

    A tail exp(−κx) that is cut off with the slope s costs s²/4κ for each unit of area.
    """
    cost: float
    """Of the whole wall."""
    binding: float
    """The least W − λ. If that is negative, only the wall holds the cloud."""


def examine_wall(equation: Equation, point: Point, state: State) -> list[Wall]:
    """As each component meets it."""
    comm, (points, fluxes), walls = state.mesh.comm, _slopes_on_wall(state), []
    cut, size = _LEAST_BARRIER * point.depth, np.ptp(state.mesh.bounds, axis=1).max()
    for component, level, flux in zip(equation.components, point.multipliers, fluxes, strict=True):
        potential = on_each(comm, partial(component.potential.evaluate, points))
        confining = potential - component.centrifugal(points)
        least = min(cut, 1 / (component.mass * size**2))
        barrier = np.where(confining > level, np.maximum(confining - level, least), cut)
        costs = flux / (4 * component.mass * np.sqrt(component.mass * barrier))
        binding = float(smallest(comm, confining)) - level
        pressure = size * total(comm, flux.sum()) / (component.mass * component.fraction)
        # In a waveguide λ lies above W by the energy across it, and yet nothing leans on the wall.
        if binding < 0 and pressure < _LEANING * -binding:
            binding = np.inf
        walls.append(Wall(potential, confining, costs, float(total(comm, costs.sum())), binding))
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
