"""A rank's own cells of a mesh, as arrays, with the map of each cell."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from gpfem.linalg.exchange import Numbering, scrambled
from gpfem.linalg.mpi import anywhere, joined, largest, offset, smallest, total
from gpfem.meshing.elements import centre, lagrange, tabulate

type Selection = np.ndarray | slice
ALL = slice(None)

# A block of cells has so many points, which keeps its work arrays to a few megabytes.
_POINTS_AT_ONCE = 250_000
# A cell is affine if the Jacobians at its corners agree to this relative round-off.
_AFFINE_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells of one type. A row of `nodes` indexes `points` in the order of `lagrange(cell, order)`.

    The cells fill their space: `points` has as many columns as a cell has dimensions. On the
    default communicator a mesh is whole. Members are local unless they say otherwise.
    """

    cell: str
    points: np.ndarray
    nodes: np.ndarray
    order: int = 1
    lines: tuple[np.ndarray, ...] | None = None
    """Set for a mesh from `grid`, whose cells follow its cubes in order, rank after rank."""
    comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)
    given_labels: np.ndarray | None = None
    """The `labels`, unless those are just the points' indices."""
    periodic: tuple[int, ...] = ()
    """The axes of a grid whose two ends are one."""
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    """For what other modules derive from the mesh."""

    def __len__(self) -> int:
        return len(self.nodes)

    def __reduce__(self) -> tuple[type, tuple]:
        # A whole mesh may travel between ranks, but what is cached may not.
        return Mesh, tuple(getattr(self, f.name) for f in fields(self) if f.init)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def vertices(self) -> np.ndarray:
        """The corner columns of `nodes`."""
        return self.nodes[:, : lagrange(self.cell, 1).dim]

    @property
    def labels(self) -> np.ndarray:
        """A whole number for each point, the same on all ranks that hold it."""
        return np.arange(len(self.points)) if self.given_labels is None else self.given_labels

    @cached_property
    def count(self) -> int:
        """The number of cells on all ranks. Collective."""
        return int(total(self.comm, len(self)))

    @cached_property
    def first(self) -> int:
        """The global number of this rank's first cell. Collective."""
        return offset(self.comm, len(self))

    @cached_property
    def bounds(self) -> np.ndarray:
        """The bounding box of all ranks' nodes, as [axis, lower or upper]. Collective."""
        return np.array([[smallest(self.comm, x), largest(self.comm, x)] for x in self.points.T])

    @cached_property
    def numbering(self) -> Numbering:
        """The global numbers and the owners of the points. Collective."""
        return Numbering(self.comm, self.labels)

    @cached_property
    def wall(self) -> np.ndarray:
        """Which sides no other cell of any rank shares, as [cell, side]. Collective."""
        sides = basix.topology(basix.CellType[self.cell])[-2]
        corners = scrambled(self.labels)[self.vertices]
        # A side has the same label in both of its cells, on any rank.
        labels = np.stack([corners[:, side].sum(axis=1) for side in sides], axis=1).ravel()
        unpaired = _occurring_once(labels)
        holders = Numbering(self.comm, labels[unpaired]).combine(np.ones(len(unpaired), dtype=int))
        on_wall = np.zeros(len(labels), dtype=bool)
        on_wall[unpaired[holders == 1]] = True
        by_side = on_wall.reshape(-1, len(sides))
        # The ends of a periodic axis are no wall. Their sides have no extent along it.
        for axis in self.periodic:
            x = self.points[self.vertices, axis]
            by_side &= np.stack([np.ptp(x[:, side], axis=1) > 0 for side in sides], axis=1)
        return by_side

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """The points, moved into the box by whole periods along each periodic axis. Collective."""
        if self.periodic:
            points = points.copy()
        for axis in self.periodic:
            low, high = self.bounds[axis]
            points[:, axis] = low + (points[:, axis] - low) % (high - low)
        return points

    @cached_property
    def affine(self) -> bool:
        """Whether each of this rank's cells has a constant Jacobian."""
        if self.order > 1:
            return False
        is_simplex = self.nodes.shape[1] == self.dimension + 1
        if is_simplex or self.lines is not None:
            return True
        corners = self.jacobians(lagrange(self.cell, 1).points)
        size = np.abs(corners[:, :1]).max(axis=(2, 3), keepdims=True)
        return bool(np.all(np.abs(corners - corners[:, :1]) < _AFFINE_TOLERANCE * size))

    def same_as(self, other: "Mesh") -> bool:
        """Whether every rank has the same cells in the same rows of both. Collective."""
        if self is other:
            return True
        if self.comm.size != other.comm.size:
            return False
        same = self.nodes.shape == other.nodes.shape and np.array_equal(
            self.points[self.nodes], other.points[other.nodes]
        )
        return not anywhere(self.comm, not same)

    def blocks(self, points_per_cell: int) -> Iterator[slice]:
        """Slices that cover the cells, each so short that arrays over its points stay small."""
        step = max(1, _POINTS_AT_ONCE // points_per_cell)
        return (slice(start, start + step) for start in range(0, len(self), step))

    def positions(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """The coordinates of the same reference points in each cell, as [cell, point, axis]."""
        return self._mapped(tabulate(self.cell, self.order, reference)[0], cells).swapaxes(0, 1)

    def positions_in(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The coordinates of reference points that differ by cell; both are [cell, point, axis]."""
        basis = tabulate(self.cell, self.order, reference.reshape(-1, self.dimension))[0]
        return basis.reshape(*reference.shape[:2], -1) @ self.points[self.nodes[cells]]

    def jacobians(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """∂x/∂X at the same reference points in each cell, as [cell, point, axis, direction]."""
        slopes = tabulate(self.cell, self.order, reference, 1)[1:]
        return self._mapped(slopes, cells).transpose(2, 1, 3, 0)

    def _mapped(self, table: np.ndarray, cells: Selection) -> np.ndarray:
        """A table [..., node of a cell] times each cell's nodes, as [..., cell, axis]."""
        # One large product is many times faster than one for each cell.
        return np.tensordot(table, self.points.take(self.nodes[cells].T, axis=0), 1)

    def inverse_jacobians(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """∂X/∂x as [cell, point, direction, axis]. In affine cells one point stands for all."""
        return inverses(self.jacobians(reference[:1] if self.affine else reference, cells))

    def volumes(self, cells: Selection = ALL) -> np.ndarray:
        """Each cell's volume over the reference cell's, from the Jacobian at its centre."""
        return np.abs(determinants(self.jacobians(centre(self.cell)[None], cells)[:, 0]))

    def map_each(self, cells: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and Jacobians of reference point k in cell `cells[k]`."""
        table = tabulate(self.cell, self.order, reference, 1)
        mapped = table.transpose(1, 0, 2) @ self.points[self.nodes[cells]]
        return mapped[:, 0], mapped[:, 1:].transpose(0, 2, 1)

    def part(self, cells: Selection = ALL) -> "Mesh":
        """The mesh of some of the cells, without the points that none of them uses."""
        nodes = self.nodes[cells]
        used = np.bincount(nodes.ravel(), minlength=len(self.points)) > 0
        return replace(
            self,
            points=self.points[used],
            nodes=(np.cumsum(used) - 1)[nodes],
            lines=self.lines if cells is ALL else None,
            periodic=self.periodic if cells is ALL else (),
            given_labels=None if self.given_labels is None else self.given_labels[used],
        )

    def straightened(self) -> "Mesh":
        """The first-order mesh with the same corners."""
        return replace(self, nodes=self.vertices, order=1).part()

    def gathered(self) -> "Mesh":
        """The whole mesh, on every rank. Collective, and for small meshes only."""
        if self.comm.size == 1:
            return self
        _, first, numbers = np.unique(
            joined(self.comm, self.labels), return_index=True, return_inverse=True
        )
        nodes = joined(self.comm, self.nodes + offset(self.comm, len(self.points)))
        points = joined(self.comm, self.points)[first]
        return Mesh(
            self.cell, points, numbers[nodes], self.order, self.lines, periodic=self.periodic
        )


def _occurring_once(labels: np.ndarray) -> np.ndarray:
    """The indices of the labels that equal no other, in the order of the labels' values."""
    order = np.argsort(labels)
    equals_next = np.diff(labels[order]) == 0
    is_repeated = np.zeros(len(labels), dtype=bool)
    is_repeated[:-1] |= equals_next
    is_repeated[1:] |= equals_next
    return order[~is_repeated]


def determinants(matrices: np.ndarray) -> np.ndarray:
    """Like `np.linalg.det` up to 3×3, without its call to LAPACK for each matrix."""
    rows = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(rows) == 1:
        return rows[0, 0]
    if len(rows) == 2:
        return rows[0, 0] * rows[1, 1] - rows[0, 1] * rows[1, 0]
    return (rows[0] * np.cross(rows[1], rows[2], axis=0)).sum(axis=0)


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Like `np.linalg.inv` up to 3×3, by cofactors."""
    rows = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(rows) == 1:
        return 1 / matrices
    if len(rows) == 2:
        columns = np.array([[rows[1, 1], -rows[1, 0]], [-rows[0, 1], rows[0, 0]]])
    else:
        columns = np.array([np.cross(rows[k - 2], rows[k - 1], axis=0) for k in range(3)])
    return np.moveaxis(columns / determinants(matrices), (1, 0), (-2, -1))
