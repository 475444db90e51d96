"""VTK's XML files: a grid with point arrays (.vtu), and a collection of them in time (.pvd)."""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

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
) -> Path:
    """Write straight cells and real point arrays, of which ParaView shows the first.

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
    blocks: list[np.ndarray] = []

    def add(parent: ElementTree.Element, named: Mapping[str, np.ndarray]) -> None:
        for name, array in named.items():
            block = np.pad(array, [(0, 0), (0, 3 - array.shape[1])]) if array.ndim == 2 else array
            ElementTree.SubElement(
                parent,
                "DataArray",
                type=f"{_KINDS[block.dtype.kind]}{8 * block.itemsize}",
                Name=name,
                NumberOfComponents=str(block.size // len(block)),
                NumberOfTuples=str(len(block)),
                format="appended",
                offset=str(sum(8 + earlier.nbytes for earlier in blocks)),
            )
            blocks.append(np.ascontiguousarray(block))

    numbers = {name: np.array([value]) for name, value in (constants or {}).items()}
    add(ElementTree.SubElement(grid, "FieldData"), numbers)
    piece = ElementTree.SubElement(
        grid, "Piece", NumberOfPoints=str(len(points)), NumberOfCells=str(len(cells))
    )
    add(ElementTree.SubElement(piece, "Points"), {"Points": points})
    code, corners = _CELLS[cell]
    topology: dict[str, np.ndarray] = {
        "connectivity": cells.take(corners, axis=1).astype(np.int32, copy=False).ravel(),
        "offsets": len(corners) * np.arange(1, len(cells) + 1, dtype=np.int32),
        "types": np.full(len(cells), code, dtype=np.uint8),
    }
    add(ElementTree.SubElement(piece, "Cells"), topology)
    add(ElementTree.SubElement(piece, "PointData", Scalars=next(iter(arrays))), arrays)

    ElementTree.indent(root)
    with path.open("wb") as file:
        file.write(ElementTree.tostring(root, "utf-8").removesuffix(b"</VTKFile>"))
        file.write(b'<AppendedData encoding="raw">\n_')
        for block in blocks:
            file.write(block.nbytes.to_bytes(8, sys.byteorder))
            file.write(block.data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
    return path


def write_collection(path: Path, steps: Sequence[tuple[float, Path]]) -> Path:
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
    return path
