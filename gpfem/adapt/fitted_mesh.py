"""A mesh that is fitted to the expected cloud, at a given fineness.

The fineness is the number of nodes for each radian of the cloud's fastest wave: nodes per unit
length, over `Cloud.wavenumber`.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from gpfem.adapt.capacity import Capacity
from gpfem.adapt.layouts import GridLayout, Layout, RoundLayout, SkeletonLayout
from gpfem.adapt.region import Region
from gpfem.linalg.mpi import anywhere
from gpfem.meshing.elements import CUBE, SIMPLEX
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.round import round_skeleton
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import Round

SEARCH_FINENESS = 0.7
"""At this fineness degree 8 has an error near 5e-4, which still ranks vortex lattices rightly."""

# By dimension, the fewest nodes across a cloud, whose outline needs them however slowly it varies.
_FEWEST_NODES_ACROSS = {1: 24, 2: 24, 3: 16}
# Lower degrees get as many cells across as this one. The estimate adds more where they are needed.
_LOWEST_COUNTED_DEGREE = 4
# The fewest cells across a cloud: one for each rim, and one between. A round mesh needs as many.
_FEWEST_CELLS = 3
# By dimension, the most nodes across a trapped cloud at rest. Its healing length would ask for
# more, but with no vortices that matters at the rim alone, if at all.
_MOST_NODES_AT_REST = {1: 1000, 2: 130, 3: 50}

# These three are actions S, which mark where the density has fallen by exp(−2S).
_BODY_ACTION = 1.0  # The cloud's width is measured here, at a seventh of the density.
_TAIL_ACTION = 2.0  # Cells are refined up to here, at 2%. Further out the estimate decides.
_FAR_ACTION = 6.0  # Beyond this, at 6e-6, a round wall may be coarse.

# A round mesh needs so many times the cells across, since its map stretches some of them.
_ROUND_EXCESS = 1.2
# A round mesh of simplices starts with so many cells across its narrowest side: a core of two, and
# the shell.
_ROUND_START_CELLS = 4
# A cell is halved if it is so many times too wide. Near √2, it is as far off after that as before.
_TOO_LARGE = 1.3


@dataclass(frozen=True)
class MeshFitter:
    """Makes layouts of one degree and fineness. Collective."""

    region: Region
    capacity: Capacity
    comm: MPI.Comm
    degree: int
    fineness: float
    least_nodes: ArrayLike = 0
    """By axis, the fewest nodes per unit length in the cloud, whatever the fineness."""

    def layout(self, cell: str | None, *, will_be_refined: bool) -> Layout:
        """The layout with that kind of `cell`, or for None with the kind that suits the problem.

        One that `will_be_refined` gets simplices at curved jumps, to be refined there alone.
        """
        region = self.region
        if region.mesh is not None:
            skeleton = Skeleton.of(region.mesh)
            if cell is None:
                skeleton = skeleton.simplicial()
            return self._refined_in_cloud(skeleton)
        refines_at_jumps = will_be_refined and region.has_curved_jumps
        if isinstance(region.problem.domain, Round):
            return self._round(region.problem.domain, cell, refines_at_jumps)
        return self._box(cell, refines_at_jumps)

    def _box(self, cell: str | None, refines_at_jumps: bool) -> Layout:
        """A graded grid, or the same as a mesh of simplices that can be refined one by one."""
        region = self.region
        dimension = region.problem.dimension
        if cell is None:
            cell = SIMPLEX[dimension] if refines_at_jumps else CUBE[dimension]
        least = np.divide(self.least_nodes, self.degree)
        lines = region.grid_lines(
            self.degree, self._cells_per_length(), self._fewest_cells(), least
        )
        layout = GridLayout(
            cell, self.degree, lines, region.fixed_lines, self.comm, region.problem.periodic
        )
        # A grid that is too large stays a plan: `mesh` would build it.
        if refines_at_jumps and cell == SIMPLEX[dimension] and self.capacity.allows(layout):
            return SkeletonLayout(Skeleton(layout.mesh), self.degree)
        return layout

    def _round(self, domain: Round, cell: str | None, refines_at_jumps: bool) -> Layout:
        """A disc, ball or cylinder: of even cubes, or of simplices that are small in the cloud."""
        dimension = self.region.problem.dimension
        if cell is None:
            cloud_widths = np.diff(self.region.cloud.box(_FAR_ACTION))
            is_cloud_small = np.all(cloud_widths[:2] < domain.radius)
            cell = SIMPLEX[dimension] if refines_at_jumps or is_cloud_small else CUBE[dimension]
        widths = np.ptp(self.region.bounds, axis=1)
        if domain.shape != "cylinder":
            # A disc or a ball has one count of cells for all axes.
            widths = widths[:1]
        if cell == SIMPLEX[dimension]:
            counts = _rounded_up(_ROUND_START_CELLS * widths / widths.min())
            return self._refined_in_cloud(round_skeleton(domain, cell, counts, self.comm))
        wanted = _ROUND_EXCESS * self._isotropic_cells_per_length() * widths
        counts = _rounded_up(np.maximum(wanted, max(_FEWEST_CELLS, self._fewest_cells())))
        return RoundLayout(domain, cell, self.degree, counts, self.comm)

    def _refined_in_cloud(self, skeleton: Skeleton) -> SkeletonLayout:
        """The skeleton, refined until no cell in the cloud is too wide, or it is too large."""
        cloud_box = self.region.cloud.box(_TAIL_ACTION)
        cells_per_length = self._isotropic_cells_per_length()
        while self.capacity.allows(SkeletonLayout(skeleton, self.degree)):
            is_wide = cell_sizes(skeleton.straight) * cells_per_length > _TOO_LARGE
            marked = is_wide & _reaches_into(skeleton, cloud_box)
            if not anywhere(self.comm, marked):
                break
            if skeleton.straight.cell in SIMPLEX.values():
                skeleton = skeleton.refined(marked)
            else:
                skeleton = skeleton.refined()
        return SkeletonLayout(skeleton, self.degree)

    def _cells_per_length(self) -> np.ndarray:
        """The cells per unit length that the cloud needs along each axis."""
        region = self.region
        cloud = region.cloud
        if region.problem.equation.has_gauge_field or not cloud.is_trapped:
            wanted = self.fineness * cloud.wavenumbers / self.degree
        else:
            body = np.clip(cloud.box(_BODY_ACTION), region.bounds[:, :1], region.bounds[:, 1:])
            most_nodes = self._thinning * _MOST_NODES_AT_REST[region.problem.dimension]
            wanted = np.minimum(
                self.fineness * cloud.wavenumber / self.degree,
                most_nodes / self.degree / np.ptp(body, axis=1),
            )
        return np.maximum(wanted, np.divide(self.least_nodes, self.degree))

    def _isotropic_cells_per_length(self) -> float:
        """The cells per unit length on a mesh that, unlike a grid, has one size for all axes."""
        by_axis = self._cells_per_length()
        # Vortices need the finest size. At rest the coarsest will do until the estimate says no.
        return by_axis.max() if self.region.problem.equation.has_gauge_field else by_axis.min()

    def _fewest_cells(self) -> float:
        """The least number of cells across the cloud."""
        nodes = _FEWEST_NODES_ACROSS[self.region.problem.dimension]
        cells = nodes / max(self.degree, _LOWEST_COUNTED_DEGREE)
        return self._thinning * max(cells, _FEWEST_CELLS)

    @property
    def _thinning(self) -> float:
        """A factor up to 1 on fixed counts of nodes, so that a low fineness shrinks any mesh."""
        return min(1, self.fineness / SEARCH_FINENESS)


def cell_sizes(mesh: Mesh) -> np.ndarray:
    """Each cell's width: the side of the cube of its volume, or that cuts into such simplices."""
    return mesh.volumes() ** (1 / mesh.dimension)


def _reaches_into(skeleton: Skeleton, box: np.ndarray) -> np.ndarray:
    """For each cell, whether the box round its corners meets `box`. Collective."""
    corners = skeleton.curved(1).points[skeleton.straight.nodes]
    overlaps = (corners.max(axis=1) >= box[:, 0]) & (corners.min(axis=1) <= box[:, 1])
    return np.all(overlaps, axis=1)


def _rounded_up(counts: np.ndarray) -> tuple[int, ...]:
    return tuple(int(count) for count in np.ceil(counts))
