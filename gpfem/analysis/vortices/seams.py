"""The seams of a periodic box, where the two ends of an axis are one."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from gpfem.linalg.exchange import Numbering
from gpfem.linalg.mpi import total
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.subdivision import Subdivision, subdivide

# With fewer small cells round a period, different edges would join the same two points.
_FEWEST_ROUND = 3
# A place this little below the upper end, as a part of the period, is reported at the lower end.
_ON_THE_SEAM = 1e-7


@dataclass(frozen=True, eq=False)
class Seams:
    """The periodic axes of a subdivided box. With none, every method leaves things as they are."""

    levels: dict[int, np.ndarray]
    """For each such axis, the coordinates of the subdivision's points, with both ends."""

    def shortest(self, steps: np.ndarray) -> np.ndarray:
        """Differences of positions, [..., axis], each taken the short way round."""
        steps = steps.copy()
        for axis, levels in self.levels.items():
            if axis < steps.shape[-1]:
                steps[..., axis] -= np.ptp(levels) * np.rint(steps[..., axis] / np.ptp(levels))
        return steps

    def unbroken(self, line: np.ndarray) -> np.ndarray:
        """A polyline that goes on beyond the box where it had jumped to the other end."""
        steps = np.diff(line, axis=0, prepend=line[:1])
        return line + np.cumsum(self.shortest(steps) - steps, axis=0)

    def into_box(self, points: np.ndarray) -> np.ndarray:
        """Positions [..., axis], moved by whole periods into the box."""
        points = points.copy()
        for axis, levels in self.levels.items():
            periods = np.floor((points[..., axis] - levels[0]) / np.ptp(levels) + _ON_THE_SEAM)
            points[..., axis] = np.maximum(points[..., axis] - periods * np.ptp(levels), levels[0])
        return points

    def level_of(self, axis: int, x: np.ndarray) -> np.ndarray:
        """The index of the level at each of these coordinates, which is 0 at both ends."""
        levels = self.levels[axis]
        return _nearest(levels, x) % (len(levels) - 1)

    def extent(self, fine: Subdivision, axis: int, x: np.ndarray) -> tuple[float, float]:
        """The ends of the shortest stretch of a periodic axis with all ranks' x. Collective.

        The upper end lies beyond the box if the stretch crosses the seam.
        """
        levels = self.levels[axis]
        counts = np.bincount(self.level_of(axis, x), minlength=len(levels) - 1)
        taken = np.flatnonzero(total(fine.mesh.comm, counts))
        if len(taken) == len(counts):
            return levels[0], levels[-1]
        gaps = np.diff(levels[taken], prepend=levels[taken[-1]] - np.ptp(levels))
        low = levels[taken[gaps.argmax()]]
        return low, low + np.ptp(levels) - gaps.max()


def glued_subdivision(
    part: Mesh, whole: Mesh, cuts: int, triangles: bool = False
) -> tuple[Subdivision, Seams]:
    """A part of a mesh, cut at least so often, with one point for both sides of a seam.

    Such a point has the position of either side. Collective.
    """
    if not whole.periodic:
        return subdivide(part, cuts, triangles), Seams({})
    assert whole.lines is not None
    cuts = max(cuts, *(ceil(_FEWEST_ROUND / (len(whole.lines[k]) - 1)) for k in whole.periodic))
    fine = subdivide(part, cuts, triangles)
    levels = [
        np.interp(np.arange(cuts * (len(line) - 1) + 1) / cuts, np.arange(len(line)), line)
        for line in whole.lines
    ]
    # A point's place in the lattice of levels labels it on every rank.
    places = [_nearest(own, x) for own, x in zip(levels, fine.points.T, strict=True)]
    counts = [len(own) - (axis in whole.periodic) for axis, own in enumerate(levels)]
    labels, merged = np.unique(np.ravel_multi_index(places, counts, "wrap"), return_inverse=True)
    glued = replace(fine, numbers=merged[fine.numbers], numbering=Numbering(part.comm, labels))
    return glued, Seams({axis: levels[axis] for axis in whole.periodic})


def _nearest(levels: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, x)
