"""Vortex lines in space: chains of the faces that the phase winds round, clipped to the cloud."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpfem.analysis.outline import CLOUD_DENSITY, relative_density
from gpfem.analysis.vortex_points import Hole, find_points
from gpfem.analysis.zeros import locate_zeros, windings
from gpfem.meshing.field import Field
from gpfem.meshing.parts import occupied, section
from gpfem.meshing.subdivision import Subdivision, cuts_for_points, subdivide

_SAMPLES = 150_000
_SECTION_CELLS = 128
# Amplitudes below this fraction of the peak cannot belong to a core inside the cloud.
_FAINT = 0.03 * CLOUD_DENSITY**0.5
# Pieces and gaps shorter than this fraction of the cloud's thickness are grazes of its surface.
_SHORTEST = 0.15

# The corners of each face, anticlockwise as seen from outside.
_FACES = {
    "tetrahedron": np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]),
    "hexahedron": np.array(
        [[0, 2, 3, 1], [4, 5, 7, 6], [0, 1, 5, 4], [2, 6, 7, 3], [0, 4, 6, 2], [1, 3, 7, 5]]
    ),
}


def find_lines(field: Field) -> tuple[list[np.ndarray], list[int], list[Hole], int]:
    """The lines, each running along its vorticity, their charges, the holes and the winding.

    The last two come from the horizontal plane that holds the most cloud. The last lines stand
    for the holes: each is an upright segment as high as the cloud.
    """
    field = occupied(field, _FAINT)
    fine = subdivide(field.mesh, max(field.degree, cuts_for_points(field.mesh, _SAMPLES)))
    values = fine.values(field)
    density = relative_density(values)
    cloud = fine.points[density >= 1]
    height = _densest_height(cloud[:, 2], density[density >= 1])
    _, single, holes = find_points(section(field, 2, height, field.mesh.bounds, _SECTION_CELLS))

    # The shift moves lines off the edges and vertices on which a symmetry would put them.
    values += 1e-6 * np.exp(1j) * np.abs(values).max()
    small, corners, successors = _exits(fine, values)
    parents, reference = fine.origin(small)
    rows = np.arange(len(small))[:, None]
    faces = fine.cells[small][rows, corners]
    points, gradients = locate_zeros(field, parents, reference[rows, corners], values[faces])

    width = np.ptp(cloud, axis=0)
    keep = _encircled(points, gradients, fine.points, density >= 1, width)
    for hole in holes:
        keep &= np.linalg.norm(points[:, :2] - hole.position, axis=1) > hole.radius
    lines = [
        line
        for chain in _chains(successors)
        for line in _clip(points[chain], keep[chain], _SHORTEST * width.min())
    ]
    charges = [_charge(line) for line in lines] + [hole.winding for hole in holes]
    heights = np.array([cloud[:, 2].min(), cloud[:, 2].max()])
    for hole in holes:
        lines.append(np.array([[*hole.position, z] for z in heights[:: np.sign(hole.winding)]]))
    winding = int(single.sum()) + sum(hole.winding for hole in holes)
    holes = [replace(hole, position=np.append(hole.position, height)) for hole in holes]
    return lines, charges, holes, winding


def arc_lengths(line: np.ndarray) -> np.ndarray:
    """The distance along a polyline to each of its points."""
    return np.cumsum(np.linalg.norm(np.diff(line, axis=0, prepend=line[:1]), axis=1))


def _densest_height(heights: np.ndarray, density: np.ndarray) -> float:
    """The middle of the cloud, or of its upper half if the middle is a gap between layers."""
    middle = np.average(heights, weights=density)
    nearby = np.abs(heights - middle) <= 0.1 * np.ptp(heights)
    filled = density[nearby].max(initial=0) > 0.3 * density.max()
    return float(middle if filled else heights[density.argmax()])


def _exits(fine: Subdivision, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Where lines leave small cells: the cell, the face's corners, and the next exit or −1."""
    bright = np.abs(values) > _FAINT * np.abs(values).max()
    candidates = bright[fine.cells].any(axis=1)
    for part in (values.real, values.imag):
        positive = (part > 0)[fine.cells]
        candidates &= positive.any(axis=1) & ~positive.all(axis=1)
    small = np.flatnonzero(candidates)
    faces = fine.cells[small][:, _FACES[fine.cell]]
    outflow = windings(np.angle(values[faces]))
    names = np.sort(faces, axis=-1)

    leaving, sides = np.nonzero(outflow > 0)
    exits_of = defaultdict(list)
    for number, cell in enumerate(leaving):
        exits_of[cell].append(number)
    # As many lines leave a cell as enter it.
    onward = {
        names[cell, side].tobytes(): exits_of[cell].pop() for cell, side in np.argwhere(outflow < 0)
    }
    successors = [onward.get(name.tobytes(), -1) for name in names[leaving, sides]]
    return small[leaving], _FACES[fine.cell][sides], successors


def _chains(successors: list[int]) -> Iterator[list[int]]:
    """The open chains, then the closed ones, which end with their first member."""
    heads = sorted(set(range(len(successors))) - set(successors))
    seen = set()
    for member in [*heads, *range(len(successors))]:
        chain = []
        while member >= 0 and member not in seen:
            seen.add(member)
            chain.append(member)
            member = successors[member]
        if chain:
            yield [*chain, member] if member >= 0 else chain


def _encircled(
    points: np.ndarray,
    gradients: np.ndarray,
    samples: np.ndarray,
    dense: np.ndarray,
    width: np.ndarray,
) -> np.ndarray:
    """Whether some circle about the line, at each of its points, lies wholly in the cloud."""
    from scipy.spatial import KDTree  # Slow to import, and needed only in 3D.

    tree = KDTree(samples, balanced_tree=False, compact_nodes=False)
    # The gradients of the real and the imaginary part span the plane across the line.
    across = np.linalg.qr(np.stack([gradients.real, gradients.imag], axis=-1)).Q
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    encircled = np.zeros(len(points), dtype=bool)
    for radius in np.geomspace(0.03 * width.min(), 0.3 * width.max(), 8):
        open_ = np.flatnonzero(~encircled)
        for direction in np.stack([np.cos(angles), np.sin(angles)], axis=1):
            open_ = open_[dense[tree.query(points[open_] + radius * across[open_] @ direction)[1]]]
        encircled[open_] = True
    return encircled


def _clip(line: np.ndarray, keep: np.ndarray, shortest: float) -> Iterator[np.ndarray]:
    """The stretches of a chain that lie in the cloud."""
    if np.array_equal(line[0], line[-1]) and not keep.all():
        # Open a closed chain in the middle of its longest stretch outside.
        kept = np.flatnonzero(keep)
        gaps = np.diff(kept, append=kept[:1] + len(line))
        shift = kept[gaps.argmax()] + 1 if len(kept) else 0
        line, keep = np.roll(line, -shift, axis=0), np.roll(keep, -shift)
    along, kept = arc_lengths(line), np.flatnonzero(keep)
    breaks = (np.diff(along[kept]) > shortest) & (np.diff(kept) > 1)
    for run in np.split(kept, np.flatnonzero(breaks) + 1):
        if len(run) and along[run[-1]] - along[run[0]] > shortest:
            piece = slice(run[0], run[-1] + 1)
            yield line[piece][np.diff(along[piece], append=np.inf) > 1e-4 * shortest]


def _charge(line: np.ndarray) -> int:
    """The sign of the circulation about +z; 0 for a closed or a level line."""
    rise = line[-1, 2] - line[0, 2]
    return int(np.sign(rise)) if abs(rise) > 0.01 * arc_lengths(line)[-1] else 0
