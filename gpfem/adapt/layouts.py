"""Layouts: a mesh and a degree, with a way to refine them where an estimate says. Collective.

There are three kinds, with the same members:

    mesh          built when it is first asked for, so that a layout can be refused for its size
    truer_mesh    the same cells, following a curved wall more closely, for the error estimate
    unknowns      the real unknowns of one component: two for each node
    refined       a finer layout, whose error should be `reduction` times this one's; the
                  `indicators` are the parts of that error, as [cell of this rank, axis]
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.adapt.grid_lines import extended_line, fixed_lines, spaced_lines
from gpfem.linalg.mpi import quantile, total
from gpfem.meshing.elements import SIMPLEX, cells_per_cube
from gpfem.meshing.grid import grid
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.round import round_skeleton
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.field import Field
from gpfem.problem.spec import Round

# The energy's error is of order 2p in h in the limit, but only about this times p on usual meshes.
_ORDER_PER_DEGREE = 1.6
# A grid's cell becomes at least so many along an axis: its error soon returns if it grows more.
_FEWEST_PARTS = 0.8
# It becomes at most so many, since the order of convergence is a guess that holds only nearby.
_MOST_PARTS = 2.5
# For that reason too, a round mesh gains at most this factor in cells along an axis.
_MOST_ROUND_GROWTH = 2
# The marked simplices hold at most this part of the error. The rest is spread over very many cells.
_MOST_MARKED = 0.9
# Cells down to this part of the threshold are marked too, so that mirror images are marked alike
# whatever round-off says.
_MARKING_SLACK = 0.99
# The highest order to which curved tetrahedra are raised: it serves their usual degree of 4.
_HIGHEST_TETRAHEDRON_ORDER = 6
# The truer wall has so many more orders, since on tetrahedra only every second one gains.
_TRUER_ORDERS = 2
# Coordinates are sorted by so many decimals, so that round-off does not decide their order.
_SORTING_DECIMALS = 9


def convergence_order(degree: int) -> float:
    """The power of the cells' width with which the energy's error is expected to fall."""
    return max(2.0, _ORDER_PER_DEGREE * degree)


@dataclass(frozen=True, eq=False)
class GridLayout:
    """A grid in a box. To refine it, its lines are spread anew along each axis."""

    cell: str
    degree: int
    lines: Sequence[np.ndarray]
    """For each axis, the coordinates of the grid's lines."""
    fixed: Sequence[np.ndarray]
    """For each axis, those of the `lines` that never move: the walls, and the fields' jumps."""
    comm: MPI.Comm
    periodic: tuple[int, ...] = ()

    @cached_property
    def mesh(self) -> Mesh:
        return grid(self.cell, self.lines, self.comm, periodic=self.periodic)

    @property
    def truer_mesh(self) -> Mesh:
        """The mesh itself, whose flat walls are exact."""
        return self.mesh

    @property
    def unknowns(self) -> int:
        """The real unknowns of one component: two for each node off the wall."""
        return 2 * prod(self.degree * (len(line) - 1) - 1 for line in self.lines)

    def refined(self, indicators: np.ndarray, reduction: float) -> "GridLayout":
        """The grid with the fewest cells that should have `reduction` times this one's error."""
        slab_errors = self._slab_errors(indicators)
        slab_parts = _parts_of_slabs(slab_errors, reduction, convergence_order(self.degree))
        lines = []
        for fixed, line, parts in zip(self.fixed, self.lines, slab_parts, strict=True):
            if parts.mean() < 1:
                # No axis may lose cells, so here no slab grows.
                parts = np.maximum(parts, 1)
            lines.append(spaced_lines(fixed, line, np.append(0, np.cumsum(parts))))
        return replace(self, lines=lines)

    def _slab_errors(self, indicators: np.ndarray) -> list[np.ndarray]:
        """For each axis, the error along it in each slab of cells between two of its lines."""
        shape = [len(line) - 1 for line in self.lines]
        cubes = (self.mesh.first + np.arange(len(self.mesh))) // cells_per_cube(self.cell)
        errors = []
        for axis, slab_of_cell in enumerate(np.unravel_index(cubes, shape)):
            own = np.bincount(slab_of_cell, weights=indicators[:, axis], minlength=shape[axis])
            # On a rank with no cells, `bincount` gives integers.
            errors.append(total(self.comm, own.astype(float)))
        return errors

    def widened(self, reach: float, sides: np.ndarray) -> "GridLayout":
        """The grid with one more cell beyond some walls, marked in `sides[axis, lower or upper]`.

        That cell is `reach` wide, but at most half the box, and at least as wide as its neighbour.
        """
        lines = []
        fixed = []
        for line, old_fixed, (below, above) in zip(self.lines, self.fixed, sides, strict=True):
            width = min(reach, np.ptp(line) / 2)
            if below:
                line = np.r_[line[0] - max(width, line[1] - line[0]), line]
            if above:
                line = np.r_[line, line[-1] + max(width, line[-1] - line[-2])]
            lines.append(line)
            fixed.append(np.r_[line[0], old_fixed[1:-1], line[-1]])
        return replace(self, lines=lines, fixed=fixed)

    def covering(self, box: np.ndarray, fields: Iterable[Field]) -> "GridLayout":
        """The grid with such cells as its outermost added, until it holds the box.

        It follows the straight jumps that these fields have there.
        """
        lines = [extended_line(line, *ends) for line, ends in zip(self.lines, box, strict=True)]
        fixed = fixed_lines(fields, np.array([line[[0, -1]] for line in lines]))
        for axis, line in enumerate(lines):
            if len(fixed[axis]) > len(self.fixed[axis]):
                lines[axis] = spaced_lines(fixed[axis], line, np.arange(len(line)))
        return replace(self, lines=lines, fixed=fixed)


def _parts_of_slabs(
    slab_errors: list[np.ndarray], reduction: float, order: float
) -> list[np.ndarray]:
    """Into how many parts to cut each slab of each axis, to leave `reduction` times the error.

    Cutting a slab with the error e into m parts leaves e/m^order. The fewest parts in all are
    needed if each has the same error, that is for m in proportion to e^(1/(order + 1)).
    """
    errors = np.concatenate(slab_errors)
    weights = errors ** (1 / (order + 1))
    parts = weights * (weights.sum() / (reduction * errors.sum())) ** (1 / order)
    ends_of_axes = np.cumsum([len(along_axis) for along_axis in slab_errors])
    return np.split(np.clip(parts, _FEWEST_PARTS, _MOST_PARTS), ends_of_axes[:-1])


@dataclass(frozen=True, eq=False)
class SkeletonLayout:
    """A layout on any mesh. Simplices are refined where the error is, other cells everywhere."""

    skeleton: Skeleton
    degree: int

    @property
    def cell(self) -> str:
        return self.skeleton.straight.cell

    @property
    def _geometric_order(self) -> int:
        """The order of the curved cells that keeps the energy's order: see `meshing.round`."""
        if self.skeleton.order is not None:
            return self.skeleton.order
        order = max(2, self.degree)
        if self.cell == "tetrahedron":
            return max(order, min(2 * self.degree - 2, _HIGHEST_TETRAHEDRON_ORDER))
        return order

    @cached_property
    def mesh(self) -> Mesh:
        return self.skeleton.curved(self._geometric_order)

    @property
    def truer_mesh(self) -> Mesh:
        """The mesh with cells curved to a higher order, unless it has the exact wall already."""
        is_polynomial = self.skeleton.bend is None or self.skeleton.order is not None
        if is_polynomial:
            return self.mesh
        return self.skeleton.curved(self._geometric_order + _TRUER_ORDERS)

    @property
    def unknowns(self) -> int:
        """An estimate of one component's real unknowns: those of a grid of as many cells."""
        straight = self.skeleton.straight
        cubes = straight.count / cells_per_cube(self.cell)
        return int(2 * cubes * self.degree**straight.dimension)

    def refined(self, indicators: np.ndarray, reduction: float) -> "SkeletonLayout":
        """The mesh with its worst simplices bisected; other cells are all halved.

        The simplices that stay whole hold `reduction` times the error (Dörfler's marking).
        """
        if self.cell not in SIMPLEX.values():
            return replace(self, skeleton=self.skeleton.refined())
        errors = indicators.sum(axis=1)
        unmarked_share = max(1 - _MOST_MARKED, reduction)
        threshold = quantile(self.mesh.comm, errors, unmarked_share, weights=errors)
        return replace(self, skeleton=self.skeleton.refined(errors >= _MARKING_SLACK * threshold))


@dataclass(frozen=True, eq=False)
class RoundLayout:
    """A disc, ball or cylinder. To refine it, it is meshed anew with more cells across."""

    domain: Round
    cell: str
    degree: int
    counts: tuple[int, ...]
    """The cells across a disc or a ball; for a cylinder, those along x, y and z."""
    comm: MPI.Comm

    @cached_property
    def _meshed(self) -> SkeletonLayout:
        skeleton = round_skeleton(self.domain, self.cell, self.counts, self.comm)
        return SkeletonLayout(skeleton, self.degree)

    @property
    def mesh(self) -> Mesh:
        return self._meshed.mesh

    @property
    def truer_mesh(self) -> Mesh:
        """The mesh with cells curved to a higher order, which follow the wall more closely."""
        return self._meshed.truer_mesh

    @property
    def unknowns(self) -> int:
        """An estimate of one component's real unknowns: those of a grid in the bounding box."""
        nodes_by_axis = [self.degree * count for count in self.counts]
        # A disc or a ball has a single count, which holds along every axis.
        if self.domain.shape == "disc":
            return 2 * nodes_by_axis[0] ** 2
        if self.domain.shape == "ball":
            return 2 * nodes_by_axis[0] ** 3
        return 2 * prod(nodes_by_axis)

    def refined(self, indicators: np.ndarray, reduction: float) -> "RoundLayout":
        """The layout with enough more cells that it should have `reduction` times the error."""
        excess = np.ones(1) / reduction
        if self.domain.shape == "cylinder":
            # The errors across it and along it may each take half of what is allowed.
            by_axis = total(self.comm, indicators.sum(axis=0))
            along = by_axis[2] / by_axis.sum()
            excess = 2 * np.array([1 - along, 1 - along, along]) / reduction
        growth = np.clip(excess ** (1 / convergence_order(self.degree)), 1, _MOST_ROUND_GROWTH)
        return replace(self, counts=tuple(int(count) for count in np.ceil(growth * self.counts)))


type Layout = GridLayout | SkeletonLayout | RoundLayout


def evenly_refined(layout: Layout, reduction: float) -> Layout:
    """The layout refined for that part of its error, as if all cells had the same."""
    return layout.refined(np.ones((len(layout.mesh), layout.mesh.dimension)), reduction)


def whole_mesh(layout: Layout) -> Mesh:
    """All of a small layout's mesh on every rank, in an order that no number of ranks changes."""
    if not isinstance(layout, SkeletonLayout):
        return replace(layout, comm=MPI.COMM_SELF).mesh
    mesh = layout.mesh.gathered()
    # Sort the points by their coordinates, and then the cells by their points.
    point_order = np.lexsort(mesh.points.round(_SORTING_DECIMALS).T)
    new_numbers = np.argsort(point_order)
    nodes = new_numbers[mesh.nodes]
    cell_order = np.lexsort(np.sort(nodes).T)
    return Mesh(mesh.cell, mesh.points[point_order], nodes[cell_order], mesh.order)
