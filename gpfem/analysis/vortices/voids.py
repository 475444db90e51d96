"""The cloud's outline: where the density counts, and the empty regions in and around it."""

from dataclasses import dataclass

import numpy as np

from gpfem.analysis.vortices.zeros import turns
from gpfem.linalg.mpi import anywhere, joined, largest, total
from gpfem.meshing.subdivision import Subdivision

# The cloud is where the density exceeds this fraction of its peak. In harmonic traps the best path
# round a vortex of the lattice stays above 0.1, and that round the first ghosts falls below 0.001.
CLOUD_DENSITY = 5e-3


@dataclass(frozen=True, eq=False)
class Voids:
    """The connected empty regions of a plane triangulation, each measured along its rim.

    `of_point` is −1 in the cloud. A region that surrounds the cloud has a negative area.
    `flat` tells the wide floor of a hole from the funnel of a vortex core.
    """

    of_point: np.ndarray
    windings: np.ndarray
    areas: np.ndarray
    centres: np.ndarray
    flat: np.ndarray


def relative_density(fine: Subdivision, values: np.ndarray) -> np.ndarray:
    """The density in units of that at the cloud's edge."""
    density = values.real**2 + values.imag**2
    return density / (CLOUD_DENSITY * largest(fine.mesh.comm, density))


def find_voids(fine: Subdivision, values: np.ndarray) -> Voids:
    """The small cells are triangles, and the values vanish on the wall.

    Windings use phases in the cloud alone, so noise or a gap in the mesh cannot disturb them.
    """
    comm, points, owned = fine.mesh.comm, fine.points, fine.numbering.owned
    density = relative_density(fine, values)
    empty = density < 1
    triangles = fine.cells[empty[fine.cells].any(axis=1)]
    start, end, opposite = (np.roll(triangles, -k, axis=1).ravel() for k in range(3))
    links = empty[start] & empty[end]
    names = _least_number_in_region(fine, start[links], end[links])
    is_anchor = empty & owned & (names == fine.numbering.numbers)
    # Owned points are numbered in order, so these come sorted.
    all_names, anchors = joined(comm, names[is_anchor]), joined(comm, points[is_anchor])
    of_point = np.where(empty, np.searchsorted(all_names, names), -1)

    def summed(regions: np.ndarray, terms: np.ndarray | None = None) -> np.ndarray:
        return total(comm, np.bincount(regions, terms, minlength=len(anchors)).astype(float))

    # An edge in the cloud that faces an empty point has that point's region on its left.
    rim = empty[opposite] & ~empty[start] & ~empty[end]
    start, end, beside = start[rim], end[rim], of_point[opposite[rim]]
    windings = summed(beside, turns(np.angle(values[start]), np.angle(values[end])))

    # The shoelace formulas, about a point of each region to keep the digits of small ones.
    a, b = points[start] - anchors[beside], points[end] - anchors[beside]
    wedges = (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    areas = summed(beside, wedges)
    moments = np.stack([summed(beside, wedges * side / 3) for side in (a + b).T], axis=1)
    centres = anchors + moments / np.where(areas == 0, 1, areas)[:, None]

    # Where the density grows like r², a hundredth of the region lies this deep.
    deep = summed(of_point[owned & (density < 0.01)])
    flat = (deep >= 3) & (deep > 0.1 * summed(of_point[owned & empty]))
    return Voids(of_point, windings.astype(int), areas, centres, flat)


def _least_number_in_region(fine: Subdivision, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each point, the least number of those that these edges join it to, on any rank."""
    roots, names = _component_roots(fine.size, start, end), fine.numbering.numbers.copy()
    while True:
        np.minimum.at(names, roots, names)
        names = names[roots]
        agreed = fine.numbering.combine(names.copy(), np.minimum)
        if not anywhere(fine.mesh.comm, agreed != names):
            return names
        names = agreed


def _component_roots(size: int, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The lowest node of each node's component. Importing SciPy's csgraph takes 20 times longer."""
    roots = np.arange(size)
    while len(start):
        np.minimum.at(roots, np.maximum(start, end), np.minimum(start, end))
        while not np.array_equal(roots, above := roots[roots]):
            roots = above
        start, end = roots[start], roots[end]
        apart = start != end
        start, end = start[apart], end[apart]
    return roots
