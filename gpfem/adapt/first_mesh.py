"""Choosing the first mesh: the one that the user fixed, or one that suits the cloud.

A mesh's fineness is its nodes per unit length, in units of the cloud's wavenumber.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from math import prod

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from gpfem.adapt.capacity import Capacity, capacity_of
from gpfem.adapt.grid_lines import fixed_lines, graded
from gpfem.adapt.layouts import GridLayout, Layout, RoundLayout, SkeletonLayout, rate
from gpfem.energy.clouds.cloud import Cloud, Mask
from gpfem.energy.clouds.expected import cloud_in_domain, cloud_in_free_space
from gpfem.errors import InputError
from gpfem.linalg.mpi import anywhere, quantile
from gpfem.meshing.elements import CUBE, SIMPLEX
from gpfem.meshing.grid import grid
from gpfem.meshing.location import contains
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.round import round_skeleton
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import FreeSpace, Problem, Round
from gpfem.problem.tables.domain import extent
from gpfem.spaces.rough_quadrature import Bisection

# The degree on cubes; by dimension, on curved cubes, on simplices, and for a search on elements.
_CUBE_DEGREE = 8
_CURVED_DEGREE = {1: 8, 2: 8, 3: 5}
_SIMPLEX_DEGREE = {1: 6, 2: 6, 3: 4}
_SEARCH_DEGREE = {1: 8, 2: 8, 3: 4}
# At this fineness degree 8 has an error near 5e-4, which still ranks vortex lattices rightly.
_SEARCH_FINENESS = 0.7
# On lattices the error there is about the first number times the second to the degree.
_SEARCH_ERROR = 0.3, 0.55
# The first mesh is between these multiples of that fineness.
_FINENESS_RANGE = 0.8, 2
# Off a tensor grid in 3D, a mesh that is too fine costs more than one that must be refined.
_UNDERSIZE = 0.8
# With no vortex cores this part of the fineness is enough, and the estimate will say where not.
_AT_REST = 0.55
_FEWEST_NODES_ACROSS = {1: 24, 2: 24, 3: 16}
_FEWEST_CELLS = 3
_MOST_NODES_AT_REST = {1: 1000, 2: 130, 3: 50}
# A cloud is small beside a round wall if it has decayed by this action there.
_FAR_FROM_WALL = 6.0
# A round mesh needs so many more cells across, and a cell is refined if it is so much too large.
_ROUND_EXCESS, _TOO_LARGE = 1.2, 1.3
_CHEAP_UNKNOWNS = 40_000


@dataclass(frozen=True)
class Planner:
    """Collective: every rank makes the same plan."""

    problem: Problem
    mesh: Mesh | None
    """That of a file, or the caller's."""
    comm: MPI.Comm

    @cached_property
    def capacity(self) -> Capacity:
        return capacity_of(self.comm)

    @cached_property
    def cloud(self) -> Cloud:
        problem, domain = self.problem, self.problem.domain
        if isinstance(domain, FreeSpace):
            return cloud_in_free_space(problem.equation, self._free_action)
        cloud = cloud_in_domain(problem.equation, self.bounds, self.inside)
        return cloud.spanning(problem.periodic, self.bounds)

    @property
    def inside(self) -> Mask | None:
        """For a domain that does not fill its bounds."""
        domain = self.problem.domain
        if self.mesh is not None:
            return partial(contains, self.mesh)
        if isinstance(domain, Round):
            axes = 3 if domain.shape == "ball" else 2
            return lambda x: np.linalg.norm(x[:, :axes], axis=1) < domain.radius
        return None

    @property
    def _free_action(self) -> float:
        """At the automatic wall the density has fallen to a hundredth of the accuracy."""
        return 2.5 - np.log(np.clip(self.problem.discretization.accuracy or 1e-6, 1e-13, 1e-3)) / 2

    @cached_property
    def bounds(self) -> np.ndarray:
        if isinstance(self.problem.domain, FreeSpace):
            return self.cloud.box(self._free_action)
        return np.array(extent(self.problem.domain)) if self.mesh is None else self.mesh.bounds

    def first(self, nodes: ArrayLike = 0) -> Layout:
        """With at least so many nodes a unit length in the cloud, by axis."""
        asked = self.problem.discretization
        if self.mesh is not None and asked.cell not in (None, self.mesh.cell):
            raise InputError(f"discretization.cell: the mesh is of {self.mesh.cell} cells")
        if asked.accuracy is None:
            return self._fixed()
        degree = asked.degree or self._best_degree
        reduction = asked.accuracy / (_SEARCH_ERROR[0] * _SEARCH_ERROR[1] ** degree)
        fineness = _SEARCH_FINENESS * np.clip(reduction ** (-1 / rate(degree)), *_FINENESS_RANGE)
        if self.problem.dimension == 3 and degree < _CUBE_DEGREE:
            fineness *= _UNDERSIZE
        if not self.problem.equation.has_gauge_field:
            fineness *= _AT_REST
        for _ in range(40):
            layout = self._suited(asked.cell, degree, fineness, adaptive=True, nodes=nodes)
            if self.allows(layout):
                return self._enough_for_ranks(layout)
            fineness, nodes = 0.8 * fineness, np.multiply(0.8, nodes)
            if fineness < 0.3 and asked.degree is None and degree > 1:
                degree -= 1
        raise InputError(
            f"discretization.max_unknowns: the coarsest space has about {self.unknowns(layout):,} "
            f"unknowns, more than the limit of {asked.max_unknowns:,} or the memory allows"
        )

    def _enough_for_ranks(self, layout: Layout) -> Layout:
        while layout.mesh.count < self.comm.size:
            layout = layout.refined(np.ones((len(layout.mesh), self.problem.dimension)), 1e-3)
        return layout

    def unknowns(self, layout: Layout) -> int:
        """A layout counts those of one component."""
        return self.problem.equation.components * layout.unknowns

    def allows(self, layout: Layout) -> bool:
        """Within the user's limit, and the machine's for the estimate's richer space."""
        dimension, unknowns = self.problem.dimension, self.unknowns(layout)
        shortfall = self.capacity.shortfall(2 * unknowns, layout.cell, dimension, layout.degree)
        return unknowns <= self.problem.discretization.max_unknowns and not shortfall

    def coarse(self) -> Layout:
        """The space on which to try starts."""
        degree = _SEARCH_DEGREE[self.problem.dimension]
        if self.mesh is not None:
            needed = np.ceil(_SEARCH_FINENESS * self.cloud.wavenumber * _median_size(self.mesh))
            degree = int(np.clip(needed, 1, _SIMPLEX_DEGREE[self.problem.dimension]))
        fineness = _SEARCH_FINENESS * (_UNDERSIZE if self.problem.dimension == 3 else 1)
        while (
            not self.allows(layout := self._suited(None, degree, fineness, adaptive=False))
            and fineness > 0.01
        ):
            fineness *= 0.7
        return layout

    def _fixed(self) -> Layout:
        problem, dimension = self.problem, self.problem.dimension
        counts, degree = problem.discretization.cells, problem.discretization.degree
        cell = problem.discretization.cell if self.mesh is None else self.mesh.cell
        assert counts is not None and degree is not None and cell is not None

        def require(each: int) -> None:
            self.capacity.require(problem.equation.components * each, cell, dimension, degree)

        if self.mesh is not None:
            skeleton = Skeleton.of(self.mesh)
            require(SkeletonLayout(skeleton, degree).unknowns * counts[0] ** dimension)
            for _ in range(counts[0].bit_length() - 1):
                skeleton = skeleton.refined()
            return SkeletonLayout(skeleton, degree)
        if isinstance(problem.domain, Round):
            layout = RoundLayout(problem.domain, cell, degree, counts, self.comm)
            require(layout.unknowns)
            return layout
        require(2 * prod(degree * n - 1 for n in counts))
        lines = [np.linspace(a, b, n + 1) for (a, b), n in zip(self.bounds, counts, strict=True)]
        return GridLayout(cell, degree, lines, list(self.bounds), self.comm, problem.periodic)

    @cached_property
    def _best_degree(self) -> int:
        dimension, cell = self.problem.dimension, self.problem.discretization.cell
        if self.mesh is None:
            if self._has_curved_jumps:
                return _SIMPLEX_DEGREE[dimension] - 2 + (dimension == 3)
            if cell not in (None, CUBE[dimension]):
                return _SIMPLEX_DEGREE[dimension]
            return (
                _CURVED_DEGREE[dimension]
                if isinstance(self.problem.domain, Round)
                else _CUBE_DEGREE
            )
        # A mesh that is fine already needs less degree.
        degree = _SIMPLEX_DEGREE[dimension]
        needed = 2.5 * self.cloud.wavenumber * _median_size(self.mesh)
        while (
            degree > max(3, needed)
            and SkeletonLayout(Skeleton(self.mesh), degree).unknowns > _CHEAP_UNKNOWNS
        ):
            degree -= 1
        return degree

    def _suited(
        self, cell: str | None, degree: int, fineness: float, adaptive: bool, nodes: ArrayLike = 0
    ) -> Layout:
        domain, dimension = self.problem.domain, self.problem.dimension
        densities = np.full(dimension, fineness * self.cloud.wavenumber / degree)
        thinning = min(1, fineness / _SEARCH_FINENESS)
        fewest = thinning * max(_FEWEST_NODES_ACROSS[dimension] / max(degree, 4), _FEWEST_CELLS)
        if not self.problem.equation.has_gauge_field and self.cloud.is_trapped:
            # With no vortices the healing length matters at the rim alone, if at all.
            spans = np.ptp(np.clip(self.cloud.box(1.0), *self.bounds.T[..., None]), axis=1)
            densities = np.minimum(
                densities, thinning * _MOST_NODES_AT_REST[dimension] / degree / spans
            )
        else:
            densities = fineness * self.cloud.wavenumbers / degree
        densities = np.maximum(densities, np.divide(nodes, degree))
        # Only a grid can have cells of its own size along each axis.
        density = densities.max() if self.problem.equation.has_gauge_field else densities.min()
        if self.mesh is not None:
            skeleton = Skeleton.of(self.mesh)
            return self._resolving(skeleton if cell else skeleton.simplicial(), degree, density)
        local = adaptive and self._has_curved_jumps
        if isinstance(domain, Round):
            local |= bool(np.all(np.diff(self.cloud.box(_FAR_FROM_WALL))[:2] < domain.radius))
        cell = cell or (SIMPLEX if local else CUBE)[dimension]
        if isinstance(domain, Round):
            widths = np.diff(self.bounds)[: 3 if domain.shape == "cylinder" else 1, 0]
            if cell != SIMPLEX[dimension]:
                counts = np.maximum(
                    np.ceil(_ROUND_EXCESS * density * widths), max(3, np.ceil(fewest))
                )
                return RoundLayout(domain, cell, degree, tuple(int(n) for n in counts), self.comm)
            counts = np.ceil(4 * widths / widths.min())
            return self._resolving(
                round_skeleton(domain, cell, tuple(int(n) for n in counts), self.comm),
                degree,
                density,
            )
        lines = self._lines(degree, densities, fewest)
        layout = GridLayout(
            cell, degree, lines, self._fixed_lines, self.comm, self.problem.periodic
        )
        if local and cell == SIMPLEX[dimension] and self.allows(layout):
            return SkeletonLayout(Skeleton(layout.mesh), degree)
        return layout

    def _lines(self, degree: int, densities: np.ndarray, fewest: float) -> list[np.ndarray]:
        return [
            graded(self.cloud, axis, fixed, degree, densities[axis], fewest)
            for axis, fixed in enumerate(self._fixed_lines)
        ]

    def _resolving(self, skeleton: Skeleton, degree: int, density: float) -> SkeletonLayout:
        """Refine the cells that are too large for the part of the cloud that they may hold."""
        layout, box = SkeletonLayout(skeleton, degree), self.cloud.box(2.0)
        while self.allows(layout):
            straight = layout.skeleton.straight
            corners = layout.skeleton.curved(1).points[straight.nodes]
            near = np.all(
                (corners.max(axis=1) >= box[:, 0]) & (corners.min(axis=1) <= box[:, 1]), axis=1
            )
            large = near & (_sizes(straight) * density > _TOO_LARGE)
            if not anywhere(self.comm, large):
                break
            marked = large if straight.cell in SIMPLEX.values() else None
            layout = SkeletonLayout(layout.skeleton.refined(marked), degree)
        return layout

    @cached_property
    def _fixed_lines(self) -> list[np.ndarray]:
        return fixed_lines(self.problem.equation.fields.values(), self.bounds)

    @cached_property
    def _has_curved_jumps(self) -> bool:
        """Whether V is rough inside cells that follow its straight jumps."""
        problem = self.problem
        rough = [v for v in problem.equation.fields.values() if not v.smooth and v.samples is None]
        if not rough or problem.dimension == 1 or problem.equation.kernels or problem.periodic:
            return False
        if isinstance(problem.domain, Round):
            counts = (8,) * (3 if problem.domain.shape == "cylinder" else 1)
            cells = round_skeleton(problem.domain, CUBE[problem.dimension], counts).curved(2)
        else:
            lines = self._lines(4, np.full(problem.dimension, self.cloud.wavenumber / 4), 8)
            cells = grid(CUBE[problem.dimension], lines)
        every = np.arange(len(cells))
        return any(Bisection(v.evaluate, cells, 0).has_rough_curve(every) for v in rough)


def _sizes(mesh: Mesh) -> np.ndarray:
    """The side of the cube that each cell is, or is a Kuhn simplex of, by volume."""
    return mesh.volumes() ** (1 / mesh.dimension)


def _median_size(mesh: Mesh) -> float:
    return quantile(mesh.comm, _sizes(mesh), 0.5)
