"""VTK's XML files: a grid with point arrays (.vtu), and a collection of them in time (.pvd)."""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import offset, total
from gpfem.output.shared_file import Piece, write_shared

# VTK's number for each cell, and its order of Basix's corners.
_CELLS = {
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}


def write_grid(
    path: Path,
    cell: str,
    points: np.ndarray,
    cells: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    constants: Mapping[str, float] | None = None,
    comm: MPI.Comm = MPI.COMM_SELF,
) -> None:
    """Write straight cells and real point arrays, of which ParaView shows the first.

    Each rank gives its own rows; `cells` count the points of all ranks in order. Collective.
    Points and vectors are padded to three components. The data go out as raw bytes, which meshio
    cannot write: its base64 takes several times as long.
    """
    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order=f"{sys.byteorder.title()}Endian",
        header_type="UInt64",
    )
    grid = ElementTree.SubElement(root, "UnstructuredGrid")
    sizes: list[Piece] = []
    own: list[Piece] = []
    end = 0

    def add(parent: ElementTree.Element, named: Mapping[str, np.ndarray]) -> None:
        nonlocal end
        for name, array in named.items():
            block = array
            if array.ndim == 2 and array.shape[1] < 3:
                block = np.pad(array, [(0, 0), (0, 3 - array.shape[1])])
            ElementTree.SubElement(
                parent,
                "DataArray",
                type=f"{_KINDS[block.dtype.kind]}{8 * block.itemsize}",
                Name=name,
                NumberOfComponents="3" if block.ndim == 2 else "1",
                NumberOfTuples=str(total(comm, len(block))),
                format="appended",
                offset=str(end),
            )
            size = int(total(comm, block.nbytes))
            sizes.append((end, size.to_bytes(8, sys.byteorder)))
            own.append((end + 8 + offset(comm, block.nbytes), block))
            end += 8 + size

    numbers = {
        name: np.full(int(comm.rank == 0), value) for name, value in (constants or {}).items()
    }
    add(ElementTree.SubElement(grid, "FieldData"), numbers)
    counts = {"NumberOfPoints": total(comm, len(points)), "NumberOfCells": total(comm, len(cells))}
    piece = ElementTree.SubElement(grid, "Piece", {name: str(n) for name, n in counts.items()})
    add(ElementTree.SubElement(piece, "Points"), {"Points": points})
    code, corners = _CELLS[cell]
    index = np.int32 if len(corners) * counts["NumberOfCells"] < 2**31 else np.int64
    topology: dict[str, np.ndarray] = {
        "connectivity": cells.astype(index, copy=False).take(corners, axis=1).ravel(),
        "offsets": len(corners)
        * (offset(comm, len(cells)) + np.arange(1, len(cells) + 1, dtype=index)),
        "types": np.full(len(cells), code, dtype=np.uint8),
    }
    add(ElementTree.SubElement(piece, "Cells"), topology)
    add(ElementTree.SubElement(piece, "PointData", Scalars=next(iter(arrays))), arrays)

    ElementTree.indent(root)
    head = ElementTree.tostring(root, "utf-8").removesuffix(b"</VTKFile>")
    head, tail = head + b'<AppendedData encoding="raw">\n_', b"\n</AppendedData>\n</VTKFile>\n"
    frame, own = (
        [(len(head) + at, part) for at, part in some] for some in ([*sizes, (end, tail)], own)
    )
    write_shared(comm, path, len(head) + end + len(tail), [(0, head), *frame], own)


def write_collection(path: Path, steps: Sequence[tuple[float, Path]]) -> None:
    """Write a list of grid files by rising time. Their paths are relative, so folders can move."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, piece in sorted(steps):
        relative = Path(os.path.relpath(piece.resolve(), path.parent.resolve())).as_posix()
        ElementTree.SubElement(
            collection, "DataSet", timestep=repr(float(time)), part="0", file=relative
        )
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
