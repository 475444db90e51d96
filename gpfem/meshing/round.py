"""Meshes of the disc, the ball and the cylinder.

The straight mesh fills the box around the domain. With s = ‖x‖∞ over the round axes, the core
s ≤ c only shrinks, and the shell c < s ≤ R is blended linearly in s from the core's surface to the
wall. The map has kinks where s = c and where two coordinates tie for the largest. No cell crosses
either, so the map is smooth on every cell.

Gauss–Lobatto nodes of order q place the wall to O(h^2q) in the mean, so degree p = q keeps its
order 2p in the energy. Tetrahedra are the exception: the nodes of a triangular face give only
O(h^(q+2)) for even q and O(h^(q+1)) for odd q, so on fine meshes degree p needs q = 2p − 2.
"""

from dataclasses import dataclass
from itertools import product
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.meshing.distribution import partitioned
from gpfem.meshing.elements import SIMPLEX
from gpfem.meshing.grid import grid, grid_points
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import Round

# Leaves room for the shell between the core's corners and the wall.
_CORE_SHRINK = 0.8


def round_skeleton(
    domain: Round, cell: str, cells: tuple[int, ...], comm: MPI.Comm = MPI.COMM_SELF
) -> Skeleton:
    """A mesh with `cells[0]` cells across the diameter, and `cells[-1]` along a cylinder.

    A core and a shell need three cells across, so smaller counts give three. A cylinder takes the
    larger of its two counts across.
    """
    axes = 3 if domain.shape == "ball" else 2
    across = max(3, *cells[:axes])
    layers = (across + 2) // 4  # The shell takes about half of the radius.
    radial = np.linspace(-domain.radius, domain.radius, across + 1)
    core = radial[layers:-layers]
    axial = []
    if domain.height is not None:
        axial.append(np.linspace(-domain.height / 2, domain.height / 2, cells[-1] + 1))
    if cell in SIMPLEX.values():
        straight = grid(cell, [radial] * axes + axial, comm, mirrored=True)
    else:
        # A plain grid would open its corner cells to 180°.
        straight = _o_grid(grid(cell, [core] * axes + axial, comm), axes, radial[-layers - 1 :])
    return Skeleton(partitioned(straight), _Rounding(axes, core[-1], domain.radius))


def _o_grid(core: Mesh, axes: int, levels: np.ndarray) -> Mesh:
    """A box of cubes inside layers of frusta, which surround it in its first `axes` coordinates.

    The layers lie between the `levels` of ‖x‖∞, of which the first is the core's surface. A point
    is labelled like the point of the core that it is a scaled copy of, plus level × `per_level`.
    """
    assert core.lines is not None
    per_level = prod(map(len, core.lines))
    corners = np.arange(2**core.dimension)
    blocks = [core.labels[core.nodes]]
    for axis, side in product(range(axes), (0, 1)):
        is_outer = ((corners >> axis) & 1) == side
        # Both ends of a frustum are scaled copies of one side of a cube of the core.
        faces = core.nodes[:, np.where(is_outer, corners, corners ^ (1 << axis))]
        surface = core.lines[axis][0] if side == 0 else core.lines[axis][-1]
        faces = core.labels[faces[core.points[faces[:, 0], axis] == surface]]
        for layer in range(len(levels) - 1):
            blocks.append(faces + np.where(is_outer, layer + 1, layer) * per_level)
    labels, nodes = np.unique(np.concatenate(blocks), return_inverse=True)
    level, in_core = np.divmod(labels, per_level)
    points = grid_points(core.lines, in_core)
    points[:, :axes] *= (levels / levels[0])[level, None]
    return Mesh(core.cell, points, nodes, comm=core.comm, given_labels=labels)


@dataclass(frozen=True)
class _Rounding:
    """Carries the cube of half-width `radius` in the first `axes` coordinates onto the ball."""

    axes: int
    core: float
    radius: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The images of points [point, axis]: the core shrinks, and the shell bends to the wall."""
        images = points.copy()
        images[:, : self.axes] *= _CORE_SHRINK
        level = np.abs(points[:, : self.axes]).max(axis=1)
        shell = level > self.core
        on_cube = points[shell, : self.axes] / level[shell, None]
        # Equal steps become equal angles, which polynomials follow far better than x/|x|.
        direction = np.tan(np.pi / 4 * on_cube)
        wall = self.radius * direction / np.linalg.norm(direction, axis=1, keepdims=True)
        blend = (level[shell, None] - self.core) / (self.radius - self.core)
        images[shell, : self.axes] = (1 - blend) * _CORE_SHRINK * self.core * on_cube + blend * wall
        return images
