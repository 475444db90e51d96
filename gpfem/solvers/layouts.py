"""Three families of meshes, each with its way to refine where an estimate says."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial, prod

import numpy as np

from gpfem.meshing.cells import Cells
from gpfem.meshing.elements import SIMPLEX
from gpfem.meshing.grid import grid
from gpfem.meshing.round import round_skeleton
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import Round
from gpfem.solvers.grid_lines import spaced


def _rate(degree: int) -> float:
    """The order of the energy error in h: 2p in the limit, but less on the meshes in use."""
    return max(2.0, 1.6 * degree)


def _simplices_per_cube(cell: str, dimension: int) -> int:
    return factorial(dimension) if cell == SIMPLEX[dimension] else 1


@dataclass(frozen=True, eq=False)
class GridLayout:
    """A box. Its lines are spread anew along each axis, and stay on the `fixed` ones."""

    cell: str
    degree: int
    lines: Sequence[np.ndarray]
    fixed: Sequence[np.ndarray]

    @cached_property
    def cells(self) -> Cells:
        return grid(self.cell, self.lines)

    @property
    def truer_cells(self) -> Cells:
        return self.cells

    @property
    def unknowns(self) -> int:
        return 2 * prod(self.degree * (len(line) - 1) - 1 for line in self.lines)

    def refined(self, indicators: np.ndarray, reduction: float) -> "GridLayout":
        shape = [len(line) - 1 for line in self.lines]
        cubes = indicators.reshape(*shape, -1, len(shape)).sum(axis=-2)
        slabs = [
            np.moveaxis(cubes[..., axis], axis, 0).reshape(count, -1).sum(axis=1)
            for axis, count in enumerate(shape)
        ]
        # Cutting slab i in m parts leaves eᵢ/m^rate; the fewest cells leave each part equal errors.
        rate, errors = _rate(self.degree), np.concatenate(slabs)
        weights = errors ** (1 / (rate + 1))
        parts = weights * (weights.sum() / (reduction * errors.sum())) ** (1 / rate)
        parts = np.split(np.clip(parts, 0.8, 2.5), np.cumsum(shape)[:-1])
        lines = [
            spaced(fixed, line, np.append(0, np.cumsum(np.maximum(part, part.mean() < 1))))
            for fixed, line, part in zip(self.fixed, self.lines, parts, strict=True)
        ]
        return replace(self, lines=lines)

    def widened(self) -> "GridLayout":
        """With one more cell beyond every wall."""
        lines = [np.r_[2 * line[0] - line[1], line, 2 * line[-1] - line[-2]] for line in self.lines]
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
    def cells(self) -> Cells:
        return self.skeleton.curved(self._order)

    @property
    def truer_cells(self) -> Cells:
        exact = self.skeleton.bend is None or self.skeleton.order is not None
        return self.cells if exact else self.skeleton.curved(self._order + 2)

    @property
    def unknowns(self) -> int:
        """Roughly."""
        straight = self.skeleton.straight
        cubes = len(straight) / _simplices_per_cube(self.cell, straight.dimension)
        return int(2 * cubes * self.degree**straight.dimension)

    def refined(self, indicators: np.ndarray, reduction: float) -> "SkeletonLayout":
        if self.cell not in SIMPLEX.values():
            return replace(self, skeleton=self.skeleton.refined())
        errors = indicators.sum(axis=1)
        falling = np.sort(errors)[::-1]
        bulk = min(0.9, 1 - reduction)
        threshold = falling[np.searchsorted(np.cumsum(falling), bulk * falling.sum())]
        # The slack marks mirror images alike, whatever round-off says.
        return replace(self, skeleton=self.skeleton.refined(errors >= 0.99 * threshold))


@dataclass(frozen=True, eq=False)
class RoundLayout:
    """A disc, ball or cylinder with so many cells across, which may be any number."""

    domain: Round
    cell: str
    degree: int
    counts: tuple[int, ...]

    @cached_property
    def _mesh(self) -> SkeletonLayout:
        return SkeletonLayout(round_skeleton(self.domain, self.cell, self.counts), self.degree)

    @property
    def cells(self) -> Cells:
        return self._mesh.cells

    @property
    def truer_cells(self) -> Cells:
        return self._mesh.truer_cells

    @property
    def unknowns(self) -> int:
        """Roughly."""
        counts = self.counts * {"disc": 2, "ball": 3, "cylinder": 1}[self.domain.shape]
        return 2 * prod(self.degree * count for count in counts)

    def refined(self, indicators: np.ndarray, reduction: float) -> "RoundLayout":
        shares = indicators.sum(axis=0) / indicators.sum()
        if self.domain.shape == "cylinder":
            shares = 2 * np.array([1 - shares[2], 1 - shares[2], shares[2]])
        else:
            shares = np.ones(1)
        factors = np.clip((shares / reduction) ** (1 / _rate(self.degree)), 1, 2)
        return replace(self, counts=tuple(int(n) for n in np.ceil(factors * self.counts)))


type Layout = GridLayout | SkeletonLayout | RoundLayout
