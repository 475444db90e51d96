"""What a mesh file lists, and the cells of the domain among it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.readers.conversion import converted, order_of, with_halved

MAX_BYTES = 2**30
MAX_CELLS = 5_000_000

DIMENSION = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
# Far beyond any unit of length, and far from where a cell's volume overflows.
_MAX_COORDINATE = 1e30

type Block = tuple[str, np.ndarray]
"""The name of a cell, and a row of nodes for each element."""
type Warn = Callable[[str], None]


@dataclass(frozen=True)
class Listing:
    """Points, and blocks of elements of any type that index them."""

    points: np.ndarray
    blocks: list[Block]
    reference_nodes: Callable[[str, int], np.ndarray]
    """The format's function from `node_order`."""
    periodic: bool = False

    def domain(self, warn: Warn) -> Mesh:
        """The elements of the highest dimension. Stray points, lines and faces are left out."""
        blocks = self._top_blocks()
        order = _common_order(blocks)
        used = np.unique(np.concatenate([nodes.ravel() for _, nodes in blocks]))
        if used[0] < 0 or used[-1] >= len(self.points):
            raise InputError("is damaged: a cell refers to a node that is not there")
        points = self.points[:, _varying_axes(self.points[used], DIMENSION[blocks[0][0]], warn)]
        if self.periodic:
            warn(
                "the mesh file ties some of its sides together ($Periodic), but gpfem ignores "
                "such ties: it puts a wall, u = 0, on the whole boundary"
            )
        parts = {
            cell: converted(cell, points, nodes, self.reference_nodes(cell, order))
            for cell, nodes in blocks
        }
        if len(parts) > 1:
            return with_halved(parts["triangle"], parts["quadrilateral"])
        return parts[blocks[0][0]]

    def _top_blocks(self) -> list[Block]:
        """One for each type of element."""
        dimension = top_dimension(self.blocks)
        if dimension == 0:
            raise InputError("holds no cells")
        runs = defaultdict(list)
        for cell, nodes in self.blocks:
            if len(nodes) and DIMENSION[cell] == dimension:
                runs[cell, nodes.shape[1]].append(nodes)
        blocks = [(cell, np.concatenate(run)) for (cell, _), run in runs.items()]
        if (count := sum(len(nodes) for _, nodes in blocks)) > MAX_CELLS:
            raise InputError(f"is too large: {count:,} cells, and the limit is {MAX_CELLS:,}")
        return blocks


def top_dimension(blocks: list[Block]) -> int:
    return max((DIMENSION[cell] for cell, nodes in blocks if len(nodes)), default=0)


def _common_order(blocks: list[Block]) -> int:
    """Refuse types of element that do not make one mesh."""
    cells = sorted(cell for cell, _ in blocks)
    if unusable := [cell for cell in cells if cell in ("prism", "pyramid")]:
        raise InputError(f"has {unusable[0]}s; use only tetrahedra, or only hexahedra")
    orders = {order_of(cell, nodes.shape[1]) for cell, nodes in blocks}
    if len(orders) > 1 or (len(cells) > 1 and cells != ["quadrilateral", "triangle"]):
        kinds = ", ".join(f"{cell} with {nodes.shape[1]} nodes" for cell, nodes in blocks)
        raise InputError(
            f"has mixed cells ({kinds}); only triangles and quadrilaterals of one order may mix"
        )
    return orders.pop()


def _varying_axes(points: np.ndarray, dimension: int, warn: Warn) -> list[int]:
    """The coordinates that become gpfem's. The others must be constant."""
    if not np.isfinite(points).all():
        raise InputError("has a coordinate that is not finite")
    if (largest := np.abs(points).max()) > _MAX_COORDINATE:
        raise InputError(f"has a coordinate that is too large: {largest:.3g}")
    if points.shape[1] < dimension:
        raise InputError(f"is damaged: it has {dimension}D cells but {points.shape[1]}D points")
    extent = np.ptp(points, axis=0)
    axes = np.flatnonzero(extent > 1e-9 * extent.max()).tolist()
    if len(axes) > dimension:
        raise InputError(_why_not_aligned(points, dimension))
    if len(axes) < dimension or axes[-1] < dimension:
        # With too few axes the cells are degenerate, which a later check says.
        return list(range(dimension))
    names = ["xyz"[axis] for axis in axes]
    warn(
        f"the mesh runs along {names[0]}: the file's {names[0]} is gpfem's x"
        if dimension == 1
        else f"the mesh lies in a plane parallel to {''.join(names)}: the file's "
        f"{' and '.join(names)} are gpfem's x and y"
    )
    return axes


def _why_not_aligned(points: np.ndarray, dimension: int) -> str:
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    # Loose enough for coordinates in single precision.
    if spread[dimension] < 1e-6 * spread[0]:
        if dimension == 1:
            return "lies on a straight line that is tilted against the axes; rotate it onto x"
        return "is flat, but its plane is tilted against the axes; rotate it into the xy plane"
    found, domain = (
        ("lines that do not lie on one straight line", "surface or volume")
        if dimension == 1
        else ("a surface that is not flat", "volume")
    )
    return (
        f"holds only {found}. If this is the domain's wall, put the {domain} in a physical "
        "group too: once there are such groups, Gmsh saves nothing else"
    )
