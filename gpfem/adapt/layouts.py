"""Three families of meshes, each with its way to refine where an estimate says. Collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.adapt.grid_lines import spaced
from gpfem.linalg.mpi import quantile, total
from gpfem.meshing.elements import SIMPLEX, cells_per_cube
from gpfem.meshing.grid import grid
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.round import round_skeleton
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import Round

# A cell becomes at least and at most so many along an axis.
_PARTS = 0.8, 2.5
# The marked simplices hold at most this part of the error.
_MOST_MARKED = 0.9


def rate(degree: int) -> float:
    """The order of the energy error in h: 2p in the limit, but less on the meshes in use."""
    return max(2.0, 1.6 * degree)


@dataclass(frozen=True, eq=False)
class GridLayout:
    """A box. Its lines are spread anew along each axis, and stay on the `fixed` ones."""

    cell: str
    degree: int
    lines: Sequence[np.ndarray]
    fixed: Sequence[np.ndarray]
    comm: MPI.Comm
    periodic: tuple[int, ...] = ()

    @cached_property
    def mesh(self) -> Mesh:
        return grid(self.cell, self.lines, self.comm, periodic=self.periodic)

    @property
    def truer_mesh(self) -> Mesh:
        return self.mesh

    @property
    def unknowns(self) -> int:
        return 2 * prod(self.degree * (len(line) - 1) - 1 for line in self.lines)

    def refined(self, indicators: np.ndarray, reduction: float) -> "GridLayout":
        shape = [len(line) - 1 for line in self.lines]
        cubes = (self.mesh.first + np.arange(len(self.mesh))) // cells_per_cube(self.cell)
        along = map(np.bincount, np.unravel_index(cubes, shape), indicators.T, shape)
        slabs = [total(self.comm, errors.astype(float)) for errors in along]
        # Cutting slab i in m parts leaves eᵢ/m^order; the fewest cells leave equal errors.
        order, errors = rate(self.degree), np.concatenate(slabs)
        weights = errors ** (1 / (order + 1))
        parts = weights * (weights.sum() / (reduction * errors.sum())) ** (1 / order)
        parts = np.split(np.clip(parts, *_PARTS), np.cumsum(shape)[:-1])
        lines = [
            spaced(fixed, line, np.append(0, np.cumsum(np.maximum(part, part.mean() < 1))))
            for fixed, line, part in zip(self.fixed, self.lines, parts, strict=True)
        ]
        return replace(self, lines=lines)

    def widened(self, reach: float) -> "GridLayout":
        """With one more cell beyond every wall: like the last, or that wide, up to half the box."""
        ends = [np.maximum(np.diff(x)[[0, -1]], min(reach, np.ptp(x) / 2)) for x in self.lines]
        lines = [np.r_[x[0] - a, x, x[-1] + b] for x, (a, b) in zip(self.lines, ends, strict=True)]
        fixed = [
            np.r_[line[0], old[1:-1], line[-1]] for line, old in zip(lines, self.fixed, strict=True)
        ]
        return replace(self, lines=lines, fixed=fixed)


@dataclass(frozen=True, eq=False)
class SkeletonLayout:
    """Any mesh. Simplices are refined where the error is, and other cells everywhere."""

    skeleton: Skeleton
    degree: int

    @property
    def cell(self) -> str:
        return self.skeleton.straight.cell

    @property
    def _order(self) -> int:
        """Of the curved cells: enough for the energy to keep its order, see `meshing.round`."""
        return self.skeleton.order or max(
            2, self.degree, min(2 * self.degree - 2, 6) * (self.cell == "tetrahedron")
        )

    @cached_property
    def mesh(self) -> Mesh:
        return self.skeleton.curved(self._order)

    @property
    def truer_mesh(self) -> Mesh:
        exact = self.skeleton.bend is None or self.skeleton.order is not None
        return self.mesh if exact else self.skeleton.curved(self._order + 2)

    @property
    def unknowns(self) -> int:
        """Roughly."""
        straight = self.skeleton.straight
        cubes = straight.count / cells_per_cube(self.cell)
        return int(2 * cubes * self.degree**straight.dimension)

    def refined(self, indicators: np.ndarray, reduction: float) -> "SkeletonLayout":
        if self.cell not in SIMPLEX.values():
            return replace(self, skeleton=self.skeleton.refined())
        errors = indicators.sum(axis=1)
        threshold = quantile(self.mesh.comm, errors, max(1 - _MOST_MARKED, reduction), errors)
        # The slack marks mirror images alike, whatever round-off says.
        return replace(self, skeleton=self.skeleton.refined(errors >= 0.99 * threshold))


@dataclass(frozen=True, eq=False)
class RoundLayout:
    """A disc, ball or cylinder with so many cells across, which may be any number."""

    domain: Round
    cell: str
    degree: int
    counts: tuple[int, ...]
    comm: MPI.Comm

    @cached_property
    def _skeleton(self) -> SkeletonLayout:
        return SkeletonLayout(
            round_skeleton(self.domain, self.cell, self.counts, self.comm), self.degree
        )

    @property
    def mesh(self) -> Mesh:
        return self._skeleton.mesh

    @property
    def truer_mesh(self) -> Mesh:
        return self._skeleton.truer_mesh

    @property
    def unknowns(self) -> int:
        """Roughly."""
        counts = self.counts * {"disc": 2, "ball": 3, "cylinder": 1}[self.domain.shape]
        return 2 * prod(self.degree * count for count in counts)

    def refined(self, indicators: np.ndarray, reduction: float) -> "RoundLayout":
        shares = total(self.comm, indicators.sum(axis=0))
        shares = shares / shares.sum()
        if self.domain.shape == "cylinder":
            shares = 2 * np.array([1 - shares[2], 1 - shares[2], shares[2]])
        else:
            shares = np.ones(1)
        factors = np.clip((shares / reduction) ** (1 / rate(self.degree)), 1, 2)
        return replace(self, counts=tuple(int(n) for n in np.ceil(factors * self.counts)))


type Layout = GridLayout | SkeletonLayout | RoundLayout


def whole_mesh(layout: Layout) -> Mesh:
    """A small layout's mesh on every rank, the same for any number of them."""
    if not isinstance(layout, SkeletonLayout):
        return replace(layout, comm=MPI.COMM_SELF).mesh
    mesh = layout.mesh.gathered()
    points = np.lexsort(mesh.points.round(9).T)
    nodes = np.argsort(points)[mesh.nodes]
    return Mesh(mesh.cell, mesh.points[points], nodes[np.lexsort(np.sort(nodes).T)], mesh.order)
