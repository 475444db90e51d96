"""Warnings about answers that are converged, but may not be what the user meant."""

import numpy as np

from gpfem.analysis.wall import Wall
from gpfem.fem.functional import Functional
from gpfem.meshing.field import Field
from gpfem.meshing.parts import occupied

_NOTICEABLE_ENERGY = 1e-6


def about_wall(
    functional: Functional, wall: Wall, mean_potential: float, accuracy: float | None
) -> list[str]:
    """A wall is taken as meant, as in a bucket, where the potential has not risen towards it."""
    lowest = min(functional.space.comm.allgather(functional.potential.values.min()))
    trapping = wall.potential - lowest > 1.2 * (mean_potential - lowest) + 1e-9 * (1 + abs(lowest))
    rises = wall.potential.min() - lowest > 1e-9 * (1 + abs(lowest))
    floor = functional.potential.floor
    flung = wall.confining.min() <= floor + 0.2 * abs(lowest - floor) + 1e-9
    if functional.equation.omega and rises and flung:
        return [
            "the rotation is faster than the trap can hold: only the wall keeps the cloud in, "
            "and the result depends on the domain"
        ]
    if (cost := wall.cost[trapping].sum()) > max(accuracy or 0, _NOTICEABLE_ENERGY):
        return [
            f"the trapped cloud touches the wall, which raises its energy by roughly {cost:.0e}; "
            "for free space enlarge the domain or leave out [domain]"
        ]
    return []


def about_mesh(field: Field, healing_length: float | None) -> list[str]:
    if healing_length is None:
        return []
    mesh = occupied(field, 0.3).mesh
    spacing = np.ptp(mesh.points[mesh.vertices], axis=1).max() / field.degree
    if spacing <= healing_length:
        return []
    return [
        f"the mesh is too coarse for the healing length: its nodes are {spacing:.2g} apart, and "
        f"the healing length is {healing_length:.2g}; use more cells, a higher degree, or "
        "discretization.accuracy"
    ]
