"""A mesh as arrays, with the map of each cell and its inverse."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np

from gpfem.meshing.elements import (
    centre,
    distance_outside,
    lagrange,
    tabulate,
    vector_lagrange,
)

type Selection = np.ndarray | slice
ALL = slice(None)

# Points on a curved wall lie this far outside the reference cell of another mesh of that wall.
_OVERHANG = 0.02


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of one type. A row of `nodes` indexes `points` in the order of `lagrange(cell, order)`.

    The cells fill their space: `points` has as many columns as a cell has dimensions.
    """

    cell: str
    points: np.ndarray
    nodes: np.ndarray
    order: int = 1
    lines: tuple[np.ndarray, ...] | None = None
    """Set for a mesh from `grid`, whose cells follow its cubes in lexicographic order."""

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def vertices(self) -> np.ndarray:
        """The corner columns of `nodes`."""
        return self.nodes[:, : lagrange(self.cell, 1).dim]

    @cached_property
    def bounds(self) -> np.ndarray:
        """The bounding box of the nodes, as [axis, lower or upper]."""
        return np.stack([self.points.min(axis=0), self.points.max(axis=0)], axis=1)

    def same_as(self, other: "Cells") -> bool:
        return self is other or (
            np.array_equal(self.nodes, other.nodes) and np.array_equal(self.points, other.points)
        )

    def positions(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """The same reference points in each cell, as [cell, point, axis]."""
        return tabulate(self.cell, self.order, reference)[0] @ self.points[self.nodes[cells]]

    def positions_in(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Each cell's own reference points, as [cell, point, axis] before and after."""
        basis = tabulate(self.cell, self.order, reference.reshape(-1, self.dimension))[0]
        return basis.reshape(*reference.shape[:2], -1) @ self.points[self.nodes[cells]]

    def jacobians(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """∂x/∂X at the same reference points in each cell, as [cell, point, axis, direction]."""
        slopes = tabulate(self.cell, self.order, reference, 1)[1:]
        corners = self.points[self.nodes[cells]]
        return np.stack([slope @ corners for slope in slopes], axis=-1)

    def map_each(self, cells: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and Jacobians of reference point k in cell `cells[k]`."""
        table = tabulate(self.cell, self.order, reference, 1)
        mapped = table.transpose(1, 0, 2) @ self.points[self.nodes[cells]]
        return mapped[:, 0], mapped[:, 1:].transpose(0, 2, 1)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each point, or −1 outside the mesh, and its reference coordinates."""
        candidates, starts, counts = self._candidates(points)
        found = np.full(len(points), -1)
        reference = np.zeros((len(points), self.dimension))
        best = np.full(len(points), _OVERHANG)
        for rank in range(counts.max(initial=0)):
            open_ = np.flatnonzero((counts > rank) & (best > 1e-10))
            if not len(open_):
                break
            cells = candidates[starts[open_] + rank]
            local, outside = self._pull_back(cells, points[open_])
            closer = outside < best[open_]
            chosen = open_[closer]
            found[chosen], reference[chosen] = cells[closer], local[closer]
            best[chosen] = outside[closer]
        return found, reference

    def _candidates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cells that may hold the points, and where each point's run of them starts, how long."""
        if self.lines is None:
            padded = np.pad(points, ((0, 0), (0, 3 - self.dimension)))
            hits = dolfinx.geometry.compute_collisions_points(self._tree, padded)
            rows = self.serial.topology.original_cell_index[hits.array]
            return rows, hits.offsets[:-1], np.diff(hits.offsets)
        shape = [len(line) - 1 for line in self.lines]
        indices = [
            np.searchsorted(line, x) - 1 for line, x in zip(self.lines, points.T, strict=True)
        ]
        cubes = np.ravel_multi_index(indices, shape, mode="clip")
        each = len(self) // np.prod(shape)
        rows = (each * cubes[:, None] + np.arange(each)).ravel()
        return rows, each * np.arange(len(points)), np.full(len(points), each)

    def _pull_back(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert the cells' maps by Newton's method; also say how far outside each point lies."""
        reference = np.tile(centre(self.cell), (len(cells), 1))
        moving = np.arange(len(cells))
        for _ in range(12):
            image, jacobian = self.map_each(cells[moving], reference[moving])
            step = np.linalg.solve(jacobian, (points[moving] - image)[..., None])[..., 0]
            # Far outside, a curved cell's polynomial map folds over.
            reference[moving] = np.clip(reference[moving] + step, -0.25, 1.25)
            moving = moving[np.abs(step).max(axis=1) > 1e-8]
            if self.affine or not len(moving):
                return reference, distance_outside(self.cell, reference)
        outside = distance_outside(self.cell, reference)
        outside[moving] = np.inf
        return reference, outside

    @cached_property
    def affine(self) -> bool:
        """Whether every cell's Jacobian is constant."""
        if self.order > 1:
            return False
        if self.nodes.shape[1] == self.dimension + 1:
            return True
        corners = self.jacobians(lagrange(self.cell, 1).points)
        size = np.abs(corners[:, :1]).max(axis=(2, 3), keepdims=True)
        return bool(np.all(np.abs(corners - corners[:, :1]) < 1e-12 * size))

    @cached_property
    def serial(self) -> dolfinx.mesh.Mesh:
        """The whole mesh on this rank. Row `topology.original_cell_index[c]` holds its cell c."""
        element = vector_lagrange(self.cell, self.order, self.dimension)
        return dolfinx.mesh.create_mesh(MPI.COMM_SELF, self.nodes, element, self.points)

    @cached_property
    def _tree(self) -> dolfinx.geometry.BoundingBoxTree:
        nodes = self.points[self.nodes]
        padding = 1e-10 * np.ptp(self.points)
        if self.order > 1:
            # A curved cell bulges beyond the box of its nodes.
            finer = self.positions(lagrange(self.cell, 2 * self.order).points)
            bulge = np.maximum(finer.max(1) - nodes.max(1), nodes.min(1) - finer.min(1)).max()
            padding += 1.5 * bulge + _OVERHANG * np.median(np.ptp(nodes, axis=1))
        return dolfinx.geometry.bb_tree(self.serial, self.dimension, padding=padding)

    def __reduce__(self) -> tuple[type, tuple]:
        # The cached DOLFINx objects cannot travel between ranks.
        return Cells, (self.cell, self.points, self.nodes, self.order, self.lines)
