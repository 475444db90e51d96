"""Vortex lines in space: chains of the faces that the phase winds round, clipped to the cloud."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from gpfem.analysis.vortices.points import Hole, find_points
from gpfem.analysis.vortices.seams import Seams, glued_subdivision
from gpfem.analysis.vortices.voids import CLOUD_DENSITY, relative_density
from gpfem.analysis.vortices.zeros import locate_zeros, windings
from gpfem.linalg.exchange import scrambled
from gpfem.linalg.mpi import anywhere, even_share, joined, largest, smallest, total
from gpfem.meshing.grid import grid
from gpfem.meshing.subdivision import Subdivision, cuts_for_points
from gpfem.spaces.resampling import section
from gpfem.spaces.state import State

type _CloudTest = Callable[[np.ndarray], np.ndarray]
"""For places that all ranks share, whether each lies in the cloud. Collective."""

# A coarse mesh is cut up into about so many points. More tell closer lines apart, and take longer.
_SAMPLES = 150_000
# The cells along each axis of the horizontal section, which every rank holds whole.
_SECTION_CELLS = 128
# Amplitudes below this fraction of the peak cannot belong to a core inside the cloud.
_FAINT = 0.03 * CLOUD_DENSITY**0.5
# Pieces and gaps shorter than this fraction of the cloud's thickness are grazes of its surface.
_SHORTEST = 0.15
# In a periodic box, a closed line wholly in the cloud needs only so many points to count: it is no
# graze, however small beside the box. One with fewer may be an artefact of the small cells.
_FEWEST_IN_RING = 9
# Points of a line closer than this fraction of the shortest piece are one point.
_SAME_POINT = 1e-4
# A line that rises by less than this fraction of its length is level, and has no charge.
_LEVEL = 0.01
# Times the peak, this is added to u. It moves lines off the edges and vertices on which a symmetry
# would put them: far more than round-off does, and in a phase that no symmetry favours.
_NUDGE = 1e-6 * np.exp(1j)
# The cloud's middle is the layer within this fraction of its height from the centre of mass.
_MIDDLE = 0.1
# The middle is a gap between layers if its density stays below this fraction of the peak.
_GAP = 0.3
# Densities within this fraction of the peak are the peak's mirror images.
_TIE = 1e-6
# The least radius of a circle round a line, as a fraction of the cloud's least width.
_SMALLEST_CIRCLE = 0.03
# The greatest radius, as a fraction of the cloud's greatest width; beyond 1/2 none could fit.
_LARGEST_CIRCLE = 0.3
# The radii that are tried between them. With too few, a narrow ring of cloud is missed.
_CIRCLES = 8
# The points that are tested on each circle. With too few, a gap in the ring is missed.
_POINTS_ON_CIRCLE = 16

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
    for the holes: each is an upright segment as high as the cloud. Collective.
    """
    comm = state.mesh.comm
    whole, state = state, state.occupied(_FAINT)
    cuts = max(state.degree, cuts_for_points(state.mesh, _SAMPLES))
    fine, seams = glued_subdivision(state.mesh, whole.mesh, cuts)
    values = fine.values(state.on_cells)
    density = relative_density(fine, values)
    in_cloud = (density >= 1) & fine.numbering.owned
    cloud = fine.points[in_cloud]
    low, high = smallest(comm, cloud, axis=0), largest(comm, cloud, axis=0)
    for axis in seams.levels:
        low[axis], high[axis] = seams.extent(fine, axis, cloud[:, axis])
    width = high - low

    height = _densest_height(comm, cloud[:, 2], density[in_cloud], width[2])
    # Points are found at once in a grid, and in any other mesh the sooner the smaller it is.
    searchable = whole if whole.mesh.lines else state
    plane = _horizontal_section(searchable, state.mesh.bounds, height)
    _, charges_in_plane, holes = find_points(plane)
    winding = int(charges_in_plane.sum()) + sum(hole.winding for hole in holes)
    if seams.levels:
        # In a tangle, two lines may come close just at this height. They are traced like any other.
        holes = [hole for hole in holes if _is_shaft(whole, hole, low[2], high[2])]

    points, gradients, successors = _zeros_on_faces(state, fine, values)
    keep = _encircled(points, gradients, _cloud_test(whole, fine, density), width)
    for hole in holes:
        keep &= np.linalg.norm(seams.shortest(points[:, :2] - hole.position), axis=1) > hole.radius
    lines: list[np.ndarray] = []
    graze = _SHORTEST * width.min()
    for chain in _chains(successors):
        is_whole_ring = chain[0] == chain[-1] and len(chain) > _FEWEST_IN_RING and keep[chain].all()
        shortest = 0 if seams.levels and is_whole_ring else graze
        line, kept = _laid_out(points[chain], keep[chain], seams, shortest)
        lines += _clip(line, kept, shortest, _SAME_POINT * graze)

    charges = [_charge(line) for line in lines] + [hole.winding for hole in holes]
    for hole in holes:
        upwards = np.array([[*hole.position, low[2]], [*hole.position, high[2]]])
        lines.append(upwards if hole.winding > 0 else upwards[::-1])
    if seams.levels:
        lines = [line + seams.into_box(midpoint(line)) - midpoint(line) for line in lines]
    holes = [replace(hole, position=np.append(hole.position, height)) for hole in holes]
    return lines, charges, holes, winding


def arc_lengths(line: np.ndarray) -> np.ndarray:
    """The distance along a polyline to each of its points."""
    return np.cumsum(np.linalg.norm(np.diff(line, axis=0, prepend=line[:1]), axis=1))


def midpoint(line: np.ndarray) -> np.ndarray:
    """The point halfway along a polyline."""
    along = arc_lengths(line)
    return np.array([np.interp(along[-1] / 2, along, coordinate) for coordinate in line.T])


def _horizontal_section(state: State, bounds: np.ndarray, height: float) -> State:
    """A plane copy of a state within these bounds, or from seam to seam. Collective."""
    mesh, window = state.mesh, bounds.copy()
    periodic = [axis for axis in mesh.periodic if axis < 2]
    if not periodic:
        return section(state, 2, height, window, _SECTION_CELLS)
    window[periodic] = mesh.bounds[periodic]
    lines = [np.linspace(low, high, _SECTION_CELLS + 1) for low, high in window[:2]]
    plane = grid("quadrilateral", lines, periodic=tuple(periodic))
    points = np.insert(plane.points, 2, height, axis=1)
    values = joined(mesh.comm, state.at(points[even_share(mesh.comm, len(points))]))
    return State(plane, 1, plane.nodes, values)


def _is_shaft(state: State, hole: Hole, bottom: float, top: float) -> bool:
    """Whether the middle of a hole in the section is empty at all heights. Collective."""
    heights = np.linspace(bottom, top, _SECTION_CELLS)
    values = state.at(np.column_stack([np.tile(hole.position, (len(heights), 1)), heights]))
    return not anywhere(state.mesh.comm, np.abs(values) ** 2 > CLOUD_DENSITY * state.peak**2)


def _densest_height(comm: MPI.Comm, heights: np.ndarray, density: np.ndarray, span: float) -> float:
    """The height of the cloud's middle, or of its peak if the middle is a gap between layers.

    `heights` and `density` are at this rank's points of a cloud that is `span` high. Collective.
    """
    middle = total(comm, heights @ density) / total(comm, density.sum())
    peak = largest(comm, density)
    if largest(comm, density[np.abs(heights - middle) <= _MIDDLE * span]) > _GAP * peak:
        return float(middle)
    # Of mirror images the upper one, whatever round-off says.
    return float(largest(comm, heights[density >= (1 - _TIE) * peak]))


def _zeros_on_faces(
    state: State, fine: Subdivision, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The points of all ranks where lines cross the small cells' faces, and ∇u there.

    Also, for each of them, the index of the next one along its line, or −1. `values` are the
    state's at the subdivision's points. Collective.
    """
    values = values + _NUDGE * state.peak
    cells, corners, successors = _exits(fine, values, _FAINT * state.peak)
    parents, reference = fine.origin(cells)
    rows = np.arange(len(cells))[:, None]
    faces = fine.cells[cells][rows, corners]
    points, gradients = locate_zeros(state, parents, reference[rows, corners], values[faces])
    return joined(fine.mesh.comm, points), joined(fine.mesh.comm, gradients), successors


def _exits(
    fine: Subdivision, values: np.ndarray, faint: float
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The faces by which lines leave this rank's small cells: each one's cell, and its corners.

    Also, for the exits of all ranks in order, the index of the next exit or −1. Cells in which no
    value exceeds `faint` are passed over. Collective.
    """
    # A zero needs both the real and the imaginary part to change sign.
    candidates = (np.abs(values) > faint)[fine.cells].any(axis=1)
    for part in (values.real, values.imag):
        positive = (part > 0)[fine.cells]
        candidates &= positive.any(axis=1) & ~positive.all(axis=1)
    cells = np.flatnonzero(candidates)
    faces = fine.cells[cells][:, _FACES[fine.cell]]
    outflow = windings(np.angle(values[faces]))

    # A face has the same label in both of its cells, on any rank.
    labels = scrambled(fine.numbering.numbers[faces]).sum(axis=-1)
    entries = joined(fine.mesh.comm, labels[outflow < 0])
    exits = joined(fine.mesh.comm, labels[outflow > 0])
    # As many lines leave a cell as enter it, so its k-th entry leads to its k-th exit.
    exit_after = {label: k for k, label in enumerate(entries.tolist())}
    successors = [exit_after.get(label, -1) for label in exits.tolist()]
    leaving, sides = np.nonzero(outflow > 0)
    return cells[leaving], _FACES[fine.cell][sides], successors


def _chains(successors: list[int]) -> Iterator[list[int]]:
    """The chains of indices k, successors[k], ..., where −1 ends a chain.

    The open chains come first. A closed one repeats its first member at its end.
    """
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


def _cloud_test(state: State, fine: Subdivision, density: np.ndarray) -> _CloudTest:
    """The test for a state that has this relative density at the subdivision's points."""
    comm = state.mesh.comm

    def by_value(places: np.ndarray) -> np.ndarray:
        values = joined(comm, state.at(places[even_share(comm, len(places))]))
        return np.abs(values) ** 2 >= CLOUD_DENSITY * state.peak**2

    if state.mesh.lines:
        return by_value

    # Off a grid, finding a place's cell takes up to fifty times as long as finding a point near it.
    from scipy.spatial import KDTree  # Slow to import.

    tree = KDTree(fine.points, balanced_tree=False, compact_nodes=False)
    # A rank without points answers with the index after its last.
    is_dense = np.append(density >= 1, False)

    def by_nearest_point(places: np.ndarray) -> np.ndarray:
        distances, nearest = tree.query(places)
        is_nearest = distances == total(comm, distances, MPI.MIN)
        return total(comm, is_nearest & is_dense[nearest], MPI.LOR)

    return by_nearest_point


def _encircled(
    points: np.ndarray, gradients: np.ndarray, in_cloud: _CloudTest, width: np.ndarray
) -> np.ndarray:
    """For each point of the lines, whether some circle about its line lies wholly in the cloud.

    `gradients` is ∇u at those points, and `width` is the cloud's along each axis. Collective.
    """
    # The gradients of the real and the imaginary part span the plane across the line.
    across = np.linalg.qr(np.stack([gradients.real, gradients.imag], axis=-1)).Q
    angles = np.linspace(0, 2 * np.pi, _POINTS_ON_CIRCLE, endpoint=False)
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    radii = np.geomspace(_SMALLEST_CIRCLE * width.min(), _LARGEST_CIRCLE * width.max(), _CIRCLES)
    encircled = np.zeros(len(points), dtype=bool)
    for radius in radii:
        # The points whose circle of this radius has not left the cloud so far.
        unbroken = np.flatnonzero(~encircled)
        # A few places rule most circles out.
        for directions in circle[:: _POINTS_ON_CIRCLE // 4], circle:
            places = points[unbroken, None] + radius * directions @ across[unbroken].mT
            is_in = in_cloud(places.reshape(-1, 3)).reshape(places.shape[:2])
            unbroken = unbroken[is_in.all(axis=1)]
        encircled[unbroken] = True
    return encircled


def _laid_out(
    line: np.ndarray, keep: np.ndarray, seams: Seams, shortest: float
) -> tuple[np.ndarray, np.ndarray]:
    """A polyline with no jumps at seams, started well if it is closed; and `keep` in its order.

    A closed line with no gap longer than `shortest` stays closed.
    """
    is_closed = np.array_equal(line[0], line[-1])
    if is_closed and keep.any() and not keep.all():
        along = arc_lengths(seams.unbroken(line))
        kept = np.flatnonzero(keep[:-1])
        gaps = np.diff(along[kept], append=along[kept[0]] + along[-1])
        gaps[keep[kept + 1]] = 0
        if gaps.max() > shortest:
            # Start it in its longest gap, so that no stretch is cut in two.
            shift = kept[gaps.argmax()] + 1
            return seams.unbroken(np.roll(line, -shift, axis=0)), np.roll(keep, -shift)
        keep = np.ones_like(keep)
    if is_closed and seams.levels:
        # One that closes only round a period starts at that seam, and so runs through the box.
        advance = np.abs(seams.unbroken(line)[-1] - line[-1])
        shift = seams.into_box(line[:-1])[:, advance.argmax()].argmin()
        line = np.roll(line[:-1], -shift, axis=0)
        line = np.vstack([line, line[0]])
    return seams.unbroken(line), keep


def _clip(line: np.ndarray, keep: np.ndarray, shortest: float, same: float) -> Iterator[np.ndarray]:
    """The stretches of a polyline whose points `keep` marks.

    Gaps up to the length `shortest` are bridged, and stretches up to that length are dropped.
    Points no farther apart than `same` become one.
    """
    along = arc_lengths(line)
    kept = np.flatnonzero(keep)
    breaks = (np.diff(along[kept]) > shortest) & (np.diff(kept) > 1)
    for run in np.split(kept, np.flatnonzero(breaks) + 1):
        if len(run) and along[run[-1]] - along[run[0]] > max(shortest, same):
            piece = slice(run[0], run[-1] + 1)
            is_distinct = np.diff(along[piece], append=np.inf) > same
            yield line[piece][is_distinct]


def _charge(line: np.ndarray) -> int:
    """The sign of the circulation about +z; 0 for a closed or a level line."""
    rise = line[-1, 2] - line[0, 2]
    return int(np.sign(rise)) if abs(rise) > _LEVEL * arc_lengths(line)[-1] else 0
