"""The cloud's outline: where the density counts, and the empty regions in and around it."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from gpfem.analysis.vortices.seams import Seams
from gpfem.analysis.vortices.zeros import turns
from gpfem.linalg.mpi import anywhere, joined, largest, total
from gpfem.meshing.subdivision import Subdivision

# The cloud is where the density exceeds this fraction of its peak. In harmonic traps the best path
# round a vortex of the lattice stays above 0.1, and that round the first ghosts falls below 0.001.
CLOUD_DENSITY = 5e-3
# A point is deep below this part of the density at the cloud's edge. In a vortex core the density
# grows like r², so the same part of the core's area is deep.
_DEEP = 0.01
# A region is flat if more than this part of its points are deep: ten times what a core has.
_FLAT_SHARE = 0.1
# A flat region has at least so many deep points, since one or two may lie near a zero by chance.
_FEWEST_DEEP = 3


@dataclass(frozen=True, eq=False)
class Voids:
    """The connected empty regions of a plane triangulation, each measured along its rim.

    Every rank has all regions, in the same order.
    """

    of_point: np.ndarray
    """The region of each of this rank's points, or −1 in the cloud."""
    windings: np.ndarray
    areas: np.ndarray
    """Negative for a region that surrounds the cloud, and 0 for one that spans a period."""
    centres: np.ndarray
    flat: np.ndarray
    """True for the wide floor of a hole, and false for the funnel of a vortex core."""


def relative_density(fine: Subdivision, values: np.ndarray) -> np.ndarray:
    """|values|², in units of the density at the cloud's edge. Collective."""
    density = values.real**2 + values.imag**2
    return density / (CLOUD_DENSITY * largest(fine.mesh.comm, density))


def find_voids(fine: Subdivision, values: np.ndarray, seams: Seams) -> Voids:
    """The empty regions of a function with these values at the points of triangles. Collective.

    The values must vanish on the wall. Windings use phases in the cloud alone, so noise or a gap in
    the mesh cannot disturb them.
    """
    comm = fine.mesh.comm
    points = fine.points
    owned = fine.numbering.owned
    density = relative_density(fine, values)
    empty = density < 1
    # Each side of each triangle with an empty corner, anticlockwise, and the corner that it faces.
    triangles = fine.cells[empty[fine.cells].any(axis=1)]
    start, end, opposite = (np.roll(triangles, -k, axis=1).ravel() for k in range(3))
    of_point, anchors = _regions(fine, empty, start, end)

    def summed(regions: np.ndarray, terms: np.ndarray | None = None) -> np.ndarray:
        """For each region, the sum of its terms on all ranks, or else their count."""
        return total(comm, np.bincount(regions, terms, minlength=len(anchors)).astype(float))

    # An edge in the cloud that faces an empty point has that point's region on its left.
    rim = empty[opposite] & ~empty[start] & ~empty[end]
    start, end, opposite = start[rim], end[rim], opposite[rim]
    beside = of_point[opposite]
    windings = summed(beside, turns(np.angle(values[start]), np.angle(values[end])))

    # The shoelace formulas, about a point of each region to keep the digits of small ones.
    offsets, spans_period = _from_anchors(fine, seams, of_point, anchors)
    a, b = (offsets[opposite] + seams.shortest(points[k] - points[opposite]) for k in (start, end))
    wedges = (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    areas = np.where(spans_period, 0, summed(beside, wedges))
    moments = np.stack([summed(beside, wedges * side / 3) for side in (a + b).T], axis=1)
    centres = seams.into_box(anchors + moments / np.where(areas == 0, 1, areas)[:, None])

    deep = summed(of_point[owned & (density < _DEEP)])
    flat = (deep >= _FEWEST_DEEP) & (deep > _FLAT_SHARE * summed(of_point[owned & empty]))
    return Voids(of_point, windings.astype(int), areas, centres, flat)


def _from_anchors(
    fine: Subdivision, seams: Seams, of_point: np.ndarray, anchors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The way from its region's anchor to each empty point, within the region even across a seam.

    Also whether each region spans a whole period. No path in the cloud then goes round it: what
    winds along its rim is a flow round the box. Collective.
    """
    comm = fine.mesh.comm
    empty = np.flatnonzero(of_point >= 0)
    regions = of_point[empty]
    offsets = np.zeros(fine.points.shape)
    offsets[empty] = fine.points[empty] - anchors[regions]
    spans_period = np.zeros(len(anchors), dtype=bool)
    for axis, levels in seams.levels.items():
        level_of_point = seams.level_of(axis, fine.points[empty, axis])
        on_seam = np.unique(joined(comm, regions[level_of_point == 0]))
        members = np.flatnonzero(np.isin(regions, on_seam))
        rows = np.searchsorted(on_seam, regions[members])
        is_taken = np.zeros((len(on_seam), len(levels) - 1), dtype=bool)
        is_taken[rows, level_of_point[members]] = True
        is_taken = total(comm, is_taken, MPI.LOR)
        spans_period[on_seam] |= is_taken.all(axis=1)
        # Open the period at a level that the region leaves free, where that cannot tear it.
        free = levels[is_taken.argmin(axis=1)][rows]
        x, anchor = fine.points[empty[members], axis], anchors[regions[members], axis]
        period = np.ptp(levels)
        offsets[empty[members], axis] = (x - free) % period - (anchor - free) % period
    return offsets, spans_period


def _regions(
    fine: Subdivision, empty: np.ndarray, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The region of each point, or −1 unless it is empty; and one point's position in each region.

    Two empty points are in one region if an edge from `start` to `end` joins them. Collective.
    """
    comm = fine.mesh.comm
    numbering = fine.numbering
    links = empty[start] & empty[end]
    least = _least_connected_number(fine, start[links], end[links])
    is_anchor = empty & numbering.owned & (least == numbering.numbers)
    # Owned points are numbered in order, so these come sorted.
    anchor_numbers = joined(comm, least[is_anchor])
    of_point = np.where(empty, np.searchsorted(anchor_numbers, least), -1)
    return of_point, joined(comm, fine.points[is_anchor])


def _least_connected_number(fine: Subdivision, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each point, the least global number that the edges of all ranks connect it to.

    Each round takes the least within each of a rank's components, and then across the ranks at the
    points that they share. Collective.
    """
    components = _connected_components(fine.size, start, end)
    least = fine.numbering.numbers
    while True:
        in_component = np.full(fine.size, np.iinfo(least.dtype).max)
        np.minimum.at(in_component, components, least)
        on_this_rank = in_component[components]
        least = fine.numbering.combine(on_this_rank.copy(), np.minimum)
        if not anywhere(fine.mesh.comm, least != on_this_rank):
            return least


def _connected_components(size: int, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The least vertex in the component of each of a graph's `size` vertices.

    Its edges run from `start` to `end`. Importing SciPy's routine would cost more than this does.
    """
    least = np.arange(size)
    while len(start):
        # Hang each tree below the least that it touches, and then make every tree flat.
        np.minimum.at(least, np.maximum(start, end), np.minimum(start, end))
        while not np.array_equal(above := least[least], least):
            least = above
        is_between_trees = least[start] != least[end]
        start, end = least[start[is_between_trees]], least[end[is_between_trees]]
    return least
