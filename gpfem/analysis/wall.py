"""How the cloud meets the wall."""

from dataclasses import dataclass

import basix
import numpy as np

from gpfem.fem.functional import Functional, Point
from gpfem.fem.parallel import on_each
from gpfem.meshing.elements import centre
from gpfem.meshing.field import Field


@dataclass(frozen=True)
class Wall:
    """At quadrature points of the whole wall, in the henning convention."""

    potential: np.ndarray
    confining: np.ndarray
    """V − Ω²r²/4."""
    cost: np.ndarray
    """The energy that this part of the wall adds to the cloud's in free space.

    A tail exp(−κx) that is cut off with the slope s costs s²/4κ for each unit of area.
    """


def examine_wall(functional: Functional, point: Point, field: Field) -> Wall:
    comm, equation = functional.space.comm, functional.equation
    points, flux = _slopes_on_wall(functional, field)
    potential = on_each(comm, lambda: equation.potential.evaluate(points))
    confining = potential - equation.centrifugal(points)
    decay = np.sqrt(np.maximum(confining - point.eigenvalue, 0.1 * functional.scale(point)))
    local = potential, confining, flux / (4 * decay)
    return Wall(*(np.concatenate(comm.allgather(values)) for values in local))


def _slopes_on_wall(functional: Functional, field: Field) -> tuple[np.ndarray, np.ndarray]:
    """This rank's points on the wall, and |∇u|² times the area that each stands for."""
    partition, mesh = functional.space.partition, field.mesh
    topology, cell = partition.mesh.topology, basix.CellType[mesh.cell]
    facets = topology.connectivity(topology.dim, topology.dim - 1).array
    on_wall = np.isin(facets, partition.wall).reshape(-1, len(basix.topology(cell)[-2]))
    points, fluxes = [], []
    for side, corners in enumerate(basix.topology(cell)[-2]):
        rows = partition.rows[on_wall[: len(partition.rows), side]]
        origin, *others = basix.geometry(cell)[corners]
        edges = np.reshape(
            [other - origin for other in others[: mesh.dimension - 1]], (-1, mesh.dimension)
        )
        if mesh.dimension == 1:
            along, weights = np.zeros((1, 0)), np.ones(1)
        else:
            along, weights = basix.make_quadrature(
                basix.cell.subentity_types(cell)[-2][side], 2 * field.degree
            )
        # Just inside, where the potential is sure to be defined.
        reference = origin + along @ edges
        reference += 1e-6 * (centre(mesh.cell) - reference)
        tangents = mesh.jacobians(reference, rows) @ edges.T
        areas = weights * np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents))
        fluxes.append(
            (areas * (np.abs(field.gradient_on_cells(reference, rows)) ** 2).sum(2)).ravel()
        )
        points.append(mesh.positions(reference, rows).reshape(-1, mesh.dimension))
    return np.concatenate(points), np.concatenate(fluxes)
