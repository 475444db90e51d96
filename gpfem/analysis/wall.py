"""How the cloud meets the wall, and what energy the wall adds to that in free space."""

from dataclasses import dataclass
from functools import partial

import basix
import numpy as np

from gpfem.energy.manifold import Point
from gpfem.linalg.mpi import on_each, smallest, total
from gpfem.meshing.elements import centre
from gpfem.meshing.mesh import Mesh, determinants
from gpfem.problem.equation import Equation
from gpfem.spaces.state import State

# Where the wall cuts the cloud itself there is no tail, and W − λ counts as this part of the depth.
_LEAST_BARRIER = 0.1
# Over the depth, a low guess at W − λ in a tail, which errs towards a wider box.
_USUAL_BARRIER = 0.25
# Over λ − W, the least work of the wall's pressure on a gas that leans on it. That work is 1 to 4
# for a gas that fills a box.
_LEANING = 0.1
# Points on the wall move this part of the way into their cell, where V is sure to be defined.
_INWARD = 1e-6


@dataclass(frozen=True)
class Wall:
    """The wall as one component meets it, in the henning convention.

    The arrays are at this rank's quadrature points of the wall.
    """

    points: np.ndarray
    potential: np.ndarray
    confining: np.ndarray
    """W, which is V − Ω²r²/4 for a rotating trap."""
    costs: np.ndarray
    """The energy that the part of the wall at each point adds to the cloud's in free space."""
    cost: float
    """The sum of the `costs` over all ranks."""
    binding: float
    """The least W − λ. If that is negative, only the wall holds the cloud."""


def examine_wall(equation: Equation, point: Point, state: State) -> list[Wall]:
    """The wall as each component meets it. Collective."""
    return wall_for_wave(equation, state, point.multipliers, _LEAST_BARRIER * point.depth)


def wall_for_wave(
    equation: Equation, state: State, levels: np.ndarray, no_barrier: float
) -> list[Wall]:
    """The wall as each component of a wave meets it, whose λ are the `levels`. Collective.

    Where W is below its level, W − λ counts as `no_barrier`.
    """
    comm = state.mesh.comm
    points, squared_slopes = _slopes_on_wall(state)
    atom = on_each(comm, partial(equation.single_particle, points))
    barriers = atom.confining - levels[:, None]
    if equation.has_coupling:
        # Every tail then decays as slowly as the lowest band lets it.
        barriers = np.broadcast_to(atom.band_bottom(levels), barriers.shape)
    box_width = np.ptp(state.mesh.bounds, axis=1).max()
    walls = []
    # At each point, along the axis where it is least, since that tail is the longest.
    masses = 1 / atom.inverse_masses.max(axis=1)
    for j, mass in enumerate(masses):
        costs = _costs(squared_slopes[j], barriers[j], mass, no_barrier, box_width)
        binding = float(smallest(comm, barriers[j]))
        force = total(comm, (squared_slopes[j] / mass).sum())
        work_per_atom = box_width * force / equation.fractions[j]
        # In a waveguide λ lies above W by the energy across it, and yet nothing leans on the wall.
        if binding < 0 and work_per_atom < _LEANING * -binding:
            binding = np.inf
        cost = float(total(comm, costs.sum()))
        walls.append(Wall(points, atom.potential[j], atom.confining[j], costs, cost, binding))
    return walls


def by_side(mesh: Mesh, points: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The sums of amounts at points on a box's wall, as [axis, lower or upper]. Collective."""
    distances = np.abs(points[:, :, None] - mesh.bounds).reshape(len(points), mesh.bounds.size)
    sums = np.bincount(distances.argmin(axis=1), amounts, mesh.bounds.size).astype(float)
    return total(mesh.comm, sums).reshape(mesh.bounds.shape)


def room_for_tails(state: State, depth: float, cost: float) -> np.ndarray:
    """How far each side of a box must move out to add no more than `cost` to a state's energy.

    The result is [axis, lower or upper]. It needs no λ, and so is rough. Collective.
    """
    points, squared_slopes = _slopes_on_wall(state)
    decay = np.sqrt(_USUAL_BARRIER * depth)
    costs = by_side(state.mesh, points, squared_slopes.sum(axis=0)) / (4 * decay)
    return np.log(np.maximum(costs / cost, 1)) / (2 * decay)


def _costs(
    squared_slopes: np.ndarray,
    barriers: np.ndarray,
    mass: np.ndarray,
    no_barrier: float,
    box_width: float,
) -> np.ndarray:
    """The energy that it costs to cut off the cloud's tail at each point of the wall.

    Under a barrier W − λ the tail is exp(−κx), with κ² = m(W − λ). To cut it off with the slope s
    costs s²/4mκ for each unit of area. The `squared_slopes` hold the areas already.
    """
    # No tail is longer than the box.
    least = np.minimum(no_barrier, 1 / (mass * box_width**2))
    barriers = np.where(barriers > 0, np.maximum(barriers, least), no_barrier)
    return squared_slopes / (4 * mass * np.sqrt(mass * barriers))


def _slopes_on_wall(state: State) -> tuple[np.ndarray, np.ndarray]:
    """This rank's points on the wall, and |∇u|² times their areas, as [component, point]."""
    mesh = state.mesh
    points = []
    squared_slopes = []
    for side, is_on_wall in enumerate(mesh.wall.T):
        cells = np.flatnonzero(is_on_wall)
        reference, areas = _rule_on_side(mesh, side, cells, 2 * state.degree)
        squares = state.squared_slopes_on_cells(reference, cells).sum(axis=0)
        squared_slopes.append((areas * squares).reshape(len(squares), -1))
        points.append(mesh.positions(reference, cells).reshape(-1, mesh.dimension))
    return np.concatenate(points), np.hstack(squared_slopes)


def _rule_on_side(
    mesh: Mesh, side: int, cells: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature rule of that degree on one side of some cells.

    Returns its points in the reference cell, and their areas as [cell, point].
    """
    cell_type = basix.CellType[mesh.cell]
    corners = basix.geometry(cell_type)[basix.topology(cell_type)[-2][side]]
    if mesh.dimension == 1:
        # The side of an interval is a single point.
        return _just_inside(mesh.cell, corners), np.ones((len(cells), 1))
    side_type = basix.cell.subentity_types(cell_type)[-2][side]
    on_side, weights = basix.make_quadrature(side_type, degree)
    edges = corners[1 : mesh.dimension] - corners[0]
    reference = _just_inside(mesh.cell, corners[0] + on_side @ edges)
    # The tangents span an area that is the root of their Gram determinant.
    tangents = mesh.jacobians(reference, cells) @ edges.T
    return reference, weights * np.sqrt(determinants(tangents.swapaxes(2, 3) @ tangents))


def _just_inside(cell: str, reference: np.ndarray) -> np.ndarray:
    """Points on a side of the reference cell, moved a little towards its centre."""
    return reference + _INWARD * (centre(cell) - reference)
