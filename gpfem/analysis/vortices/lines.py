"""Vortex lines in space: chains of the faces that the phase winds round, clipped to the cloud."""

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from gpfem.analysis.vortices.points import Hole, find_points
from gpfem.analysis.vortices.voids import CLOUD_DENSITY, relative_density
from gpfem.analysis.vortices.zeros import locate_zeros, windings
from gpfem.linalg.exchange import scrambled
from gpfem.linalg.mpi import joined, largest, smallest, total
from gpfem.meshing.subdivision import Subdivision, cuts_for_points, subdivide
from gpfem.spaces.resampling import section
from gpfem.spaces.state import State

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


def find_lines(state: State) -> tuple[list[np.ndarray], list[int], list[Hole], int]:
    """The lines, each running along its vorticity, their charges, the holes and the winding.

    The last two come from the horizontal plane that holds the most cloud. The last lines stand
    for the holes: each is an upright segment as high as the cloud.
    """
    state, comm = state.occupied(_FAINT), state.mesh.comm
    fine = subdivide(state.mesh, max(state.degree, cuts_for_points(state.mesh, _SAMPLES)))
    values = fine.values(state.on_cells)
    density = relative_density(fine, values)
    in_cloud = (density >= 1) & fine.numbering.owned
    cloud = fine.points[in_cloud]
    low, high = smallest(comm, cloud, axis=0), largest(comm, cloud, axis=0)
    height = _densest_height(comm, cloud[:, 2], density[in_cloud], high[2] - low[2])
    _, single, holes = find_points(section(state, 2, height, state.mesh.bounds, _SECTION_CELLS))

    # The shift moves lines off the edges and vertices on which a symmetry would put them.
    values += 1e-6 * np.exp(1j) * state.peak
    small, corners, successors = _exits(fine, values, _FAINT * state.peak)
    parents, reference = fine.origin(small)
    rows = np.arange(len(small))[:, None]
    faces = fine.cells[small][rows, corners]
    zeros = locate_zeros(state, parents, reference[rows, corners], values[faces])
    points, gradients = (joined(comm, part) for part in zeros)

    width = high - low
    keep = _encircled(points, gradients, fine, density >= 1, width)
    for hole in holes:
        keep &= np.linalg.norm(points[:, :2] - hole.position, axis=1) > hole.radius
    lines = [
        line
        for chain in _chains(successors)
        for line in _clip(points[chain], keep[chain], _SHORTEST * width.min())
    ]
    charges = [_charge(line) for line in lines] + [hole.winding for hole in holes]
    heights = np.array([low[2], high[2]])
    for hole in holes:
        lines.append(np.array([[*hole.position, z] for z in heights[:: np.sign(hole.winding)]]))
    winding = int(single.sum()) + sum(hole.winding for hole in holes)
    holes = [replace(hole, position=np.append(hole.position, height)) for hole in holes]
    return lines, charges, holes, winding


def arc_lengths(line: np.ndarray) -> np.ndarray:
    """The distance along a polyline to each of its points."""
    return np.cumsum(np.linalg.norm(np.diff(line, axis=0, prepend=line[:1]), axis=1))


def _densest_height(comm: MPI.Comm, heights: np.ndarray, density: np.ndarray, span: float) -> float:
    """The middle of the cloud, or its densest level if the middle is a gap between layers."""
    middle, peak = (
        total(comm, heights @ density) / total(comm, density.sum()),
        largest(comm, density),
    )
    if largest(comm, density[np.abs(heights - middle) <= 0.1 * span]) > 0.3 * peak:
        return float(middle)
    # Of mirror images the upper one, whatever round-off says.
    return float(largest(comm, heights[density >= (1 - 1e-6) * peak]))


def _exits(
    fine: Subdivision, values: np.ndarray, faint: float
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Where lines leave this rank's small cells: the cell, and the face's corners.

    Also, for the exits of all ranks in order, the next exit or −1.
    """
    candidates = (np.abs(values) > faint)[fine.cells].any(axis=1)
    for part in (values.real, values.imag):
        positive = (part > 0)[fine.cells]
        candidates &= positive.any(axis=1) & ~positive.all(axis=1)
    small = np.flatnonzero(candidates)
    faces = fine.cells[small][:, _FACES[fine.cell]]
    outflow = windings(np.angle(values[faces]))
    names = scrambled(fine.numbering.numbers[faces]).sum(axis=-1)
    # As many lines leave a cell as enter it, so its k-th entry leads to its k-th exit.
    entries, exits = (joined(fine.mesh.comm, names[side]) for side in (outflow < 0, outflow > 0))
    onward = {name: number for number, name in enumerate(entries.tolist())}
    leaving, sides = np.nonzero(outflow > 0)
    return (
        small[leaving],
        _FACES[fine.cell][sides],
        [onward.get(name, -1) for name in exits.tolist()],
    )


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
    fine: Subdivision,
    dense: np.ndarray,
    width: np.ndarray,
) -> np.ndarray:
    """Whether some circle about the line, at each of its points, lies wholly in the cloud."""
    from scipy.spatial import KDTree  # Slow to import, and needed only in 3D.

    tree, comm = KDTree(fine.points, balanced_tree=False, compact_nodes=False), fine.mesh.comm

    def in_cloud(places: np.ndarray) -> np.ndarray:
        distances, nearest = tree.query(places)
        is_nearest = distances == total(comm, distances, MPI.MIN)
        return total(comm, is_nearest & np.append(dense, False)[nearest], MPI.LOR)

    # The gradients of the real and the imaginary part span the plane across the line.
    across = np.linalg.qr(np.stack([gradients.real, gradients.imag], axis=-1)).Q
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    encircled = np.zeros(len(points), dtype=bool)
    for radius in np.geomspace(0.03 * width.min(), 0.3 * width.max(), 8):
        open_ = np.flatnonzero(~encircled)
        for direction in np.stack([np.cos(angles), np.sin(angles)], axis=1):
            open_ = open_[in_cloud(points[open_] + radius * across[open_] @ direction)]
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
