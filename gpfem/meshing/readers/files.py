"""Meshes from Gmsh and XDMF files, as people save them."""

from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from gpfem.errors import InputError
from gpfem.meshing.elements import lagrange
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.readers.listing import MAX_BYTES, Listing, Warn
from gpfem.meshing.readers.msh import read_msh
from gpfem.meshing.readers.soundness import check_cells, check_joints
from gpfem.meshing.readers.xdmf import read_xdmf

_READERS = {".msh": read_msh, ".xdmf": read_xdmf, ".xmf": read_xdmf}


def read_mesh(path: Path, *, warn: Warn = lambda _: None) -> Mesh:
    """The cells of the highest dimension in a file, checked, with coincident nodes merged.

    A mesh of higher order whose cells are all straight comes back as a first-order one. `warn` is
    told where gpfem takes the file otherwise than its author may expect.
    """
    try:
        cells = _listing(path).domain(warn)
        check_cells(cells)
        cells = _without_repeats(_welded(cells))
        if cells.order > 1:
            straight = cells.straightened()
            # Refinement works on the corners alone, so they must make a mesh too.
            check_cells(straight)
            cells = straight if _coincide(straight, cells) else cells
        check_joints(cells)
    except InputError as error:
        raise InputError(f"domain.file: {path} {error}") from None
    return cells


def _listing(path: Path) -> Listing:
    try:
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "does not exist")
        if (reader := _READERS.get(path.suffix.lower())) is None:
            raise InputError("is neither a Gmsh .msh nor an .xdmf file")
        if (size := path.stat().st_size) == 0:
            raise InputError("is empty")
        if size > MAX_BYTES:
            raise InputError(f"is too large: {size:,} bytes, and the limit is {MAX_BYTES:,}")
        with np.errstate(invalid="raise"):
            return reader(path)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    except (ValueError, TypeError, LookupError, ArithmeticError, ParseError) as error:
        raise InputError(f"is damaged: {error}") from None


def _welded(cells: Mesh) -> Mesh:
    """Merge coincident nodes, since the cells between them would each see a wall."""
    smallest = np.ptp(cells.points[cells.vertices], axis=1).max(axis=1).min()
    count = len(cells.points)
    pairs = KDTree(cells.points).query_pairs(1e-6 * smallest, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    _, group = connected_components(links, directed=False)
    _, first = np.unique(group, return_index=True)
    welded = replace(cells, nodes=first[group][cells.nodes]).part()
    if len(pairs):
        # A sliver may have lost a corner.
        check_cells(welded)
    return welded


def _without_repeats(cells: Mesh) -> Mesh:
    """MSH 2.2 lists a cell once for each physical group that it is in."""
    _, first = np.unique(np.sort(cells.nodes, axis=1), axis=0, return_index=True)
    return replace(cells, nodes=cells.nodes[np.sort(first)])


def _coincide(straight: Mesh, curved: Mesh) -> bool:
    nodes = curved.points[curved.nodes]
    offsets = straight.positions(lagrange(curved.cell, curved.order).points) - nodes
    return bool(np.all(np.abs(offsets).max(axis=(1, 2)) < 1e-9 * np.ptp(nodes, axis=1).max(axis=1)))
